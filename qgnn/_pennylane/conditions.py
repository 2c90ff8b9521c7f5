"""The backend that one call of the device runs on, and what follows from that."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pennylane.devices import ExecutionConfig
from pennylane.exceptions import DeviceError
from pennylane.operation import Operator
from pennylane.ops import Adjoint

from qgnn._pennylane.steps import Labels
from qgnn._support.messages import Message
from qgnn._support.random import draw_seed
from qgnn.backends._accounting import generator_of, record_shots, warn_once
from qgnn.backends._holders import stand_in, usual_shots
from qgnn.backends._qiskit.backend import cancels_gates
from qgnn.backends._recording import RecordingBackend
from qgnn.nn._circuit.base import UserCircuit
from qgnn.sim._description.shift import MEASURED_METHODS

_FOLDS_ARE_REMOVED = Message(
    "The circuit is folded, but the transpiler removes a gate and its inverse, so the folds add no "
    "noise. Give the backend `zne=True` in place of PennyLane's mitigation, or "
    "`optimization_level=0`."
)


class Conditions:
    """The settings of one call of ``device.execute``.

    Attributes:
        wires: The device's wires, or None if it takes any.
        gives_states: Whether a result may be computed from the amplitudes of a pure state.
    """

    def __init__(self, device: Any, config: ExecutionConfig) -> None:
        layer: UserCircuit = device.layer
        self.device, self._layer, self._config = device, layer, config
        self.wires: Labels | None = device.wires.labels if device.wires else None
        # While qgnn only looks at a model, no circuit may reach its backend.
        self._stand_in = RecordingBackend() if layer._is_finding_angles else stand_in()
        self.backend = self._stand_in or layer.backend
        self.diff_method = layer.diff_method
        self.capabilities = capabilities = self.backend.capabilities
        self.is_noisy = capabilities.noise is not None and not capabilities.is_noiseless
        takes_shifts = self.diff_method in MEASURED_METHODS
        self.gives_states = capabilities.allows_amplitudes and not takes_shifts

    def shots_for(self, of_tape: int | None, takes_samples: bool) -> int | None:
        """Return a request's shots, or None for the backend's.

        A tape's shots come first, unless the backend was assigned from outside the device, as by a
        command. Samples need shots even then.
        """
        given = self._layer._given_backend
        is_imposed = self._stand_in is not None or given not in (None, self.device.stated_backend)
        shots = None if is_imposed else of_tape
        if takes_samples and shots is None:
            shots = self.backend.shots or of_tape or usual_shots(self._layer)
        record_shots(self.backend, shots)
        return shots

    def warn_if_folded(self, operations: Sequence[Operator]) -> None:
        """A fold, as in PennyLane's zero-noise extrapolation, follows a gate by its own inverse."""
        if cancels_gates(self.backend) and any(
            isinstance(after, Adjoint) and after.base is before
            for before, after in pairwise(operations)
        ):
            warn_once(self.backend, "folds", lambda: _FOLDS_ARE_REMOVED)

    def check_shots_may_be_discarded(self, batch_size: int | None) -> None:
        if batch_size is not None:
            raise DeviceError(
                "Samples or counts of a batch are not supported with postselection, which leaves "
                "each row another number of shots. Call the QNode for one row at a time."
            )
        if self._config.mcm_config.postselect_mode == "fill-shots":
            raise DeviceError(
                "postselect_mode='fill-shots' is not supported on qgnn.qubit for samples or "
                "counts. Use 'hw-like', which discards shots as a device does."
            )

    def random(self) -> np.random.Generator:
        return np.random.default_rng(draw_seed(generator_of(self.backend)))
