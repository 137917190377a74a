"""What a loaded model has in place of a user's weighting whose class is not imported."""

from typing import Annotated, NoReturn

import torch as th

from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.table import TransitionTable
from sb3_rws.settings import Rule
from sb3_rws.weightings.base import QFunction, Weighting


class AbsentWeighting(Weighting):
    """
    Lets the model act, and refuses to train it or to save it without its weighting.

    :param description: What the file calls the weighting.
    """

    description: Annotated[str, Rule(lambda value: isinstance(value, str), "text")] = "a class"
    uses_q = False

    def refuse(self) -> NoReturn:
        """Raise, and say how to load the model whole."""
        raise ValueError(
            f"The model's weighting is {self.description}, which was not imported when the model was loaded. It can act, "
            "but to train it or to save it, import that class first, or pass it to load() as weighting_class=."
        )

    def prepare(self, table: TransitionTable) -> None:
        self.refuse()

    def weights(self, batch: Batch, q: QFunction) -> th.Tensor:
        self.refuse()
