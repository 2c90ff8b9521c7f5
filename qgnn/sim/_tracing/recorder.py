"""The device that a circuit is traced on. It writes down each call, and simulates nothing."""

import math
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import torch
import torchquantum as tq
from scipy.linalg import polar
from torch import Tensor

from qgnn._support.autograd import lasting, unwrapped
from qgnn._support.caches import cached
from qgnn._support.memory import require_memory
from qgnn._support.torch_state import outside_modes
from qgnn._support.warnings import warn
from qgnn.sim._description.circuit import Circuit
from qgnn.sim._description.gate_filter import admits, note_encoding
from qgnn.sim._description.gate_set import BY_TORCHQUANTUM_NAME
from qgnn.sim._description.gates import Gate
from qgnn.sim._description.kraus import checked_kraus
from qgnn.sim._tracing.sources import Pick, Sources
from qgnn.sim._tracing.tq_hooks import LISTENER, RecordingDevice
from qgnn.sim._tracing.wiring import Call, NotACircuitError

_LETTERS = {tq.PauliX: "X", tq.PauliY: "Y", tq.PauliZ: "Z"}


class Measurement:
    """What ``MeasureAll`` gives while a circuit is traced. It can only be returned."""

    def __init__(self, letter: str) -> None:
        self.letter = letter

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise NotACircuitError(
            "The circuit computes with the result of its measurement. Return that result "
            "unchanged, and do the computation on the layer's output."
        )

    __torch_function__ = classmethod(_refuse)  # type: ignore[arg-type, var-annotated]
    __getattr__ = __getitem__ = __iter__ = __bool__ = __neg__ = __lt__ = __gt__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __pow__ = _refuse


