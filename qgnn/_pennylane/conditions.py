"""The backend that one call of the device runs on, and what follows from that."""

from typing import Any

import numpy as np
from pennylane.devices import ExecutionConfig
from pennylane.exceptions import DeviceError

from qgnn._pennylane.steps import Labels
from qgnn._support.random import draw_seed
from qgnn.backends._accounting import add_note, generator_of
from qgnn.backends._holders import stand_in, usual_shots
from qgnn.backends._recording import RecordingBackend
from qgnn.nn._circuit.base import UserCircuit
from qgnn.sim._description.shift import MEASURED_METHODS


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
        self._stand_in = RecordingBackend() if layer._is_rehearsing else stand_in()
        self.backend = self._stand_in or layer.backend
        self.diff_method = layer.diff_method
        self.capabilities = capabilities = self.backend.capabilities
        self.is_noisy = capabilities.noise is not None and not capabilities.is_noiseless
        takes_shifts = self.diff_method in MEASURED_METHODS
        self.gives_states = capabilities.allows_amplitudes and not takes_shifts

    def shots_for(self, of_tape: int | None, takes_samples: bool) -> int | None:
        """Return a request's shots. The tape's come first, except on an exact stand-in."""
        if self._stand_in is not None and not takes_samples:
            return None
        if of_tape is None:
            return usual_shots(self._layer) if takes_samples else None
        if of_tape != self.backend.shots:
            add_note(self.backend, "Circuits whose QNode has shots took those, not the backend's.")
        return of_tape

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
