"""Any circuit as a torch layer."""

from collections.abc import Callable, Iterable
from dataclasses import asdict
from functools import lru_cache
from typing import Any

import torch
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from torch import Tensor

from qgnn._support.checks import check_count
from qgnn.backends import Backend, Request
from qgnn.backends._observables import Distributions
from qgnn.backends._traced import full_precision, request_for, takes_inputs, traced
from qgnn.circuits import Resources
from qgnn.nn._circuit.angles import ParameterWatch
from qgnn.nn._circuit.base import UserCircuit, in_half_if_given
from qgnn.nn._circuit.from_qiskit import QiskitCircuit
from qgnn.nn._circuit.observables import Measurement, measurement_of
from qgnn.nn._circuit.traced import TracedCircuit
from qgnn.sim import Noise
from qgnn.sim._outcomes import nonnegative
from qgnn.sim._trace import wires_of


class _Default(str):
    """A ``measure`` that the user did not choose, and which a circuit's own may replace."""


_EACH_Z = _Default("Z")


class CircuitLayer(UserCircuit):
    """Runs a TorchQuantum circuit from all wires at zero, once for each row, and measures it.

    ``layer(*inputs)`` calls ``circuit(qdev, *inputs)``, and returns ``[rows, out_features]``. The
    rows are those of the first input, and without inputs there is one. A gate takes one angle for
    all rows, or one for each. The result is differentiable in the inputs and the weights.

    Args:
        circuit: A function or a ``tq.QuantumModule`` that applies gates to ``qdev``. It may begin
            with ``tq.AmplitudeEncoder``, and may end by returning what ``tq.MeasureAll`` gives.
        n_wires: By default the module's ``n_wires``.
        measure: ``"X"``, ``"Y"`` or ``"Z"`` for that expectation value on each wire;
            ``"probabilities"`` for those of all outcomes; or a list of observables. An observable
            is a Pauli string such as ``"Z0 X2"``, a weighted sum such as ``{"Z0": 0.5, "X1": -1}``,
            or a Qiskit ``SparsePauliOp``.
        backend: What runs the circuits. By default a simulator with the last four arguments.
        diff_method: ``"adjoint"``, ``"backprop"``, ``"parameter-shift"``, ``"spsa"``, or
            ``"auto"`` for the quickest on exact values and parameter shift on shots.
        engine, shots, noise, seed: As in :class:`~qgnn.backends.Simulator`.

    Attributes:
        out_features: The number of values in each row of the result.

    >>> def circuit(qdev, x, weights):
    ...     qdev.ry(wires=0, params=x[:, 0])
    ...     qdev.crx(wires=[0, 1], params=weights[0])
    >>> layer = CircuitLayer(circuit, 2, measure=["Z0", "Z0 Z1"])
    >>> layer(torch.tensor([[0.0], [torch.pi]]), torch.tensor([torch.pi]))
    tensor([[ 1.,  1.],
            [-1.,  1.]])
    """

    _fixed = ("n_wires", "measure")
    n_wires: int
    measure: Any
    _in_qiskit_order = False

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
        noise: Noise | dict[str, float] | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(circuit, diff_method)
        if isinstance(circuit, type) or not callable(circuit):
            remedy = "a function circuit(qdev, *inputs), or an instance of tq.QuantumModule"
            if isinstance(circuit, QuantumCircuit):
                remedy = "it to CircuitLayer.from_qiskit"
            raise TypeError(f"circuit is a {type(circuit).__name__}; pass {remedy}.")
        if n_wires is None and (n_wires := wires_of(circuit)) is None:
            raise ValueError("The circuit does not say how many wires it has. Pass n_wires.")
        check_count("n_wires", n_wires)
        self._fix(n_wires=int(n_wires), measure=measure)
        self._in_qiskit_order = getattr(circuit, "_in_qiskit_order", False)
        wires = range(self.n_wires)
        self._measurement = measurement_of(measure, wires[::-1] if self._in_qiskit_order else wires)
        self._attach(backend, seed, engine=engine, shots=shots, noise=noise)
        self.backend._check_diff_method(diff_method)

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
        """Return a layer that is called as ``layer(x)``, and holds ``layer.circuit.weights``.

        Qubits keep Qiskit's numbers, in ``measure`` and in the order of probabilities.

        Args:
            circuit: Any measurements at its end are left out.
            input_params: The parameter that each column of ``x`` is bound to.
            weight_params: The trained ones, which start uniformly between -π and π. Either list
                defaults to all other parameters. Without both, the inputs are those named ``x``.
            measure, backend, options: As for the constructor.

        >>> from qiskit.circuit.library import real_amplitudes, zz_feature_map
        >>> layer = CircuitLayer.from_qiskit(zz_feature_map(3).compose(real_amplitudes(3)))
        >>> layer(torch.rand(5, 3)).shape, layer.circuit.weights.shape
        (torch.Size([5, 3]), torch.Size([12]))
        """
        module = QiskitCircuit(circuit, input_params, weight_params)
        return cls(module, module.n_wires, measure, backend, **options)

    @property
    def takes_data(self) -> bool | None:  # type: ignore[override]
        """True if the circuit needs inputs, and None if it may have them or not."""
        return takes_inputs(self.circuit) or None

    @property
    def out_features(self) -> int:
        return self._measurement.size

    @torch.compiler.disable
    def forward(self, *inputs: Any, **keywords: Any) -> Tensor:
        if self._is_rehearsing:
            return self._rehearse(inputs, keywords)
        self.backend._check_diff_method(self.diff_method)
        with full_precision() as was_autocast:
            request, measurement = self._request(inputs, keywords, was_autocast)
            answer = request.result(self.backend._run_request(request))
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
        """Return one row's gates. Wire 0 is Qiskit's last qubit, so states are numbered alike."""
        return self._traced(inputs, keywords).to_qiskit(row, decompose, work_qubits)

    def resources(self, *inputs: Any, work_qubits: bool = False, **keywords: Any) -> Resources:
        """Count the circuit of :meth:`to_qiskit`."""
        return self._traced(inputs, keywords).resources(work_qubits)

    def draw(self, *inputs: Any, row: int = 0, **keywords: Any) -> Figure:
        """Draw the gates of one row."""
        return self._traced(inputs, keywords).draw(row)

    def circuit_figures(self, args: tuple, kwargs: dict[str, Any], final: bool) -> dict[str, float]:
        """Return how much the outputs vary between rows, and in the end the resources."""
        outputs = self(*args, **kwargs)
        figures = {"output_spread": float(outputs.std(0).mean())} if len(outputs) > 1 else {}
        if final and len(outputs):
            counts = asdict(self.resources(*args, **kwargs))
            figures |= {f"resources/{key}": value for key, value in counts.items()}
        return figures

    def extra_repr(self) -> str:
        name = getattr(self.circuit, "__name__", "")
        return f"{name}{', ' * bool(name)}n_wires={self.n_wires}, out_features={self.out_features}"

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
        request = request_for(
            "the layer", found, measurement.read, measurement.bases, self.diff_method
        )
        return request, measurement

    @torch.no_grad()
    def _traced(self, inputs: tuple, keywords: dict[str, Any]) -> TracedCircuit:
        return TracedCircuit(self._request(inputs, keywords)[0], self._in_qiskit_order)

    def _rehearse(self, inputs: tuple, keywords: dict[str, Any]) -> Tensor:
        with ParameterWatch() as watch:
            request, _ = self._request(inputs, keywords)
        self._found_angles |= watch.found
        stand_in = torch.full((request.n_rows, self.out_features), 1 / self.out_features)
        return in_half_if_given(request.result(stand_in), inputs)


@lru_cache(maxsize=32)
def _on_each_wire(letter: str, n_wires: int) -> Measurement:
    """What a circuit's own ``MeasureAll`` stands for, which each forward pass asks for."""
    return measurement_of(letter, range(n_wires))


def _is_same(letter: str, measure: Any) -> bool:
    return isinstance(measure, str) and measure == letter