class Recorder(RecordingDevice):
    """Records a circuit of ``n_rows`` rows, or for None an ansatz that treats all states alike.

    Attributes:
        amplitudes: The rows that the circuit asked to have amplitude-encoded, if any.
        numbers: The angles that were given as plain numbers.
        phases: Functions that give the global phases. Only a state needs them computed.
    """

    calls: list[Call]
    sources: Sources
    op_history: list[dict[str, Any]]
    numbers: list[float]
    matrices: list[Tensor]
    phases: list[Callable[[], Any]]
    amplitudes: Tensor | None
    measurement: Measurement | None
    n_rows: int | None
    stated_wires: int | None

    def __init__(self, n_wires: int | None, n_rows: int | None, device: torch.device) -> None:
        torch.nn.Module.__init__(self)
        # A module's own way to set attributes would take as long as tracing a small circuit.
        held = self.__dict__
        held.update(calls=[], numbers=[], matrices=[], amplitudes=None, measurement=None)
        held.update(stated_wires=n_wires, n_rows=n_rows, sources=Sources(n_rows), phases=[])
        held.update(device=device, device_name="default", record_op=False, op_history=[])

    def __repr__(self) -> str:
        return f"A device that records gates, with {len(self.calls)} so far"

    def record_gate(self, name: str, matrix: Any, wires: Any, params: Any, inverse: bool) -> None:
        self._check_open()
        if name == "globalphase":
            phase = params.clone() if isinstance(params, Tensor) else np.array(params)
            return self.record_phase(lambda: -phase if inverse else phase)
        if type(wires) is int:
            wires = (wires,)
        elif type(wires) is list and type(wires[0] if wires else None) is int:
            wires = tuple(wires)
        else:
            wires = tuple(np.ravel(wires).tolist())
        source, pick = -1, None
        if (record := BY_TORCHQUANTUM_NAME.get(name)) is None:
            self.matrices.append(self._matrix(name, matrix, len(wires), params, inverse))
        elif type(params) is float and record.n_angles and self._repeats_number(wires, params):
            source, pick = self.calls[-1][3:]
        elif params is not None and record.n_angles:
            find = self.sources.find if isinstance(params, Tensor) else self._find
            source, pick = find(params, record.n_angles)
        elif params is not None:
            self._warn_of_unused(name, params)
        self.calls.append((name, wires, bool(inverse), source, pick))
        if self.record_op:
            self._add_to_history(name, wires, params, inverse)

    def record_phase(self, phase: Callable[[], Any]) -> None:
        if self.n_rows is None:
            self._refuse("sets a global phase")
        self.phases.append(phase)

    def record_circuit(self, circuit: Circuit) -> None:
        """Record all gates of a ``CircuitModule`` at once."""
        self._check_open()
        # The leading dimension keeps shared angles from being taken for one in each row.
        source, pick = self.sources.find(torch.atleast_2d(circuit.angles))
        self.calls.append((circuit.gates, tuple(range(circuit.n_wires)), False, source, pick))
        self.matrices.extend(circuit.matrices)

    def record_elementary(self, gate: Gate, value: Any) -> None:
        """Record an elementary gate, with any angle or matrix."""
        self._check_open()
        if not admits("c" * len(gate.controls) + gate.name, len(gate.wires), value):
            # The phase on a control is part of the controlled gate, and goes with it.
            last = self.calls[-1][0] if self.calls else ()
            if isinstance(last, tuple) and any(each.is_part for each in last):
                self.calls.pop()
            return self.record_idle(gate.wires)
        source, pick = self._find(value) if gate.n_angles else (-1, None)
        self.calls.append(((gate,), gate.wires, False, source, pick))
        if gate.takes_matrix:
            self.matrices.append(value)

    def record_idle(self, wires: Any) -> None:
        self.calls.append(((), tuple(np.ravel(wires).tolist()), False, -1, None))

    def channel(self, kraus: Any, wires: Any) -> None:
        """Apply the channel with Kraus operators ``[K, 2**n, 2**n]``, on n of up to four wires."""
        if not admits("channel", np.size(wires), kraus):
            return self.record_idle(wires)
        self._record_channel("channel", wires)
        # The check reads the operators in NumPy, at which the tracer would copy all angles.
        with outside_modes():
            self.matrices.append(checked_kraus(kraus, len(self.calls[-1][1]), self.device))

    def record_reset(self, wires: Any) -> None:
        for wire in np.ravel(wires).tolist():
            self._record_channel("reset", wire)

    def record_amplitudes(self, x: Tensor) -> None:
        if self.n_rows is None:
            self._refuse("sets the state")
        self._start_again("sets its state after a gate", "Put the amplitude encoding first")
        self.amplitudes = x.clone()
        note_encoding()

    def record_measurement(self, measurement: tq.MeasureAll) -> Measurement:
        if self.n_rows is None:
            self._refuse("measures midway")
        self._check_open()
        self.measurement = Measurement(measured_letter(measurement))
        return self.measurement

    def reset_op_history(self) -> None:
        self.record_op, self.op_history = True, []

    def reset_states(self, bsz: int) -> None:
        if self.n_rows is None:
            self._refuse("resets its state midway")
        self._start_again("resets its state midway")

    def set_states(self, states: Tensor | np.ndarray) -> None:
        states = states if isinstance(states, Tensor) else torch.tensor(states, device=self.device)
        rows = torch.atleast_2d(states).flatten(1)
        self.record_amplitudes(rows)
        if self.stated_wires is not None and rows.shape[1] < 2**self.stated_wires:
            warn(
                f"The circuit sets states of {rows.shape[1]} amplitudes on {self.stated_wires} "
                "wires, so they are padded with zeros. Check n_wires, or use tq.AmplitudeEncoder."
            )
        rows = rows.to(torch.promote_types(rows.dtype, torch.float32))
        # Torch's norm of complex numbers is many times as slow.
        parts = torch.view_as_real(rows.resolve_conj()).flatten(1) if rows.is_complex() else rows
        if not (unwrapped(parts.norm(dim=1) - 1).abs() < 1e-3).all():
            raise ValueError(
                "The circuit sets states whose length is not 1. Normalise them, or use "
                "tq.AmplitudeEncoder."
            )

    @property
    def states(self) -> Tensor:
        self._refuse("reads or measures its state")

    @states.setter
    def states(self, states: Tensor) -> None:
        self.set_states(states)

    @property
    def state(self) -> NoReturn:
        self._refuse("reads or measures its state")

    @property
    def bsz(self) -> int:
        if self.n_rows is None:
            self._refuse("depends on the batch size")
        return self.n_rows

    @property
    def n_wires(self) -> int:
        if self.stated_wires is None:
            raise ValueError(
                "The circuit asks for qdev.n_wires, but the number of wires was not given. Pass "
                "n_wires."
            )
        return self.stated_wires

    def _check_open(self) -> None:
        if self.measurement is not None:
            self._refuse("measures midway")
        if (listener := LISTENER.get()) is None or listener.given is not self:
            raise ValueError(
                "The circuit uses a copy of its device, or the device of another call. Use its "
                "first argument as the device, and do not keep it."
            )

    def _start_again(self, reason: str, remedy: str | None = None) -> None:
        """Setting the state discards all that came before."""
        if self.calls or self.measurement is not None:
            self._refuse(reason, remedy)
        self._check_open()
        if self.amplitudes is not None:
            warn(
                "The circuit sets its state again, which discards its first amplitude encoding. An "
                "encoding sets all wires. For two registers, encode the rows' Kronecker products, "
                "(a[:, :, None] * b[:, None]).flatten(1)."
            )
        self.amplitudes = None
        self.phases.clear()

    def _record_channel(self, name: str, wires: Any) -> None:
        if self.n_rows is None:
            refuse_channel(name)
        self._check_open()
        self.calls.append((name, tuple(np.ravel(wires).tolist()), False, -1, None))

    def _repeats_number(self, wires: tuple[Any, ...], number: float) -> bool:
        """RXX and RYY make an XY gate only if their angles are known to be the same."""
        if len(wires) != 2 or not self.calls:
            return False
        _, last_wires, _, source, pick = self.calls[-1]
        is_one_number = source < 0 and pick is not None and not pick.columns.ndim
        return is_one_number and last_wires == wires and self.numbers[-1] == number

    def _find(self, params: Any, count: int = 1) -> tuple[int, Pick]:
        if isinstance(params, Tensor):
            return self.sources.find(params, count)
        if isinstance(params, int | float):
            self.numbers.append(params)
            return -1, _numbers_at(len(self.numbers) - 1, ())
        values = _as_tensor(params, self.device)
        if _holds_tensors(params) or values.is_complex() or values.numel() > count:
            return self.sources.find(values, count)
        # As plain numbers they keep their precision, and do not decide the circuit's.
        self.numbers.extend(np.ravel(params).tolist())
        return -1, _numbers_at(len(self.numbers) - values.numel(), values.shape)

    def _matrix(self, name: str, matrix: Any, width: int, params: Any, inverse: bool) -> Tensor:
        require_memory(
            64 * 4.0**width, f"The matrix of {name} on {width} wires", "Write it as smaller gates"
        )
        if params is not None and isinstance(tq.functional.mat_dict.get(name), Tensor):
            self._warn_of_unused(name, params)
        if params is None and name in tq.functional.mat_dict and "unitary" not in name:
            result = _fixed_matrix(name, width)
        else:
            if name == "qubitunitary":
                # TorchQuantum would check it too, in NumPy and with a bare assertion.
                matrix = _as_tensor(params, self.device)
            elif callable(matrix):
                given = _as_tensor(params, self.device)
                matrix = matrix(given[None] if given.dim() == 2 else given)
            result = self._checked_unitary(name, matrix)
        if result.shape != (2**width, 2**width):
            raise ValueError(
                f"{name} is a matrix {list(result.shape)}, but has {width} wire(s), which need a "
                f"matrix [{2**width}, {2**width}]."
            )
        return result.mH if inverse else result

    def _warn_of_unused(self, name: str, params: Any) -> None:
        # An operator that is built with has_params=True passes an empty tensor.
        if _as_tensor(params, self.device).numel():
            warn(f"{name} takes no angle, so its params are left out. Use a rotation, such as rx.")

    def _checked_unitary(self, name: str, matrix: Tensor) -> Tensor:
        if matrix.dim() > 2 and len(matrix) > 1:
            self._refuse(f"gives {name} a matrix for each row", "Use rotations, such as u3")
        matrix = matrix.reshape(matrix.shape[-2:]).clone()
        eye = torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
        if not unwrapped(matrix.mH @ matrix - eye).abs().max() <= 1e-4:
            self._refuse("applies a matrix that is not unitary", "Pass a unitary matrix")
        is_real = matrix.is_complex() and not (matrix.requires_grad or unwrapped(matrix).imag.any())
        return matrix.real if is_real else matrix

    def _add_to_history(
        self, name: str, wires: tuple[int, ...], params: Any, inverse: bool
    ) -> None:
        values = None if params is None else _as_tensor(params, self.device)
        entry = {"name": name, "wires": np.squeeze(wires).tolist(), "inverse": inverse}
        entry["params"] = None if values is None else values.squeeze().tolist()
        self.op_history.append(entry | {"trainable": values is not None and values.requires_grad})

    def _refuse(self, reason: str, remedy: str | None = None) -> NoReturn:
        if self.n_rows is None:
            refuse_ansatz(reason)
        remedy = remedy or "Apply only gates, and measure through the layer's measure argument"
        raise NotACircuitError(
            f"The circuit {reason}, so it is not a plain sequence of gates. " + remedy + "."
        )


