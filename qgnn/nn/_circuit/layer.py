"""Any circuit as a torch layer."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from torch import Tensor

from qgnn._support.caches import cached
from qgnn.backends import Backend, Request
from qgnn.backends._bases import Amplitudes
from qgnn.backends._observables import Distributions
from qgnn.backends._plan import check_diff_method
from qgnn.backends._running import run_request
from qgnn.backends._samples import Samples
from qgnn.backends._states import final_states
from qgnn.backends._traced import full_precision, request_for, takes_inputs, traced
from qgnn.circuits import Resources
from qgnn.nn._circuit.angles import ParameterWatch
from qgnn.nn._circuit.base import UserCircuit, in_half_if_given
from qgnn.nn._circuit.figures import figures_of, qnode_figures
from qgnn.nn._circuit.from_qiskit import QiskitCircuit
from qgnn.nn._circuit.observables import Measurement, measurement_of
from qgnn.nn._circuit.partial_measurement import warn_of_ignored_measurements
from qgnn.nn._circuit.traced import TracedCircuit, circuits_of
from qgnn.sim import Noise
from qgnn.sim._engines.outcomes import nonnegative


class _Default(str):
    """A ``measure`` that the user did not choose, so a circuit's ``MeasureAll`` may replace it."""


_EACH_Z = _Default("Z")


