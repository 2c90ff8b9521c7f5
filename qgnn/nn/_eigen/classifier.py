"""The quantum node classifier of Thabet and Hullo."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Self

import numpy as np
import torch
import torchquantum as tq
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._support.checks import check_count, check_range
from qgnn.backends import Backend, Request
from qgnn.backends import _rehearsal as rehearsal
from qgnn.backends._bases import Standard
from qgnn.backends._shortcuts import Shortcut
from qgnn.circuits._amplitudes import pad_to, qubits_for
from qgnn.circuits._ansatz import GeneralAnsatz, resolve_ansatz
from qgnn.circuits._program import Program, Stage
from qgnn.circuits._resources import Resources
from qgnn.circuits._tree import load
from qgnn.costs import CostOptions, CostReport
from qgnn.nn._eigen.cost import classifier_cost
from qgnn.nn._eigen.embedding import EmbeddingSolver
from qgnn.nn._eigen.trial_states import SharedStates
from qgnn.nn._method import QuantumMethod, setting
from qgnn.sim._circuit import Circuit, controlled
from qgnn.sim._engine import run, simulate
from qgnn.sim._outcomes import conditional, nonnegative
from qgnn.sim._trace import describe, wires_of


class QuantumClassifier(QuantumMethod):
    """Classifies nodes by a circuit on the ancillas of an embedding state Σ|i⟩|vᵢ⟩.

    Finding node j leaves the ancillas in that node's coordinates. The ansatz acts on them, and
    their first ⌈log₂ num_classes⌉ qubits give the class. Calling the module returns
    ``[N, num_classes]`` probabilities, which are differentiable in the embedding's angles too.

    The amplitudes that the ancillas start in train with the ansatz, as ``log_weights``. They fade
    the coordinates that say nothing of the class, which the ansatz would otherwise overfit. The
    ``"thabet-hullo"`` embedding sets those amplitudes itself, so it takes no weights or reference.

    Args:
        embedding: A :class:`VariationalEigenmap` or :class:`VQLLE`.
        num_classes: Two or more. Outcomes beyond the last class are discarded.
        layers: Rounds of CNOTs and general rotations, or blocks of a named ansatz.
        ansatz: In place of the paper's circuit: ``"ring"``, ``"multiplexed"`` or a module.
        reference: The first weight of the trivial vector, put back as one more coordinate. Without
            it, a measurement cannot tell a node from one at the opposite coordinates.
        engine: Short for a ``backend`` that is a ``Simulator`` of it.
        backend: What runs the whole circuit, by default one that the embedding was given. Its shots
            are shared by all nodes, and a node that none finds gets the uniform distribution.
        diff_method: As in :class:`CircuitLayer`.

    >>> import networkx as nx
    >>> from qgnn.nn import VariationalEigenmap
    >>> eigenmap = VariationalEigenmap(nx.barbell_graph(3, 0), 1).fit()
    >>> QuantumClassifier(eigenmap, 2).fit([0, 0, 0, 1, 1, 1], [0, 5]).predict()
    tensor([0, 0, 0, 1, 1, 1])
    """

    engine = setting("engine", strict=True)
    takes_data = False
    reference: float
    _fixed = ("layers", "reference")

    @torch.inference_mode(False)
    def __init__(
        self,
        embedding: EmbeddingSolver,
        num_classes: int = 2,
        layers: int = 8,
        *,
        ansatz: str | tq.QuantumModule | None = None,
        reference: float = 1.0,
        engine: str = "fused",
        backend: Backend | None = None,
        diff_method: str = "auto",
    ) -> None:
        super().__init__()
        if not isinstance(embedding, EmbeddingSolver):
            raise TypeError(
                f"embedding is a {type(embedding).__name__}; pass the VariationalEigenmap itself, "
                "whose state the classifier acts on."
            )
        check_count("num_classes", num_classes, 2)
        check_range("reference", reference)
        self._attach(backend, engine=engine)
        self.backend = embedding._given_backend if backend is None else backend
        self.backend._check_diff_method(diff_method)
        self.embedding, self.num_classes, self.diff_method = embedding, num_classes, diff_method
        weighted = not embedding._is_joint
        self._fix(reference=reference if weighted and len(embedding._problem.known) else 0.0)
        weights = [1.0] * embedding.ansatz.count + [self.reference] * bool(self.reference)
        self.log_weights = torch.nn.Parameter(torch.tensor(weights).log(), requires_grad=weighted)
        needed = qubits_for(max(len(weights), num_classes))
        self.num_qubits = max(needed, wires_of(ansatz) or 0)
        if ansatz is None:
            self.ansatz = GeneralAnsatz(self.num_qubits, layers)
        else:
            self.ansatz = resolve_ansatz(ansatz, self.num_qubits, layers)

    def forward(self) -> Tensor:
        return self._classify().to(self.embedding._like.dtype)

    def loss(self, y: ArrayLike | Tensor, nodes: ArrayLike | Tensor | None = None) -> Tensor:
        """Return the cross-entropy of labels ``y`` ``[N]`` on ``nodes``, a mask or indices."""
        labelled = self._labelled(y, nodes)
        return _cross_entropy(self._classify(), *labelled)

    @torch.inference_mode(False)
    def fit(
        self,
        y: ArrayLike | Tensor,
        train_nodes: ArrayLike | Tensor | None = None,
        val_nodes: ArrayLike | Tensor | None = None,
        *,
        steps: int = 150,
        lr: float = 0.05,
    ) -> Self:
        """Train the classifier's angles and weights by Adam, and leave the embedding as it is.

        With ``val_nodes``, the step of lowest loss on them is kept.
        """
        check_count("steps", steps)
        training = self._labelled(y, train_nodes)
        held_out = None if val_nodes is None else self._labelled(y, val_nodes)
        coordinates = cache(lambda: self._coordinates().detach())
        trained = self._classifier_parameters()
        optimizer, lowest, best = torch.optim.Adam(trained, lr=lr), np.inf, None

        @torch.enable_grad()
        def differentiate() -> None:
            _cross_entropy(self._classify(coordinates), *training).backward()

        for _ in rehearsal.steps(steps):
            optimizer.zero_grad()
            self.backend._require_budget_for(differentiate, "A step")
            differentiate()
            optimizer.step()
            if held_out is not None:
                with torch.no_grad():
                    loss = _cross_entropy(self._classify(coordinates), *held_out).item()
                if loss < lowest:
                    lowest, best = loss, [parameter.detach().clone() for parameter in trained]
        for parameter, value in zip(trained, best or (), strict=False):
            parameter.detach().copy_(value)
        return self

    @torch.no_grad()
    def predict(self) -> Tensor:
        """Return each node's most likely class."""
        return self().argmax(-1)

    def to_qiskit(self, decompose: bool = False, work_qubits: bool = False) -> QuantumCircuit:
        """Return the embedding's circuit followed by the classifier's on its ``"ancilla"``."""
        return self._program().with_work(work_qubits).to_qiskit(decompose)

    def resources(self, work_qubits: bool = False) -> Resources:
        """Count the circuit of :meth:`to_qiskit`."""
        return self._program().with_work(work_qubits).resources()

    def cost(self, data: None, options: CostOptions) -> CostReport:
        """Return the cost of one prediction for all nodes, for ``estimate``."""
        n_weights = self.embedding.ansatz.count * self.num_classes
        return classifier_cost(self._program(), self.embedding._problem.size, n_weights, options)

    def _classifier_parameters(self) -> list[torch.nn.Parameter]:
        return [self.log_weights, *self.ansatz.parameters()]

    def _weights(self) -> Tensor:
        return (self.log_weights - self.log_weights.detach().max()).exp()

    def _coordinates(self) -> Tensor:
        state = self.embedding.state()
        if self.reference:
            trivial = self.embedding._problem.known.to(state)
            state = torch.cat([state, trivial / len(state) ** 0.5])
        return state.T

    def _classify(self, fixed: Callable[[], Tensor] | None = None) -> Tensor:
        """Run the circuit. With the embedding's ``fixed`` coordinates, it takes no gradient."""
        program, kept = self._program(fixed is None), qubits_for(self.num_classes)
        read, size = [*program.wires("node"), *range(kept)], self.embedding._problem.size

        def shortcut(*_: object) -> Tensor:
            # Finding a node leaves its coordinates, so the ansatz runs on those alone.
            weights = self._weights() / self._weights().square().mean().sqrt()
            weights = weights * (self.embedding.ansatz.count / len(weights)) ** 0.5
            inputs = pad_to((fixed or self._coordinates)() * weights, 2**self.num_qubits)
            final = simulate(self.ansatz, inputs).view(size * 2**kept, -1)
            return pad_to(final.T, 2 ** len(read))[None]

        bases = Standard(len(read), size << kept)
        self.backend._check_diff_method(self.diff_method)
        request = Request("the classifier", program, read, bases, shortcut=Shortcut(shortcut))
        probabilities = self.backend._run_request(replace(request, diff_method=self.diff_method))
        return conditional(nonnegative(probabilities.view(size, -1)[:, : self.num_classes]))

    def _labelled(
        self, y: ArrayLike | Tensor, nodes: ArrayLike | Tensor | None
    ) -> tuple[Tensor | slice, Tensor]:
        labels, size = (
            torch.as_tensor(y, device=self.log_weights.device),
            self.embedding._problem.size,
        )
        if labels.shape != (size,) or labels.is_floating_point():
            raise ValueError(
                f"y is {labels.dtype} of shape {list(labels.shape)}; pass one integer label for "
                f"each of the {size} nodes, any value where it is unknown."
            )
        picked = slice(None) if nodes is None else torch.as_tensor(nodes, device=labels.device)
        if (
            not len(labels := labels[picked].long())
            or labels.min() < 0
            or labels.max() >= self.num_classes
        ):
            raise ValueError(
                f"The chosen nodes have the labels {labels.unique().tolist()}. Choose some whose "
                f"labels run from 0 to {self.num_classes - 1}."
            )
        return picked, labels

    def _program(self, trains_embedding: bool = False) -> Program:
        embedded = self.embedding._program(self.num_qubits, self._weights())

        def stages() -> Iterator[Stage]:
            *weights, (label, vectors) = embedded.stages()
            yield from weights
            if self.reference:
                with torch.set_grad_enabled(trains_embedding and torch.is_grad_enabled()):
                    trivial = self._trivial_vector(embedded.n_wires)
                yield "TRIVIAL", trivial
            yield label, vectors if trains_embedding else vectors.detach()
            ansatz = describe(self.ansatz, self.num_qubits)
            yield "CLASSIFY", ansatz.on(range(self.num_qubits), embedded.n_wires)

        return Program(embedded.registers, stages)

    def _trivial_vector(self, n_wires: int) -> Circuit:
        """Prepare, on the spare ancilla value, what the embedding's gates make into that vector."""
        trial, known = self.embedding.ansatz, self.embedding._problem.known
        ancillas, nodes = tuple(range(self.num_qubits)), range(self.num_qubits, n_wires)
        state = torch.zeros(2**self.num_qubits, 2 ** len(nodes), dtype=known.dtype)
        state[trial.count] = pad_to(known[0], 2 ** len(nodes))
        selected = trial.selected(range(trial.count), self.num_qubits)
        # Only a shared ansatz has angles that act on the spare value.
        selected = selected if isinstance(trial, SharedStates) else selected.detach()
        before = run(selected.inverse(), state.view(1, -1)).reshape(state.shape)[trial.count]
        return controlled(load(before).on(nodes, n_wires), ancillas, trial.count)


def _cross_entropy(probabilities: Tensor, nodes: Tensor | slice, labels: Tensor) -> Tensor:
    return torch.nn.functional.nll_loss(probabilities[nodes].clamp(min=1e-12).log(), labels)
