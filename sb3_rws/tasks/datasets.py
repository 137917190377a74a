"""Lets ``load_dataset`` find the built-in datasets. A simulator is imported only to make one."""

from sb3_rws.data import GoalDataset
from sb3_rws.data.loading import CATALOGS, Catalog
from sb3_rws.tasks.catalog import TASKS, DatasetName, default_dataset
from sb3_rws.tasks.ogbench import datasets as ogbench
from sb3_rws.tasks.ogbench.catalog import parse_name


def is_built_in(name: str) -> bool:
    """Whether ``load_dataset`` can make or fetch the dataset of this name by itself."""
    return bool(DatasetName.parse(name) or parse_name(name))


def _collected(name: str) -> GoalDataset | None:
    if (parsed := DatasetName.parse(name)) is None:
        return None
    from sb3_rws.tasks.collection import built_in_dataset

    return built_in_dataset(parsed)


def register_datasets() -> None:
    """Importing ``sb3_rws`` does this."""
    naming = f"Built-in datasets are named <task>/expert-<ratio>, for the tasks {', '.join(TASKS)}."
    CATALOGS["tasks"] = Catalog(_collected, default_dataset, naming)
    CATALOGS["ogbench"] = Catalog(ogbench.find, ogbench.default_for, ogbench.NAMING)
