"""Trial states as an exact simulator gives them."""

from dataclasses import dataclass

from torch import Tensor

from qgnn.backends import Backend
from qgnn.circuits._tree import Tree
from qgnn.nn._eigen.trial_states import TrialStates


@dataclass(frozen=True)
class Simulated:
    """Costs take these amplitudes only to work out expectation values from them."""

    family: TrialStates
    backend: Backend

    @property
    def tree(self) -> Tree | None:
        return getattr(self.family, "tree", None)

    def states(self, values: Tensor) -> Tensor:
        self.backend._spend(values.shape[:2].numel(), None)
        return self.family.states(values, self.backend._engine)
