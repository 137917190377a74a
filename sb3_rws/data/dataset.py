"""The dataset as users hold it."""

from sb3_rws.data.saving import save_dataset
from sb3_rws.data.store import EpisodeStore
from sb3_rws.files import PathLike


class GoalDataset(EpisodeStore):
    """
    Immutable episodes of any lengths, end to end in flat arrays: float32 vectors, or uint8 pictures.

    Build one with :meth:`from_episodes` or :func:`~sb3_rws.load_dataset`. ``dataset[field]`` is a flat array:
    ``action`` and ``desired_goal`` have a row per transition, and the other fields a row per state.
    """

    def save(self, path: PathLike, *, private: bool = True, force: bool = False) -> None:
        """Write atomically, in the native format (``.rws``) unless ``path`` names another; see :func:`save_dataset`."""
        save_dataset(self, path, private=private, force=force)
