"""The fidelity between the states that a circuit prepares, as a kernel."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from torch import Tensor

from qgnn._support.warnings import warn
from qgnn.backends import Backend
from qgnn.backends._plan import check_diff_method
from qgnn.backends._traced import full_precision, traced
from qgnn.circuits import Resources
from qgnn.nn._circuit.angles import ParameterWatch
from qgnn.nn._circuit.base import UserCircuit, in_half_if_given
from qgnn.nn._circuit.figures import resource_figures
from qgnn.nn._circuit.from_qiskit import QiskitCircuit
from qgnn.nn._circuit.traced import TracedCircuit
from qgnn.nn._kernel.from_overlaps import OverlapRequests, measured_fidelities
from qgnn.nn._kernel.from_states import exact_fidelities
from qgnn.nn._kernel.points import Points, are_arrays, points_of
from qgnn.sim import Noise
from qgnn.sim._description.shift import MEASURED_METHODS
from qgnn.sim._tracing.trace import Trace

_MEASURES = (
    "The circuit ends in a measurement, which a FidelityKernel leaves out: it compares the states "
    "of all wires before it. Remove the measurement."
)


class FidelityKernel(UserCircuit):
    """A quantum kernel: the fidelity between the states that a circuit prepares for two points.

    If ``circuit(qdev, x, *weights)`` prepares the state ψ(x) for each row of ``x``, then
    ``kernel(a, b, *weights)`` returns the matrix ``[len(a), len(b)]``::

        K[i, j] = |⟨ψ(a_i)|ψ(b_j)⟩|²

    It is differentiable with respect to the points and the weights. NumPy arrays give a NumPy
    array, so the module can be the ``kernel`` of scikit-learn's ``SVC``.

    The exact simulator prepares each state once. With shots, noise or a device, each entry is the
    probability that all qubits are 0 after the overlap circuit U(b_j)†·U(a_i). A Gram matrix of n
    points then takes n(n - 1)/2 circuits, and is symmetric, but may have negative eigenvalues.

    Args:
        circuit: The feature map, as a function or a ``tq.QuantumModule`` that
            :class:`CircuitLayer` would take. It must be unitary, so it has no reset or channel.
        n_wires: The number of qubits. The default is the ``n_wires`` attribute of ``circuit``.
        backend: The backend that runs the circuits. The default is a simulator, which the last four
            arguments configure.
        measure_diagonal: Whether a Gram matrix's diagonal comes from circuits too, which shows how
            much the noise lowers a fidelity. Otherwise it is exactly 1.
        diff_method: How gradients are computed, as in :class:`CircuitLayer`.
            ``"parameter-shift"`` and ``"spsa"`` run overlap circuits on any backend.
        engine: The default simulator's engine, as in :class:`~qgnn.backends.Simulator`.
        shots: The default simulator's shots per circuit, or None for exact values.
        noise: The default simulator's :class:`~qgnn.sim.Noise`, its arguments, or a device's name.
        seed: The seed of the default simulator's shots.

    One rotation gives the kernel cos²((a - b)/2):

    >>> kernel = FidelityKernel(lambda qdev, x: qdev.ry(wires=0, params=x[:, 0]), 1)
    >>> kernel(torch.tensor([[0.0], [torch.pi / 2]]))
    tensor([[1.0000, 0.5000],
            [0.5000, 1.0000]])
    """

    _fixed = ("n_wires",)
    n_wires: int

    def __init__(
        self,
        circuit: Callable[..., Any],
        n_wires: int | None = None,
        backend: Backend | None = None,
        *,
        measure_diagonal: bool = False,
        diff_method: str = "auto",
        engine: str = "fused",
        shots: int | None = None,
        noise: Noise | dict[str, float] | str | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(circuit, diff_method)
        self._fix(n_wires=self._checked_wires(n_wires))
        self.measure_diagonal = measure_diagonal
        self._attach(backend, seed, engine=engine, shots=shots, noise=noise)
        check_diff_method(self.backend, diff_method)

    @classmethod
    def from_qiskit(
        cls,
        circuit: QuantumCircuit,
        input_params: Iterable[Parameter] | None = None,
        weight_params: Iterable[Parameter] | None = None,
        backend: Backend | None = None,
        **options: Any,
    ) -> "FidelityKernel":
        """Build the kernel of a Qiskit feature map. Any weights are ``kernel.circuit.weights``.

        Args:
            circuit: The feature map, without measurements.
            input_params: The parameters that a point's columns are bound to, as in
                :meth:`CircuitLayer.from_qiskit`.
            weight_params: The parameters to train. The default is all that are not inputs.
            backend: The backend that runs the circuits.
            **options: Other arguments of :class:`FidelityKernel`, such as ``shots``.

        >>> from qiskit.circuit.library import zz_feature_map
        >>> FidelityKernel.from_qiskit(zz_feature_map(3))(torch.rand(5, 3), torch.rand(2, 3)).shape
        torch.Size([5, 2])
        """
        module = QiskitCircuit(circuit, input_params, weight_params)
        if "measure" in circuit.count_ops():
            warn(_MEASURES)
        return cls(module, module.n_wires, backend, **options)

    @torch.compiler.disable
    def forward(self, a: Any, b: Any = None, *weights: Any, **keywords: Any) -> Any:
        """Return the kernel ``[len(a), len(b)]``.

        Args:
            a: One point in each row. The circuit is called once, with the rows of both ``a`` and
                ``b``, so it must treat each row by itself.
            b: The other points. None, or ``a`` itself, asks for the Gram matrix of ``a``.
            *weights: The circuit's further inputs, which all points share.
            **keywords: The circuit's keyword arguments, which all points share.

        Returns:
            A tensor. If neither ``a`` nor ``b`` is a tensor, it is a NumPy array instead. Two
            arrays of one dimension are one point each, as in ``KernelRidge``, and give a number.
        """
        if not are_arrays(a, b):
            return self._matrix(self._points(a, b, weights, keywords), weights, keywords)
        if np.ndim(a) == np.ndim(b) == 1:
            return float(self(np.asarray(a)[None], np.asarray(b)[None], *weights, **keywords)[0, 0])
        with torch.no_grad():
            matrix = self._matrix(self._points(a, b, weights, keywords), weights, keywords)
        return matrix.cpu().double().numpy()

    def to_qiskit(
        self,
        a: Any,
        b: Any = None,
        *weights: Any,
        entry: tuple[int, int] = (0, -1),
        decompose: bool = False,
        work_qubits: bool = False,
        **keywords: Any,
    ) -> QuantumCircuit:
        """Return the overlap circuit of one entry as a Qiskit circuit, without measurements.

        Args:
            a: The first points of a call to the kernel.
            b: Its other points.
            *weights: Its further inputs.
            entry: The row and the column. By default the first point of ``a`` meets the last of
                ``b``.
            decompose: Whether to rewrite gates on three or more qubits as one-qubit gates and
                CNOTs.
            work_qubits: Whether to add work qubits where they reduce the number of gates.
            **keywords: The keyword arguments of that call.
        """
        return self._overlap(a, b, weights, keywords, entry).to_qiskit(0, decompose, work_qubits)

    def resources(
        self, a: Any, b: Any = None, *weights: Any, work_qubits: bool = False, **keywords: Any
    ) -> Resources:
        """Return the qubits, gate counts and depth of the circuit that :meth:`to_qiskit` gives."""
        return self._overlap(a, b, weights, keywords).resources(work_qubits)

    def draw(
        self,
        a: Any,
        b: Any = None,
        *weights: Any,
        entry: tuple[int, int] = (0, -1),
        **keywords: Any,
    ) -> Figure:
        """Return a Matplotlib figure of the circuit that :meth:`to_qiskit` gives."""
        return self._overlap(a, b, weights, keywords, entry).draw()

    def circuit_figures(self, args: tuple, kwargs: dict[str, Any], final: bool) -> dict[str, float]:
        """Return numbers for TensorBoard about the call ``kernel(*args, **kwargs)``.

        ``output_spread`` is the standard deviation of the entries above the diagonal, which is near
        zero if the kernel tells no points apart. With ``final``, the :meth:`resources` are added.
        """
        matrix = torch.as_tensor(self(*args, **kwargs))
        entries = matrix[torch.ones_like(matrix, dtype=torch.bool).triu(1)]
        figures = {"output_spread": float(entries.std())} if len(entries) > 1 else {}
        if final and matrix.numel():
            figures |= resource_figures(self.resources(*args, **kwargs))
        return figures

    def extra_repr(self) -> str:
        return self._after_name(f"n_wires={self.n_wires}")

    def _points(self, a: Any, b: Any, weights: tuple, keywords: dict[str, Any]) -> Points:
        return points_of(a, b, [*weights, *keywords.values(), *self.parameters()])

    def _matrix(self, points: Points, weights: tuple, keywords: dict[str, Any]) -> Tensor:
        if self._is_finding_angles:
            return self._find_angles(points, weights, keywords)
        backend, method = self.backend, self.diff_method
        check_diff_method(backend, method)
        takes_states = backend.capabilities.allows_amplitudes and method not in MEASURED_METHODS
        with_diagonal = self.measure_diagonal and not takes_states
        with full_precision() as was_autocast:
            found = self._trace(points, weights, keywords, was_autocast)
            if takes_states:
                matrix = exact_fidelities(backend, found, points, method)
            else:
                requests = self._requests(found, points)
                matrix = measured_fidelities(backend, requests, points, with_diagonal)
        if points.is_gram:
            matrix = matrix + matrix.triu(1).T
            if not with_diagonal:
                matrix.diagonal().add_(1)
        return matrix if was_autocast else in_half_if_given(matrix, (points.rows,))

    def _trace(
        self, points: Points, weights: tuple, keywords: dict[str, Any], upcast: bool = False
    ) -> Trace:
        try:
            found = traced(self.circuit, self.n_wires, (points.rows, *weights), keywords, upcast)
        except TypeError as error:
            error.add_note(
                "kernel(a, b, *weights) calls circuit(qdev, points, *weights). For a Gram matrix, "
                "call kernel(a, None, weights). For scikit-learn, fix the weights by their name, "
                "as in functools.partial(kernel, weights=weights)."
            )
            raise
        wiring = found.circuit.wiring
        if wiring.has_channels:
            first = next(each for each in wiring.gates if each.record.is_channel)
            raise ValueError(
                f"The circuit has a {first.name} on wires {list(first.wires)}, which has no "
                "inverse, so a FidelityKernel cannot undo it. Use only unitary gates, and give any "
                "noise to the backend."
            )
        if found.measured is not None:
            warn(_MEASURES)
        return found

    @torch.no_grad()
    def _overlap(
        self,
        a: Any,
        b: Any,
        weights: tuple,
        keywords: dict[str, Any],
        entry: tuple[int, int] = (0, -1),
    ) -> TracedCircuit:
        points = self._points(a, b, weights, keywords)
        try:
            pair = [[range(size)[index]] for index, size in zip(entry, points.shape, strict=True)]
        except (IndexError, TypeError, ValueError):
            raise ValueError(
                f"entry is {entry!r}, but the kernel is {list(points.shape)}. Pass a row and a "
                "column, counted from 0."
            ) from None
        found = self._trace(points, weights, keywords)
        request = self._requests(found, points).of(torch.tensor(pair))
        return TracedCircuit(request, self._in_qiskit_order)

    def _requests(self, found: Trace, points: Points) -> OverlapRequests:
        capabilities, order = self.backend.capabilities, self._in_qiskit_order
        return OverlapRequests(found, points, capabilities, self.diff_method, order)

    def _find_angles(self, points: Points, weights: tuple, keywords: dict[str, Any]) -> Tensor:
        with ParameterWatch() as watch:
            like = self._trace(points, weights, keywords).circuit.shared
        self._found_angles |= watch.found
        return in_half_if_given(torch.eye(*points.shape).to(like), (points.rows,))
