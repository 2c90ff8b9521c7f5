"""What every backend does: answer requests, differentiate them, and count what that spends."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import astuple, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from qgnn._support.autograd import refuse_transforms
from qgnn._support.checks import check_choice, check_count, check_finite, check_optional_count
from qgnn._support.memory import require_memory
from qgnn._support.random import RandomStream, apart_in_each_process
from qgnn._support.snapshot import Restorable
from qgnn._support.warnings import warn
from qgnn.backends import _simulation as simulation
from qgnn.backends._gradients import angle_rule, input_rule, with_rules
from qgnn.backends._observables import ShotAverages
from qgnn.backends._probabilities import probabilities_request
from qgnn.backends._request import Request
from qgnn.backends._shortcuts import Needs, Simulation
from qgnn.backends._single_shots import Sampler, drawing_from, shots_with
from qgnn.backends._usage import Bill, Usage
from qgnn.sim._description.noise import IDEAL
from qgnn.sim._description.shift import MEASURED_METHODS

Choice = TypeVar("Choice")
# A listed outcome is held as one signed 64-bit integer.
_MOST_MEASURED_WIRES = 62
_SHORTCUTS = Needs.BYPASS | Needs.NO_GATES | Needs.NO_NOISE


class Backend(Restorable, ABC):
    """The base class of everything that runs circuits. A subclass needs only :meth:`execute`.

    A quantum module describes its circuits in a :class:`Request`, and its backend returns what they
    measure. This class adds everything else: gradients by parameter shift, the count of circuits
    and shots in ``usage``, and a random stream. Under activation checkpointing, it also makes the
    repeated forward pass see the same shots as the first.

    Args:
        shots: The number of shots of each circuit, or None for exact values.
        seed: The seed from which shots are sampled. With None they follow torch's global generator.
            Assigning a seed later restarts the random stream.

    Attributes:
        usage: A :class:`Usage` with the circuits and shots spent so far.
        notes: Sentences that say what the results so far leave out, such as gates to which no noise
            was applied.
        max_wires: The largest number of qubits that the backend accepts, or None for no limit. A
            wider circuit is refused before :meth:`execute` sees it.
        takes_shortcuts: Whether a module may skip :meth:`execute`, and compute the same result by a
            faster, noiseless simulation of its own. A class that defines ``execute`` does not
            inherit this setting, and must set it itself.
        spsa_directions: The number of random directions that ``diff_method="spsa"`` averages over.

    >>> from qgnn.backends import Simulator
    >>> from qgnn.nn import QGCLConv
    >>> class Verbose(Backend):
    ...     def execute(self, request):
    ...         print(request)
    ...         return Simulator().execute(request)
    >>> conv = QGCLConv(3, 2, per_node=True, backend=Verbose())
    >>> output = conv(torch.rand(5, 3), torch.tensor([[0, 1], [1, 0]]))
    Request('the layer', 5 circuit(s) on 2 wires)
    """

    shots: int | None = None
    seed: int | None = None
    max_wires: int | None = None
    takes_shortcuts: bool = False
    spsa_directions: int = 1
    usage: Usage
    notes: list[str]
    _shot_stream: RandomStream
    _warned_keys: set[Hashable]
    _usage_at_last_change = Usage()

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        # The state is made here, so that a subclass works even if it never calls __init__.
        backend = super().__new__(cls)
        vars(backend).update(
            usage=Usage(), notes=[], _shot_stream=RandomStream(), _warned_keys=set()
        )
        return backend

    def __init__(self, shots: int | None = None, seed: int | None = None) -> None:
        self.shots = self.shots if shots is None else shots
        self.seed = self.seed if seed is None else seed

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # A parent that lets modules bypass its execute does not speak for an override of it.
        members = map(vars, cls.__mro__)
        nearest = next(found for found in members if found.keys() & {"execute", "takes_shortcuts"})
        cls.takes_shortcuts = nearest.get("takes_shortcuts", False)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "shots" and value is not None:
            check_count(name, value)
            value = int(value)
        elif name == "spsa_directions":
            check_count(name, value)
        elif name == "seed":
            self._shot_stream.restart(value)
            value = self._shot_stream.seed
        if name in ("shots", "noise") and _differ(value, getattr(self, name, None)):
            self._usage_at_last_change = self.usage
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shots={self.shots})"

    @abstractmethod
    def execute(self, request: Request) -> Tensor:
        """Run the circuits of a request, and return what they measure.

        Run each of ``request.circuits()``, and pass the results to ``request.from_probabilities``
        or ``request.from_counts``. Or hand the request to another backend's ``execute``. The answer
        need not be differentiable, because the shifted circuits of a gradient arrive as further
        requests.

        Args:
            request: The circuits to run.

        Returns:
            The answer, as one of those three methods returns it.
        """

    @torch.compiler.disable
    def probabilities(
        self,
        ansatz: Callable[..., Any],
        x: Tensor | tuple[Any, ...] | None = None,
        wires: Sequence[int] | None = None,
        *,
        n_wires: int | None = None,
        diff_method: str = "auto",
    ) -> Tensor:
        """Run one circuit for each row of ``x``, and return the probabilities of its outcomes.

        Args:
            ansatz: The circuit, as a ``tq.QuantumModule`` or a function that ``CircuitLayer`` would
                take.
            x: If ``ansatz`` takes inputs after the quantum device, this is its input or a tuple of
                its inputs. Otherwise it holds rows ``[..., C]``, which are amplitude-encoded as by
                ``amplitude_encode`` before the ansatz is applied. Without ``x``, one circuit starts
                with all qubits at 0.
            wires: The wires to measure, by default all. The first is an outcome's most significant
                bit.
            n_wires: The number of qubits. The default is the number that the ansatz states, or else
                as many as the ansatz and ``x`` need.
            diff_method: How gradients are computed, with the same choices as in ``CircuitLayer``.

        Returns:
            The probability of each outcome ``[..., 2**len(wires)]``, or its observed frequency if
            the backend has shots. It is differentiable in ``x`` and in the ansatz's parameters.

        >>> from qgnn.backends import Simulator
        >>> from qgnn.circuits import RingAnsatz
        >>> backend = Simulator(shots=100)
        >>> backend.probabilities(RingAnsatz(3), torch.rand(5, 8), wires=[0]).shape, backend.usage
        (torch.Size([5, 2]), Usage(circuits=5, shots=500))
        >>> backend.probabilities(lambda qdev, x: qdev.ry(0, params=x[:, 0]), torch.zeros(1, 1))
        tensor([[1., 0.]])
        """
        check_optional_count("n_wires", n_wires)
        self._check_diff_method(diff_method)
        request, finish = probabilities_request(ansatz, x, wires, n_wires)
        return finish(self._run_request(replace(request, diff_method=diff_method)))

    def summary(self, since: Usage | None = None) -> str:
        """Return a few sentences on how results are computed, their shots, and any ``notes``.

        Args:
            since: An earlier value of ``usage``. Only the circuits and shots after it are counted.
        """
        since = since or Usage()
        spent = self.usage - since
        cost = f": {spent.shots:,} shots of {spent.circuits:,} circuit(s)" if spent.shots else ""
        if spent.shots and (self.shots is None or self._usage_at_last_change.shots > since.shots):
            cost += ", counting those with other settings"
        return " ".join([f"Computed {self._summary_clause(self.shots)}{cost}.", *self.notes])

    # What the built-in methods call. None of them looks at a backend's settings. The private names
    # are long, so that a subclass's own helpers do not replace them by accident.

    def _run_request(self, request: Request) -> Tensor:
        """Return the answer ``[rows, K]``, differentiable in the request's angles and inputs."""
        request = self._with_backend_settings(request)
        if not self._is_simulated(request):
            return self._run_with_shifts([request], elementary=True)[0]
        request = simulation.planned(request, self._shortcut_conditions)
        if _takes_shifts(request.diff_method, request.shots):
            (answer,) = self._run_with_shifts([request], elementary=bool(request.noisy_gates))
        else:
            answer = self._measure_request(request)
            if request.shots and answer.requires_grad:
                self._add_note(
                    f"Gradients with respect to {request.name}'s angles are exact, and take no "
                    "shots."
                )
            if request.noisy_gates and request.branches is None:
                # Noisy amplitude encoding is no smooth function of the state, so this is measured.
                rule = input_rule(request, self._spsa_signs)
                (answer,) = with_rules([answer], [[rule]], self._measure_requests)
        return answer

    def _run_requests(self, requests: Sequence[Request]) -> list[Tensor]:
        """Answer requests that are all needed for one result, so a device can take them at once."""
        if any(map(self._is_simulated, requests)):
            return [self._run_request(request) for request in requests]
        return self._run_with_shifts([*map(self._with_backend_settings, requests)], elementary=True)

    def _spsa_signs(self, request: Request, values: Tensor) -> Tensor:
        """Return SPSA's random directions ``[directions, *values.shape]``, of entries ±1."""
        seed = self._seed_for_circuits(self._with_backend_settings(request).stream, values)
        shape, generator = (
            (self.spsa_directions, *values.shape),
            torch.Generator().manual_seed(seed),
        )
        return (2 * torch.randint(2, shape, generator=generator) - 1).to(values)

    def _single_shot_source(self, request: Request, random: np.random.Generator) -> Sampler:
        """Return a sampler of single shots of one circuit. An exact backend uses ``random``."""
        request = self._with_backend_settings(request)
        if self.shots is not None and not self._is_simulated(request):

            def measured(shots: int) -> np.ndarray:
                return shots_with(self._measure_request(replace(request, shots=shots))[0], shots)

            return measured
        with torch.no_grad():
            if self._is_simulated(request):
                answer = simulation.probabilities(request, self._shortcut_conditions)
            else:
                answer = self._checked_execute(request)
        draw = drawing_from(answer[0], apart_in_each_process(random) if self.shots else random)

        def drawn(shots: int) -> np.ndarray:
            self._count_shortcut(1, shots)
            return draw(shots)

        return drawn

    def _require_budget_for(self, work: Callable[[], Any], what: str, processes: int = 1) -> bool:
        """Refuse ``work`` at once if a budget would cut it short. Return whether there is one."""
        return False

    def _without_spending(self, work: Callable[[], Choice]) -> Choice:
        """Return the result of ``work``. A backend whose shots may cost money simulates it."""
        return work()

    def _choose_route(
        self, offer: Choice, otherwise: Choice, needs: Needs, diff_method: str | None = None
    ) -> Choice:
        """Return ``offer`` if this backend grants what it ``needs``.

        An offer that comes with a ``diff_method`` is differentiated by autograd, and so is declined
        if that method means shifted circuits here.
        """
        shifts = diff_method is not None and _takes_shifts(diff_method, self.shots)
        return offer if needs in self._granted_needs and not shifts else otherwise

    def _require_needs(self, needs: Needs, refusal: str) -> None:
        if needs not in self._granted_needs:
            raise ValueError(refusal)

    @property
    def _shortcut_conditions(self) -> Simulation:
        """The conditions for shortcuts, and for what is always simulated, such as ``state()``."""
        return Simulation("fused", IDEAL, self.shots is not None, self._add_note, self._warn_once)

    @property
    def _draws_unseeded(self) -> bool:
        return self.shots is not None and self.seed is None

    def _shots_per_estimate(self, request: Request) -> int | None:
        """Return the number of shots from which each entry of the answer is estimated."""
        return self._with_backend_settings(request).total_shots

    def _count_shortcut(self, circuits: int, shots: int = 0) -> None:
        """Count ``circuits`` that a shortcut replaced. An exact backend counts no shots."""
        self._add_usage(circuits, 0 if self.shots is None else circuits * shots)

    def _count_request(self, request: Request) -> None:
        request = self._with_backend_settings(request)
        circuits = request.n_circuits * (request.repeats if request.shots else 1)
        self._add_usage(circuits, circuits * (request.shots or 0))

    def _add_note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def _check_diff_method(self, diff_method: str) -> None:
        check_choice("diff_method", diff_method, ("auto", "backprop", "adjoint", *MEASURED_METHODS))

    # The steps behind those calls, which Simulator and QiskitBackend override in part.

    @property
    def _widest_circuit(self) -> int | None:
        return self.max_wires

    def _suits_whole_graph(self, n_nodes: int, edges: np.ndarray, layers: int) -> bool:
        """Whether a circuit with gates on these edges is best sent whole, however wide it is."""
        return False

    @property
    def _granted_needs(self) -> Needs:
        grants = Needs.FREE | Needs.EXACT if self.shots is None else Needs.FREE
        return grants | _SHORTCUTS if self.takes_shortcuts else grants

    def _summary_clause(self, shots: int | None) -> str:
        values = "exact values" if shots is None else f"{shots:,} shots per circuit"
        bypass = " or by the modules' shortcuts" * self.takes_shortcuts
        return f"on {type(self).__name__}{bypass}, with {values}"

    def _with_backend_settings(self, request: Request) -> Request:
        """Add this backend's shots and random stream, unless the request already has them."""
        shots = request.shots or self.shots
        stream = self._shot_stream if request.stream.seed is None else request.stream
        if shots == request.shots and stream is request.stream:
            return request
        return replace(request, shots=shots, stream=stream)

    def _received_request(self, request: Request) -> Request:
        """Complete a request that another backend may have passed on to ``execute``."""
        if request.receivers is not None:
            request.receivers.append(self)
        if request.shots is None and self.shots is not None:
            self._warn_once(
                "passed on",
                lambda: (
                    f"The request asks for exact values, but {self!r} takes {self.shots:,} shots. "
                    "Set the same shots on the backend that passes the request on, so that its "
                    "usage, summary and error bars are right."
                ),
            )
        return self._with_backend_settings(request)

    def _seed_for_circuits(self, stream: RandomStream, angles: Tensor) -> int:
        return stream.sampler_seed(angles)

    def _is_simulated(self, request: Request) -> bool:
        """Whether qgnn's simulation answers, which autograd can follow."""
        return self.takes_shortcuts and request.shortcut is not None

    def _run_with_shifts(self, requests: Sequence[Request], elementary: bool) -> list[Tensor]:
        """Return answers whose gradients the backward pass measures with further circuits."""
        refuse_transforms()
        self._vet_requests(requests)
        # No circuit prepares a branch, so nothing could be shifted to give its gradient.
        has_branches = any(request.branches is not None for request in requests)
        fixed = map(Request.with_fixed_angles, requests) if has_branches else requests
        with torch.set_grad_enabled(has_branches and torch.is_grad_enabled()):
            answers = list(self._measure_requests(fixed))
        rules = [
            [
                input_rule(request, self._spsa_signs) if request.branches is None else None,
                angle_rule(request, self._spsa_signs, elementary),
            ]
            for request in requests
        ]
        answers = with_rules(answers, rules, self._measure_requests)
        unusable = {r.diff_method for r in requests} & {"backprop", "adjoint"}
        if unusable and any(answer.requires_grad for answer in answers):
            self._warn_once(
                method := min(unusable),
                lambda: (
                    f"diff_method={method!r} needs the Simulator, so gradients on "
                    f"{type(self).__name__} come from parameter shift."
                ),
            )
        return answers

    def _vet_requests(self, requests: Sequence[Request]) -> None:
        """Refuse now what would otherwise fail only after shots have been spent on it."""

    def _measure_requests(self, requests: Iterable[Request]) -> Iterator[Tensor]:
        """Answer requests that do not depend on one another."""
        return map(self._measure_request, requests)

    def _measure_request(self, request: Request) -> Tensor:
        """Return the answer from the simulation or ``execute``, and count the circuits."""
        if not request.n_rows:
            empty = request.placed(torch.zeros(0, len(request.bases.outcomes)))
            return empty if request.inputs is None else empty + request.inputs.sum().real
        self._require_room_for_answer(request)
        if self._is_simulated(request):
            answer = self._simulate_request(request)
        else:
            answer = self._checked_execute(request)
        self._count_executed(request)
        return answer

    def _require_room_for_answer(self, request: Request) -> None:
        what = f"Measuring {request.n_rows:,} circuit(s) of {request.name}"
        require_memory(48 * request.n_rows * len(request.bases.outcomes), what, request.remedy)

    def _count_executed(self, request: Request) -> None:
        self._count_request(request)

    def _simulate_request(self, request: Request) -> Tensor:
        return simulation.answer(request, self._shortcut_conditions)

    @torch.no_grad()
    def _checked_execute(self, request: Request) -> Tensor:
        """Call ``execute``, and check both what it is given and what it returns."""
        refuse_transforms()
        self._check_width_of(request)
        name, shape = type(self).__name__, (request.n_rows, len(request.bases.outcomes))
        receivers: list[Backend] = []
        answer = self.execute(replace(request, receivers=receivers))
        for receiver in receivers:
            if receiver is not self:
                self._note_passing_on(receiver)
        if not isinstance(answer, Tensor | np.ndarray) or answer.shape != shape:
            raise TypeError(
                f"{name}.execute returned a {type(answer).__name__} that is not the request's "
                "answer. Return request.from_probabilities(...) or request.from_counts(...)."
            )
        answer = torch.as_tensor(answer).detach()
        check_finite(f"The answer of {name}.execute", answer)
        return request.placed(answer)

    def _check_width_of(self, request: Request) -> None:
        what = f"The circuit of {request.name} has {request.n_wires} qubits"
        if self.max_wires is not None and request.n_wires > self.max_wires:
            name = type(self).__name__
            raise ValueError(f"{what}, and {name} takes {self.max_wires}. {request.remedy}.")
        if (
            not isinstance(request.bases, ShotAverages)
            and len(request.measured) > _MOST_MEASURED_WIRES
        ):
            raise ValueError(
                f"{what}, and this backend measures at most {_MOST_MEASURED_WIRES}. "
                f"{request.remedy}."
            )

    def _note_passing_on(self, receiver: "Backend") -> None:
        how = receiver._summary_clause(self.shots or receiver.shots)
        passed_on = f"It passed circuits to another backend, where they were computed {how}."
        for sentence in (passed_on, *receiver.notes):
            self._add_note(sentence)

    def _billed(self) -> Bill:
        return Bill(self.usage.circuits, self.usage.shots)

    def _resume_from(self, spent: Bill) -> None:
        """Resume from a checkpoint, which recorded that this much had been ``spent``."""
        self.usage = max(self.usage, Usage(*map(round, spent[:2])), key=astuple)

    def _add_usage(self, circuits: int, shots: int) -> None:
        self.usage = Usage(self.usage.circuits + circuits, self.usage.shots + shots)

    def _warn_once(self, key: Hashable, sentence: Callable[[], str | None]) -> None:
        if key not in self._warned_keys:
            self._warned_keys.add(key)
            if (text := sentence()) and text not in self.notes:
                self._add_note(text)
                warn(text)


def _differ(new: Any, old: Any) -> bool:
    # A subclass's noise may be of any kind, such as an array.
    return (new == old) is not True


def _takes_shifts(diff_method: str, shots: int | None) -> bool:
    return diff_method in MEASURED_METHODS or (diff_method == "auto" and shots is not None)