def refuse_ansatz(reason: str) -> NoReturn:
    raise NotACircuitError(
        f"The ansatz {reason}, so it is not a fixed sequence of gates. Such an ansatz can only be "
        "simulated exactly and trained by backprop. For anything else, build it from TorchQuantum "
        "gates alone."
    )


def refuse_channel(name: str) -> NoReturn:
    raise ValueError(
        f"The ansatz applies a {name}, whose result is a mixed state and has no amplitudes. Use "
        "only unitary gates in it, or run it in a CircuitLayer."
    )


def measured_letter(measurement: tq.MeasureAll) -> str:
    if measurement.obs not in _LETTERS or measurement.v_c_reg_mapping is not None:
        raise ValueError(
            "MeasureAll must measure PauliX, PauliY or PauliZ, without a v_c_reg_mapping. For any "
            "other observable, list Pauli strings in the layer's measure argument."
        )
    if _has_readout_error(measurement):
        warn(
            "The readout error of TorchQuantum's noise model is left out, because the backend "
            "measures the circuit. Give the backend a readout rate in its Noise instead."
        )
    return _LETTERS[measurement.obs]


def _has_readout_error(measurement: tq.MeasureAll) -> bool:
    """The noise models without one return their argument untouched."""
    model, probe = measurement.noise_model_tq, Measurement("Z")
    try:
        return bool(model and model.is_add_noise and model.apply_readout_error(probe) is not probe)
    except NotACircuitError:
        return True


