"""The backend that computes what circuits give, exactly or with shots and noise."""

from typing import Any

from torch import Tensor

from qgnn._support.checks import check_choice
from qgnn._support.warnings import warn
from qgnn.backends._backend import Backend
from qgnn.backends._graph.propagation import count_circuits, count_exact, propagated
from qgnn.backends._graph.request import GraphRequest
from qgnn.backends._request import Request
from qgnn.backends._shortcuts import Needs, Simulation
from qgnn.sim._description.noise import IDEAL, Noise
from qgnn.sim._description.shift import MEASURED_METHODS
from qgnn.sim._engines.states import ENGINES

_PROPAGATION = "belief-propagation"
_HOW = {
    "fused": "on the simulator",
    "torchquantum": "on TorchQuantum, gate by gate",
    _PROPAGATION: "by belief propagation",
}
_APPROXIMATES = "Belief propagation is exact for"


class Simulator(Backend):
    """A backend that simulates circuits on this computer, exactly or with shots and noise.

    A module that is given no backend uses a simulator of its own. Each argument is also an
    attribute that you can assign later.

    Args:
        engine: ``"fused"`` merges gates, and takes every shortcut that a circuit's structure
            allows. ``"torchquantum"`` applies TorchQuantum's gates one at a time.
            ``"belief-propagation"`` approximates a ``GraphCircuit`` or an ``EquivariantCircuit`` on
            graphs of any size, and accepts no other circuit.
        shots: The number of shots of each circuit, including those that post-selection discards.
            None gives exact values.
        noise: The rates of depolarising and readout errors, as a ``Noise`` or a dict of its
            arguments. The first two engines simulate gate noise on density matrices. A part of a
            circuit that is too large for that stays noiseless, with a warning.
        seed: The seed from which shots are sampled. With None they follow torch's global generator.

    >>> Simulator(shots=1000, noise=Noise(readout=0.01)).summary()
    'Computed on the simulator, with 1,000 shots per circuit and readout noise 0.01.'
    """

    engine: str = "fused"
    noise: Noise | None = None
    takes_shortcuts = True
    # The number of exact outputs from belief propagation so far, and of all its outputs.
    _propagated_outputs = 0, 0

    def __init__(
        self,
        engine: str = "fused",
        shots: int | None = None,
        noise: Noise | dict[str, float] | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(shots, seed)
        self.engine, self.noise = engine, noise  # type: ignore[assignment]

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "engine":
            check_choice(name, value, (*ENGINES, _PROPAGATION))
        elif name == "diff_method":
            warn("Assigning diff_method has no effect on a Simulator. Assign it to the model.")
        elif name == "noise":
            value = Noise(**value) if isinstance(value, dict) else value
            if not isinstance(value, Noise | None):
                raise TypeError(f"noise is {value!r}; pass qgnn.sim.Noise(depolarizing, readout).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        seed = f", seed={self.seed}" * (self.shots is not None and self.seed is not None)
        return f"Simulator(engine={self.engine!r}, shots={self.shots}, noise={self.noise}{seed})"

    def execute(self, request: Request) -> Tensor:
        """Simulate the circuits of a request, and return its answer.

        A backend of your own can call this method to pass a request on.

        Args:
            request: The circuits to simulate. If it states a number of shots, that number is used
                in place of this simulator's.
        """
        is_passed_on = request.stream is not self._shot_stream
        request = self._received_request(request)
        answer = super()._simulate_request(request)
        if is_passed_on:
            self._count_request(request)
        return answer

    @property
    def _propagates(self) -> bool:
        return self.engine == _PROPAGATION

    def _propagate(self, request: GraphRequest) -> Tensor:
        answer = propagated(request, self._conditions, self.shots, self._shot_stream)
        self._count_shortcut(count_circuits(request), self.shots or 0)
        counts = zip(self._propagated_outputs, count_exact(request, self._conditions), strict=True)
        exact, total = self._propagated_outputs = tuple(map(sum, counts))  # type: ignore[assignment]
        others = " qgnn.nn.propagation_error measures how far off the others are."
        self.notes[:] = [
            f"{_APPROXIMATES} {exact:,} of the {total:,} outputs so far. It is exact where a light "
            f"cone has no cycle.{others * (exact < total)}",
            *(note for note in self.notes if not note.startswith(_APPROXIMATES)),
        ]
        return answer

    def _require_states(self) -> None:
        if self.engine == _PROPAGATION:
            raise ValueError(
                "Belief propagation needs one qubit for each node, so it takes only a GraphCircuit "
                "or an EquivariantCircuit, directly. Give other modules the default Simulator()."
            )

    @property
    def _shortcut_conditions(self) -> Simulation:
        self._require_states()
        return self._conditions

    @property
    def _conditions(self) -> Simulation:
        noise, has_shots = self.noise or IDEAL, self.shots is not None
        return Simulation(self.engine, noise, has_shots, self._add_note, self._warn_once)

    @property
    def _granted_needs(self) -> Needs:
        self._require_states()
        conditions = {
            Needs.NO_SHOTS: self.shots is None,
            Needs.NO_NOISE: (self.noise or IDEAL)._is_ideal,
            Needs.FREE: True,
            Needs.BYPASS: self.takes_shortcuts,
            Needs.NO_GATES: self.takes_shortcuts and self.engine == "fused",
        }
        return Needs(sum(need.value for need, holds in conditions.items() if holds))

    def _is_simulated(self, request: Request) -> bool:
        return self.takes_shortcuts

    def _simulate_request(self, request: Request) -> Tensor:
        # A subclass that takes shortcuts still sees whatever is not bypassed.
        return self.execute(request)

    def _check_diff_method(self, diff_method: str) -> None:
        super()._check_diff_method(diff_method)
        if self._propagates:
            if diff_method in MEASURED_METHODS:
                raise ValueError(
                    "Belief propagation is differentiated by autograd, and shifts no angles. Leave "
                    "diff_method at 'auto', or use the default Simulator."
                )
        elif diff_method == "adjoint" and self.noise and self.noise._affects_gates:
            raise ValueError(
                "diff_method='adjoint' runs the circuit backwards, but depolarising noise cannot "
                "be undone. Use 'backprop' or 'parameter-shift'."
            )

    def _summary_clause(self, shots: int | None) -> str:
        noise = self.noise or IDEAL
        single, joint = noise._rate(1), noise._rate(2)
        gates = f"{single:g}" if single == joint else f"{single:g} ({joint:g} on several qubits)"
        without_shots = "no shots" if self._propagates else "exact values"
        settings = [
            without_shots if shots is None else f"{shots:,} shots per circuit",
            *[f"depolarising noise {gates}"] * noise._affects_gates,
            *[f"readout noise {noise.readout:g}"] * bool(noise.readout),
        ]
        return f"{_HOW[self.engine]}, with {' and '.join(settings)}"


class PropagatingGraphs(Simulator):
    """A simulator for inspecting a model: belief propagation on graphs, and exact elsewhere."""

    _propagates = True

    def __init__(self) -> None:
        super().__init__()
        self.requests: list[GraphRequest] = []

    def _propagate(self, request: GraphRequest) -> Tensor:
        self.requests.append(request)
        return super()._propagate(request)

    def _check_diff_method(self, diff_method: str) -> None:
        """Nothing is differentiated."""
