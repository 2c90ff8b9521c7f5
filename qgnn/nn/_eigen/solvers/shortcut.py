"""The shortcut of the exact solvers: trial states as amplitudes, with no request."""

from dataclasses import dataclass

from torch import Tensor

from qgnn.backends import Backend
from qgnn.backends._accounting import count_shortcut
from qgnn.backends._plan import shortcut_conditions
from qgnn.circuits._tree import Tree
from qgnn.nn._eigen.trial_states import TrialStates


@dataclass(frozen=True)
class Simulated:
    """Simulated trial states. A cost may use their amplitudes only for expectation values."""

    family: TrialStates
    backend: Backend

    @property
    def tree(self) -> Tree | None:
        return getattr(self.family, "tree", None)

    @property
    def keeps_double_precision(self) -> bool:
        """TorchQuantum's gates work in single precision."""
        return not shortcut_conditions(self.backend).runs_every_gate

    def states(self, values: Tensor) -> Tensor:
        """Return the states for the angles ``values``, and count each as a circuit."""
        count_shortcut(self.backend, values.shape[:2].numel())
        return self.uncounted_states(values)

    def uncounted_states(self, values: Tensor) -> Tensor:
        return self.family.states(values, shortcut_conditions(self.backend).setting)