class CircuitLayer(UserCircuit):
    """A torch layer that runs a parameterised quantum circuit once for each row of its input.

    ``layer(*inputs)`` calls ``circuit(qdev, *inputs)``, which applies TorchQuantum gates to
    ``qdev``. If those gates make the unitary U_r for row r, the layer returns the expectation value
    of each observable O_k::

        out[r, k] = ⟨0…0| U_r† O_k U_r |0…0⟩

    The output has the shape ``[rows, out_features]``. The first dimension of the first input gives
    the number of rows, and a call without inputs has one row. The output is differentiable with
    respect to both the inputs and the weights.

    A gate takes either one angle for each row, or one angle that all rows share. A typical circuit
    has two parts, which data re-uploading repeats:

    - The encoding puts the data into the state. For angle encoding, pass a column such as
      ``x[:, 0]`` as the angle of a rotation. For amplitude encoding, begin the circuit with
      ``tq.AmplitudeEncoder()(qdev, x)``.
    - The ansatz consists of gates whose angles are trained weights.

    Args:
        circuit: A function or a ``tq.QuantumModule`` that applies gates to ``qdev``. It must not
            inspect the state or measure midway. It may call ``qdev.reset(wires)`` and
            ``qdev.channel(kraus, wires)``. It may end by returning the result of ``tq.MeasureAll``,
            which then takes the place of ``measure``.
        n_wires: The number of qubits. The default is the ``n_wires`` attribute of ``circuit``.
        measure: What the layer returns. ``"X"``, ``"Y"`` or ``"Z"`` gives the expectation value of
            that Pauli operator on each wire. A list of observables gives one expectation value for
            each. An observable is a Pauli string such as ``"Z0 X2"``, a weighted sum such as
            ``{"Z0": 0.5, "X1": -1}``, or a Qiskit ``SparsePauliOp``. ``"probabilities"`` gives the
            probabilities of all 2ⁿ outcomes, with wire 0 as the most significant bit.
            ``"state"`` gives the 2ⁿ complex amplitudes in that order, with the global phase of the
            gates as written. Only an exact simulator has them. ``"samples"`` gives the bit of each
            wire in each shot, as integers ``[rows, shots, n]`` without a gradient. It needs shots.
        backend: The backend that runs the circuits. The default is a simulator, which the last four
            arguments configure.
        diff_method: How gradients are computed. ``"parameter-shift"`` (the parameter-shift rule)
            and ``"spsa"`` (simultaneous perturbation) run extra circuits, and so work on a device.
            ``"adjoint"`` and ``"backprop"`` differentiate the simulation. ``"auto"`` takes the
            fastest method for exact values, and the parameter-shift rule with shots.
        engine: The default simulator's engine, as in :class:`~qgnn.backends.Simulator`.
        shots: The default simulator's shots per circuit, or None for exact values.
        noise: The default simulator's :class:`~qgnn.sim.Noise`, its arguments, or a device's name.
        seed: The seed of the default simulator's shots.

    This circuit angle-encodes one feature, and has an ansatz of one gate:

    >>> def circuit(qdev, x, weights):
    ...     qdev.ry(wires=0, params=x[:, 0])
    ...     qdev.crx(wires=[0, 1], params=weights[0])
    >>> layer = CircuitLayer(circuit, 2, measure=["Z0", "Z0 Z1"])
    >>> layer(torch.tensor([[0.0], [torch.pi]]), torch.tensor([torch.pi]))
    tensor([[ 1.,  1.],
            [-1.,  1.]])

    This one amplitude-encodes four features on two qubits:

    >>> import torchquantum as tq
    >>> layer = CircuitLayer(lambda qdev, x: tq.AmplitudeEncoder()(qdev, x), 2, "probabilities")
    >>> layer(torch.tensor([[3.0, 0.0, 0.0, 4.0]]))
    tensor([[0.3600, 0.0000, 0.0000, 0.6400]])
    """

    _fixed = ("n_wires", "measure")
    n_wires: int
    measure: Any

    def __init__(
        self,
        circuit: Callable[..., Any],
        n_wires: int | None = None,
        measure: Any = _EACH_Z,
        backend: Backend | None = None,
        *,
        diff_method: str = "auto",
        engine: str = "fused",
        shots: int | None = None,
        noise: Noise | dict[str, float] | str | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(circuit, diff_method)
        self._fix(n_wires=self._checked_wires(n_wires), measure=measure)
        wires = range(self.n_wires)
        self._measurement = measurement_of(measure, wires[::-1] if self._in_qiskit_order else wires)
        self._attach(backend, seed, engine=engine, shots=shots, noise=noise)
        check_diff_method(self.backend, diff_method)

    @classmethod
    def from_qiskit(
        cls,
        circuit: QuantumCircuit,
        input_params: Iterable[Parameter] | None = None,
        weight_params: Iterable[Parameter] | None = None,
        measure: Any = "Z",
        backend: Backend | None = None,
        **options: Any,
    ) -> "CircuitLayer":
        """Build a layer from a parameterised Qiskit circuit.

        Call the layer as ``layer(x)``, where ``x`` is ``[rows, len(input_params)]``. The trained
        weights are ``layer.circuit.weights``, and start uniformly between -π and π. Qubits keep
        Qiskit's numbering: in ``measure``, in the order of the probabilities and amplitudes, and in
        the samples, whose column i is qubit i.

        Args:
            circuit: The circuit, such as a feature map followed by an ansatz. Measurements at its
                end are ignored, with a warning if they would give something else than ``measure``.
            input_params: The parameters that the columns of ``x`` are bound to, in order. The
                default is all parameters that are not in ``weight_params``. If neither list is
                given, the inputs are the parameters named ``x``, ``x[0]``, ``x[1]`` and so on.
            weight_params: The parameters to train. The default is all that are not inputs.
            measure: What the layer returns, as in :class:`CircuitLayer`.
            backend: The backend that runs the circuits.
            **options: Other arguments of :class:`CircuitLayer`, such as ``shots``.

        >>> from qiskit.circuit.library import real_amplitudes, zz_feature_map
        >>> layer = CircuitLayer.from_qiskit(zz_feature_map(3).compose(real_amplitudes(3)))
        >>> layer(torch.rand(5, 3)).shape, layer.circuit.weights.shape
        (torch.Size([5, 3]), torch.Size([12]))
        """
        module = QiskitCircuit(circuit, input_params, weight_params)
        layer = cls(module, module.n_wires, measure, backend, **options)
        warn_of_ignored_measurements(circuit, layer._measurement)
        return layer

    @classmethod
    def from_pennylane(
        cls,
        qnode: Any,
        weight_shapes: dict[str, Any],
        init_method: Any = None,
        backend: Backend | None = None,
        **options: Any,
    ) -> "CircuitLayer":
        """Build a layer from a PennyLane QNode, in place of ``qml.qnn.TorchLayer``.

        The layer has that class's arguments, outputs, parameters and state dict. Its circuits run
        on ``qgnn.qubit`` with the layer's backend, even if the QNode was made on one of PennyLane's
        own simulators. The QNode itself is not changed. It decides what is measured, so the layer's
        ``measure`` and ``out_features`` are None. This needs the ``pennylane`` extra.

        Args:
            qnode: The QNode, whose argument ``inputs`` takes the layer's input.
            weight_shapes: The shape of each of its other arguments, which the layer trains.
            init_method: A function that initialises the weights, or a dict with a function or a
                tensor for each. By default they start uniformly between 0 and 2π.
            backend: The backend that runs the circuits.
            **options: ``diff_method``, ``engine``, ``shots``, ``noise`` and ``seed``, as in
                :class:`CircuitLayer`. By default the shots and any shift rule are the QNode's.
        """
        if backend is not None:
            options["backend"] = backend
        return _PennyLaneLayer(qnode, weight_shapes, init_method, options)

    @property
    def takes_data(self) -> bool | None:  # type: ignore[override]
        """True if the circuit requires inputs, and None if it can be called without them."""
        return takes_inputs(self.circuit) or None

    @property
    def out_features(self) -> int:
        """The number of values in each row of the output, or for samples in each shot."""
        return self._measurement.size

    @torch.compiler.disable
    def forward(self, *inputs: Any, **keywords: Any) -> Tensor:
        """Run ``circuit(qdev, *inputs, **keywords)``, and return ``[rows, out_features]``."""
        if self._is_finding_angles:
            return self._find_angles(inputs, keywords)
        check_diff_method(self.backend, self.diff_method)
        with full_precision() as was_autocast:
            request, measurement = self._request(inputs, keywords, was_autocast)
            if isinstance(measurement.bases, Samples):
                return self._samples(request)
            run = final_states if isinstance(measurement.bases, Amplitudes) else run_request
            answer = request.result(run(self.backend, request))
            if isinstance(measurement.bases, Distributions):
                answer = nonnegative(answer)
            elif measurement.weights is not None:
                answer = answer @ answer.new_tensor(measurement.weights)
        return answer if was_autocast else in_half_if_given(answer, inputs)

    def to_qiskit(
        self,
        *inputs: Any,
        row: int = 0,
        decompose: bool = False,
        work_qubits: bool = False,
        **keywords: Any,
    ) -> QuantumCircuit:
        """Return the gates of one row as a Qiskit circuit, without measurements.

        Wire 0 becomes Qiskit's last qubit, so each basis state keeps its index.

        Args:
            *inputs: The inputs of a call to the layer.
            row: The row whose angles are used.
            decompose: Whether to rewrite gates on three or more qubits as one-qubit gates and
                CNOTs.
            work_qubits: Whether to add work qubits where they reduce the number of gates.
            **keywords: The keyword arguments of that call.
        """
        return self._traced(inputs, keywords).to_qiskit(row, decompose, work_qubits)

    def resources(self, *inputs: Any, work_qubits: bool = False, **keywords: Any) -> Resources:
        """Return the qubits, gate counts and depth of the circuit that :meth:`to_qiskit` gives."""
        return self._traced(inputs, keywords).resources(work_qubits)

    def draw(self, *inputs: Any, row: int = 0, **keywords: Any) -> Figure:
        """Return a Matplotlib figure of the gates that ``layer(*inputs)`` applies in one row."""
        return self._traced(inputs, keywords).draw(row)

    def circuit_figures(self, args: tuple, kwargs: dict[str, Any], final: bool) -> dict[str, float]:
        """Return numbers for TensorBoard about the call ``layer(*args, **kwargs)``.

        ``output_spread`` is the outputs' standard deviation over the rows, which is near zero if
        the circuit ignores its inputs. With ``final``, the :meth:`resources` are added.
        """
        outputs = self(*args, **kwargs)
        if isinstance(self._measurement.bases, Samples):
            outputs = outputs.float().mean(1)
        counted = self._traced(args, kwargs) if final and len(outputs) else None
        return figures_of(outputs, counted)

    def extra_repr(self) -> str:
        return self._after_name(f"n_wires={self.n_wires}, out_features={self.out_features}")

    def _request(
        self, inputs: tuple, keywords: dict[str, Any], upcast: bool = False
    ) -> tuple[Request, Measurement]:
        found = traced(self.circuit, self.n_wires, inputs, keywords, upcast)
        measurement = self._measurement
        if found.measured is not None and not _is_same(found.measured, self.measure):
            if not isinstance(self.measure, _Default):
                raise ValueError(
                    f"The circuit measures {found.measured} on each wire, but measure is "
                    f"{self.measure!r}. Leave one of the two out."
                )
            measurement = _on_each_wire(found.measured, self.n_wires)
        is_simulated = found.amplitudes is not None and self.backend.capabilities.takes_shortcuts
        request = request_for(
            "the layer", found, measurement.read, measurement.bases, self.diff_method, is_simulated
        )
        if self._in_qiskit_order:
            request = replace(request, in_qiskit_order=True)
        return request, measurement

    @torch.no_grad()
    def _samples(self, request: Request) -> Tensor:
        shots = self._shots_to_sample()
        request = replace(request, bases=Samples(self.n_wires, shots), shots=shots)
        return run_request(self.backend, request).unflatten(1, (shots, self.n_wires)).long()

    @torch.no_grad()
    def _traced(self, inputs: tuple, keywords: dict[str, Any]) -> TracedCircuit:
        return TracedCircuit(self._request(inputs, keywords)[0], self._in_qiskit_order)

    def _find_angles(self, inputs: tuple, keywords: dict[str, Any]) -> Tensor:
        with ParameterWatch() as watch:
            request, _ = self._request(inputs, keywords)
        self._found_angles |= watch.found
        if isinstance(request.bases, Samples):
            shape = request.n_rows, self._shots_to_sample(), self.n_wires
            return request.placed(torch.zeros(shape)).long()
        stand_in = torch.full((request.n_rows, self.out_features), 1 / self.out_features)
        if isinstance(request.bases, Amplitudes):
            stand_in = stand_in.sqrt() + 0j
        return in_half_if_given(request.result(stand_in), inputs)


class _PennyLaneLayer(CircuitLayer):
    """A QNode takes the place of the circuit and of ``measure``, and a ``TorchLayer`` calls it."""

    takes_data = True
    out_features: Any = None
    _torch_layer: Any

    def __init__(
        self, qnode: Any, weight_shapes: dict[str, Any], init_method: Any, options: dict[str, Any]
    ) -> None:
        if find_spec("pennylane") is None:
            raise ImportError("from_pennylane needs PennyLane. Run: pip install 'qgnn[pennylane]'")
        from qgnn._pennylane.torch_layer import moved, torch_layer

        UserCircuit.__init__(self, qnode, "auto")
        self.circuit, options = moved(qnode, self, options)
        self.diff_method = options.pop("diff_method", "auto")
        self._attach(options.pop("backend", None), **options)
        check_diff_method(self.backend, self.diff_method)
        self._fix(n_wires=len(qnode.device.wires or ()) or None, measure=None)
        self._new_layer = partial(torch_layer, self.circuit, weight_shapes, init_method)
        # It is no submodule, and shares this layer's parameters, so both have the same state dict.
        vars(self)["_torch_layer"] = inner = self._new_layer()
        self._parameters.update(inner.qnode_weights)
        inner.qnode_weights = self._parameters

    @property
    def qnode(self) -> Any:
        return self.circuit

    @property
    def qnode_weights(self) -> dict[str, Any]:
        return self._parameters

    @torch.no_grad()
    def reset_parameters(self) -> None:
        for name, weights in self._new_layer().qnode_weights.items():
            self.qnode_weights[name].copy_(weights)

    @torch.compiler.disable
    def forward(self, inputs: Tensor) -> Tensor:
        check_diff_method(self.backend, self.diff_method)
        return self._torch_layer.forward(inputs)

    def circuit_figures(self, args: tuple, kwargs: dict[str, Any], final: bool) -> dict[str, float]:
        return qnode_figures(self, args, kwargs, final)

    def extra_repr(self) -> str:
        return f"{self.circuit.__name__}, n_wires={self.n_wires}"

    def _traced(self, inputs: tuple, keywords: dict[str, Any]) -> TracedCircuit:
        return circuits_of(self, *inputs, **keywords)[""]


@cached(32)
def _on_each_wire(letter: str, n_wires: int) -> Measurement:
    """Return the measurement for a circuit's ``MeasureAll``. Every forward pass asks for it."""
    return measurement_of(letter, range(n_wires))


def _is_same(letter: str, measure: Any) -> bool:
    return isinstance(measure, str) and measure == letter