def _as_tensor(params: Any, device: torch.device) -> Tensor:
    if isinstance(params, Tensor):
        return params
    if _holds_tensors(params):
        # TorchQuantum would read these as numbers, and lose their gradient.
        pieces = torch.broadcast_tensors(*(torch.as_tensor(p, device=device) for p in params))
        return torch.stack(pieces, -1)
    values = np.asarray(params)
    if values.dtype.kind not in "biufc":
        raise ValueError(f"params is a {type(params).__name__}; pass numbers or a tensor.")
    return torch.tensor(values.tolist(), device=device)


def _holds_tensors(params: Any) -> bool:
    return isinstance(params, list | tuple) and any(isinstance(each, Tensor) for each in params)


@cached(2**14)
def _numbers_at(first: int, shape: tuple[int, ...]) -> Pick:
    return Pick(False, first + np.arange(math.prod(shape)).reshape(shape))


@cached(64)
def _fixed_matrix(name: str, width: int) -> Tensor:
    """TorchQuantum's constants are unitary to single precision only."""
    with lasting():
        given = tq.functional.mat_dict[name]
        matrix = (given(width) if callable(given) else given).numpy().astype(complex)
        unitary = polar(matrix)[0]
        return torch.from_numpy(unitary if matrix.imag.any() else unitary.real.copy())
