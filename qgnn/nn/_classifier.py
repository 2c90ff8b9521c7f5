"""The quantum node classifier of Thabet and Hullo."""

from collections.abc import Iterator
from typing import Self

import numpy as np
import torch
import torchquantum as tq
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._checks import check_count, check_range
from qgnn.circuits._amplitudes import pad_to, prepare, qubits_for
from qgnn.circuits._ansatz import GeneralAnsatz, resolve_ansatz
from qgnn.circuits._program import Program, Stage
from qgnn.circuits._resources import Resources
from qgnn.nn._variational.embedding import EmbeddingSolver
from qgnn.sim._circuit import Circuit, controlled
from qgnn.sim._engine import run, simulate
from qgnn.sim._outcomes import Outcomes, conditional
from qgnn.sim._trace import describe


class QuantumClassifier(torch.nn.Module):
    """Classifies nodes by a circuit on the ancillas of an embedding state Σ|i⟩|vᵢ⟩.

    Finding node j leaves the ancillas in that node's coordinates. The ansatz acts on them, and
    their first ⌈log₂ num_classes⌉ qubits give the class. Calling the module returns
    ``[N, num_classes]`` probabilities, which are differentiable in the embedding's angles too.

    The amplitudes that the ancillas start in train with the ansatz, as ``log_weights``. They fade
    the coordinates that say nothing of the class, which the ansatz would otherwise overfit.

    Args:
        embedding: A :class:`VariationalEigenmap` or :class:`VQLLE`.
        num_classes: Two or more. Outcomes beyond the last class are discarded.
        layers: Rounds of CNOTs and general rotations, or blocks of a named ansatz.
        ansatz: In place of the paper's circuit: ``"ring"``, ``"multiplexed"`` or a module.
        reference: The first weight of the trivial vector, put back as one more coordinate. Without
            it, a measurement cannot tell a node from one at the opposite coordinates.
        engine: ``"fused"``, or ``"torchquantum"`` for one gate at a time.

    >>> import networkx as nx
    >>> from qgnn.nn import VariationalEigenmap
    >>> eigenmap = VariationalEigenmap(nx.barbell_graph(3, 0), 1).fit()
    >>> QuantumClassifier(eigenmap, 2).fit([0, 0, 0, 1, 1, 1], [0, 5]).predict()
    tensor([0, 0, 0, 1, 1, 1])
    """

    def __init__(
        self,
        embedding: EmbeddingSolver,
        num_classes: int = 2,
        layers: int = 8,
        *,
        ansatz: str | tq.QuantumModule | None = None,
        reference: float = 1.0,
        engine: str = "fused",
    ) -> None:
        super().__init__()
        if not isinstance(embedding, EmbeddingSolver):
            raise TypeError(
                f"embedding is a {type(embedding).__name__}; pass the VariationalEigenmap itself, "
                "whose state the classifier acts on."
            )
        check_count("num_classes", num_classes, 2)
        check_range("reference", reference)
        self.embedding, self.num_classes, self.engine = embedding, num_classes, engine
        self.reference = reference if len(embedding._cost.known) else 0.0
        weights = [1.0] * embedding.ansatz.count + [self.reference] * bool(self.reference)
        self.log_weights = torch.nn.Parameter(torch.tensor(weights).log())
        needed = qubits_for(max(len(weights), num_classes))
        self.num_qubits = max(needed, getattr(ansatz, "n_wires", None) or 0)
        if ansatz is None:
            self.ansatz = GeneralAnsatz(self.num_qubits, layers)
        else:
            self.ansatz = resolve_ansatz(ansatz, self.num_qubits, layers)

    def forward(self) -> Tensor:
        return self._classify(self._coordinates()).to(self.embedding._like.dtype)

    def loss(self, y: ArrayLike | Tensor, nodes: ArrayLike | Tensor | None = None) -> Tensor:
        """Return the cross-entropy of labels ``y`` ``[N]`` on ``nodes``, a mask or indices."""
        coordinates, labels = self._labelled(self._coordinates(), y, nodes)
        return _cross_entropy(self._classify(coordinates), labels)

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
        coordinates = self._coordinates().detach()
        inputs, labels = self._labelled(coordinates, y, train_nodes)
        if val_nodes is not None:
            held_out, truth = self._labelled(coordinates, y, val_nodes)
        own = self._own_parameters()
        optimizer, lowest, best = torch.optim.Adam(own, lr=lr), np.inf, None
        for _ in range(steps):
            optimizer.zero_grad()
            with torch.enable_grad():
                _cross_entropy(self._classify(inputs), labels).backward()
            optimizer.step()
            if val_nodes is not None:
                loss = _cross_entropy(self._classify(held_out), truth).item()
                if loss < lowest:
                    lowest, best = loss, [parameter.detach().clone() for parameter in own]
        for parameter, value in zip(own, best or (), strict=False):
            parameter.detach().copy_(value)
        return self

    @torch.no_grad()
    def predict(self) -> Tensor:
        """Return each node's most likely class."""
        return self().argmax(-1)

    def to_qiskit(self, decompose: bool = False) -> QuantumCircuit:
        """Return the embedding's circuit followed by the classifier's on its ``"ancilla"``."""
        return self._program().to_qiskit(decompose)

    def resources(self) -> Resources:
        """Count the circuit of :meth:`to_qiskit`."""
        return self._program().resources()

    def _own_parameters(self) -> list[torch.nn.Parameter]:
        return [self.log_weights, *self.ansatz.parameters()]

    def _weights(self) -> Tensor:
        return (self.log_weights - self.log_weights.detach().max()).exp()

    def _coordinates(self) -> Tensor:
        state = self.embedding.state()
        if self.reference:
            trivial = self.embedding._cost.known[:, : state.shape[1]].to(state)
            state = torch.cat([state, trivial / len(state) ** 0.5])
        return state.T

    def _classify(self, coordinates: Tensor) -> Tensor:
        outcomes = Outcomes(self.num_qubits, qubits_for(self.num_classes), postselect=False)
        states = pad_to(coordinates * self._weights(), 2**self.num_qubits)
        chances = outcomes.given_node(simulate(self.ansatz, states, self.engine))
        return conditional(chances[:, : self.num_classes])

    def _labelled(
        self, coordinates: Tensor, y: ArrayLike | Tensor, nodes: ArrayLike | Tensor | None
    ) -> tuple[Tensor, Tensor]:
        labels = torch.as_tensor(y, device=coordinates.device)
        if labels.shape != coordinates.shape[:1] or labels.is_floating_point():
            raise ValueError(
                f"y is {labels.dtype} of shape {list(labels.shape)}; pass one integer label for "
                f"each of the {len(coordinates)} nodes, any value where it is unknown."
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
        return coordinates[picked], labels

    @torch.no_grad()
    def _program(self) -> Program:
        embedded = self.embedding._program(self.num_qubits, self._weights().numpy(force=True))
        ansatz = describe(self.ansatz, self.num_qubits).detach()

        def stages() -> Iterator[Stage]:
            weights, vectors = embedded.stages()
            yield weights
            if self.reference:
                yield "TRIVIAL", self._trivial_vector(embedded.n_wires)
            yield vectors
            yield "CLASSIFY", ansatz.on(range(self.num_qubits), embedded.n_wires)

        return Program(embedded.registers, stages)

    def _trivial_vector(self, n_wires: int) -> Circuit:
        """Prepare, on the spare ancilla value, what the embedding's gates turn into that vector."""
        trial, known = self.embedding.ansatz, self.embedding._cost.known
        ancillas, nodes = tuple(range(self.num_qubits)), range(self.num_qubits, n_wires)
        state = torch.zeros(2**self.num_qubits, 2 ** len(nodes), dtype=known.dtype)
        state[trial.count] = pad_to(known[0], 2 ** len(nodes))
        selected = trial.selected(range(trial.count), self.num_qubits).detach()
        before = run(selected.inverse(), state.view(1, -1)).view(state.shape)[trial.count]
        return controlled(prepare(before.numpy(), nodes, n_wires), ancillas, trial.count)


def _cross_entropy(probabilities: Tensor, labels: Tensor) -> Tensor:
    return torch.nn.functional.nll_loss(probabilities.clamp(min=1e-12).log(), labels)
