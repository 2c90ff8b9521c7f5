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
from qgnn.backends._bases import ComputationalBasis
from qgnn.backends._plan import check_diff_method
from qgnn.backends._running import run_request
from qgnn.backends._shortcuts import Shortcut
from qgnn.backends._spending import require_budget_for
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
from qgnn.sim._description.circuit import Circuit, controlled
from qgnn.sim._engines.outcomes import conditional, nonnegative
from qgnn.sim._engines.simulate import simulate
from qgnn.sim._engines.states import run
from qgnn.sim._tracing.trace import describe, wires_of


class QuantumClassifier(QuantumMethod):
    """Classifies the nodes of a graph with a circuit that acts on their quantum embedding.

    The embedding is the state ``Σᵢ |i⟩|vᵢ⟩``, on an ancilla register and a node register. If the
    node register is measured and gives node j, the ancillas are left with that node's coordinates
    ``vᵢ[j]`` as their amplitudes. A trained ansatz acts on the ancillas, and measuring the first
    ⌈log₂ num_classes⌉ of them gives the class. The method is Thabet and Hullo's.

    The initial amplitudes of the ancillas are trained together with the ansatz. They suppress
    coordinates that say nothing about the class, to which the ansatz would otherwise overfit. An
    embedding with ``ansatz="thabet-hullo"`` sets those amplitudes itself, so ``log_weights`` and
    ``reference`` are not used with it.

    Args:
        embedding: A :class:`VariationalEigenmap` or :class:`VQLLE`, usually already fitted.
        num_classes: The number of classes, at least 2. Outcomes beyond the last class are
            discarded.
        layers: The depth of the ansatz. In the paper's circuit, a layer is a round of CNOTs and a
            general rotation of each qubit. In a named ``ansatz``, it is a block.
        ansatz: ``"ring"``, ``"multiplexed"`` or a ``tq.QuantumModule``. None takes the paper's
            circuit.
        reference: The initial weight of one more coordinate, which holds the trivial eigenvector
            that the embedding left out. With 0 there is no such coordinate, and a measurement
            cannot tell a node at x from a node at -x.
        engine: Shorthand for ``backend=Simulator(engine)``.
        backend: The backend that runs the whole circuit. By default it is the backend that
            ``embedding`` was given, if any. All nodes share its shots, and a node that no shot
            finds gets equal probabilities for all classes.
        diff_method: How gradients are computed, as in :class:`CircuitLayer`.

    Attributes:
        log_weights: The logarithms of the ancillas' initial amplitudes, before normalisation.
        num_qubits: The number of ancillas.

    >>> import networkx as nx
    >>> from qgnn.nn import VariationalEigenmap
    >>> eigenmap = VariationalEigenmap(nx.barbell_graph(3, 0), 1).fit()
    >>> QuantumClassifier(eigenmap, 2).fit([0, 0, 0, 1, 1, 1], train_nodes=[0, 5]).predict()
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
                f"embedding is a {type(embedding).__name__}, but the classifier acts on a quantum "
                "state. Pass the VariationalEigenmap itself, or the VQLLE, and not its output."
            )
        embedding._require_one_state()
        check_count("num_classes", num_classes, 2)
        check_range("reference", reference)
        self._attach(backend, engine=engine)
        self.backend = embedding._given_backend if backend is None else backend
        check_diff_method(self.backend, diff_method)
        self.embedding, self.num_classes, self.diff_method = embedding, num_classes, diff_method
        weighted = not embedding._is_joint
        self._fix(reference=reference if weighted and len(embedding._problem.known) else 0.0)
        weights = [1.0] * embedding.ansatz.count + ([self.reference] if self.reference else [])
        self.log_weights = torch.nn.Parameter(torch.tensor(weights).log(), requires_grad=weighted)
        needed = qubits_for(max(len(weights), num_classes))
        self.num_qubits = max(needed, wires_of(ansatz) or 0)
        if ansatz is None:
            self.ansatz = GeneralAnsatz(self.num_qubits, layers)
        else:
            self.ansatz = resolve_ansatz(ansatz, self.num_qubits, layers)

    def forward(self) -> Tensor:
        """Return each node's class probabilities ``[N, num_classes]``.

        They are differentiable with respect to the embedding's angles as well as the classifier's.
        """
        return self._classify().to(self.embedding._like.dtype)

    def loss(self, y: ArrayLike | Tensor, nodes: ArrayLike | Tensor | None = None) -> Tensor:
        """Return the mean cross-entropy between the predicted probabilities and the labels.

        Args:
            y: Integer labels ``[N]``. Those outside ``nodes`` may have any value.
            nodes: A mask or the indices of the nodes to average over. None takes all nodes.
        """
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
        """Train the classifier's angles and weights with Adam, and return the classifier.

        The embedding is not changed.

        Args:
            y: Integer labels ``[N]``. Only those of the training and validation nodes are used.
            train_nodes: A mask or the indices of the training nodes. None takes all nodes.
            val_nodes: A mask or the indices of the validation nodes. If given, the classifier keeps
                the parameters of the step with the lowest validation loss.
            steps: The number of gradient steps.
            lr: Adam's learning rate.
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
            require_budget_for(self.backend, differentiate, "A step")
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
        """Return each node's most probable class ``[N]``."""
        return self().argmax(-1)

    def to_qiskit(self, decompose: bool = False, work_qubits: bool = False) -> QuantumCircuit:
        """Return the embedding's circuit, followed by the classifier's ansatz on the ancillas.

        The registers are ``"ancilla"`` and ``"node"``.

        Args:
            decompose: Replace every gate on three or more qubits by CNOTs and one-qubit gates.
            work_qubits: Use extra qubits where they lower the number of gates.
        """
        return self._program().with_work(work_qubits).to_qiskit(decompose)

    def resources(self, work_qubits: bool = False) -> Resources:
        """Return the qubits, gates and depth of the circuit that :meth:`to_qiskit` gives."""
        return self._program().with_work(work_qubits).resources()

    def cost(self, data: None, options: CostOptions) -> CostReport:
        """Return the cost of one prediction for all nodes. ``qgnn.costs.estimate`` calls this."""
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
        """Return the class probabilities.

        ``fixed`` returns the embedding's coordinates. If it is given, no gradient reaches them.
        """
        program, class_qubits = self._program(fixed is None), qubits_for(self.num_classes)
        measured = [*program.wires("node"), *range(class_qubits)]
        size = self.embedding._problem.size

        def shortcut(*_: object) -> Tensor:
            # Measuring a node leaves its coordinates on the ancillas, so only those are simulated.
            weights = self._weights() / self._weights().square().mean().sqrt()
            weights = weights * (self.embedding.ansatz.count / len(weights)) ** 0.5
            inputs = pad_to((fixed or self._coordinates)() * weights, 2**self.num_qubits)
            final = simulate(self.ansatz, inputs).view(size * 2**class_qubits, -1)
            return pad_to(final.T, 2 ** len(measured))[None]

        bases = ComputationalBasis(len(measured), size << class_qubits)
        check_diff_method(self.backend, self.diff_method)
        request = Request("the classifier", program, measured, bases, shortcut=Shortcut(shortcut))
        request = replace(request, diff_method=self.diff_method, device=self.log_weights.device)
        probabilities = run_request(self.backend, request)
        return conditional(nonnegative(probabilities.view(size, -1)[:, : self.num_classes]))

    def _labelled(
        self, y: ArrayLike | Tensor, nodes: ArrayLike | Tensor | None
    ) -> tuple[Tensor | slice, Tensor]:
        labels = torch.as_tensor(y, device=self.log_weights.device)
        size = self.embedding._problem.size
        if labels.shape != (size,) or labels.is_floating_point():
            raise ValueError(
                f"y is {labels.dtype} of shape {list(labels.shape)}; pass one integer label for "
                f"each of the {size} nodes. An unlabelled node may have any value."
            )
        picked = slice(None) if nodes is None else torch.as_tensor(nodes, device=labels.device)
        labels = labels[picked].long()
        if not len(labels) or labels.min() < 0 or labels.max() >= self.num_classes:
            raise ValueError(
                f"The chosen nodes have the labels {labels.unique().tolist()}. Choose one or more "
                f"nodes with labels from 0 to {self.num_classes - 1}, or raise num_classes."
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
        """Return gates that put the trivial eigenvector on the first unused value of the ancillas.

        The embedding's gates come later and may act there too, so their inverse is applied here.
        """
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
