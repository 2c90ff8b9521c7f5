"""The public base class of backends."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from qgnn._support.checks import check_optional_count
from qgnn._support.messages import join
from qgnn.backends._contract import Contract
from qgnn.backends._plan import check_diff_method
from qgnn.backends._probabilities import probabilities_request
from qgnn.backends._running import run_request
from qgnn.backends._usage import Usage


class Backend(Contract):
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
        takes_observables: Whether circuits that end in expectation values arrive with their
            ``observables``, for ``request.from_expectations``. Otherwise each is rotated into the
            computational basis, once for each measurement setting.
        prefers_whole_graphs: Whether a circuit on a graph of up to ``max_wires`` nodes is sent
            whole, even where its light cones would be cheaper on a state vector.
        takes_shortcuts: Whether a module may skip :meth:`execute`, and compute the same result by a
            faster, noiseless simulation of its own. A class that defines ``execute`` or
            ``execute_many`` does not inherit this setting, and must set it itself.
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

    def __init__(self, shots: int | None = None, seed: int | None = None) -> None:
        self.shots = self.shots if shots is None else shots
        self.seed = self.seed if seed is None else seed

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shots={self.shots})"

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
        check_diff_method(self, diff_method)
        request, finish = probabilities_request(ansatz, x, wires, n_wires)
        return finish(run_request(self, replace(request, diff_method=diff_method)))

    def summary(self, since: Usage | None = None) -> str:
        """Return a few sentences on how results are computed: the shots, engines and ``notes``.

        Args:
            since: An earlier value of ``usage``. Only the circuits and shots after it are counted.
        """
        since, history = since or Usage(), self._run_history
        spent, shots = self.usage - since, history.stated_shots or self.shots
        computed = f"Computed {self._summary_clause(shots)}"
        if spent.shots:
            computed += f": {spent.shots:,} shots of {spent.circuits:,} circuit(s)"
            if shots is None or history.usage_at_last_change.shots > since.shots:
                computed += ", counting those with other settings"
        sentences = [f"{computed}."]
        earlier = history.usage_at_last_change - since
        if earlier.circuits > 0 and not spent.shots:
            sentences.append(f"{earlier.circuits:,} earlier circuit(s) ran with other settings.")
        if engines := [name for name in history.engines_since(since) if name not in computed]:
            sentences.append(f"Engine{'s' if engines[1:] else ''}: {', '.join(engines)}.")
        return join(" ", sentences + self.notes)
