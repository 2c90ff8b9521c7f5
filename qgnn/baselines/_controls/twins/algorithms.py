"""The twins of the quantum algorithms that compute features: their classical originals."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from qgnn._support.messages import plural
from qgnn.baselines._controls.counts import trained_count
from qgnn.baselines._controls.twins.sizing import perceptron
from qgnn.baselines._controls.twins.survey import Site
from qgnn.baselines._spectral import spectrum
from qgnn.operators._graphs import undirected_edges
from qgnn.training import EmbeddingClassifier
from qgnn.training._nodes import NodeTask


class WalkTwin(Module):
    """The covariance of the occupations of k independent random walkers, from a random start.

    With the transition matrix P = exp(-tL) of the Laplacian L, it is k·(I - P²)/N.
    """

    description = "a classical random walk with the same particles and times on the same graph"
    times: Tensor

    def __init__(self, site: Site, count: int) -> None:
        super().__init__()
        self.particles, times = site.layer.particles, site.layer.times
        (self.register_parameter if count else self.register_buffer)("times", times)

    def forward(self, graph: Any) -> Tensor:
        size, edges, weights = undirected_edges(graph)
        times = self.times.double()
        upper = times.new_zeros(size, size).index_put(tuple(edges), weights.to(times))
        laplacian = torch.diag((upper + upper.T).sum(1)) - upper - upper.T
        squared = torch.matrix_exp(-2 * times.abs()[:, None, None] * laplacian)
        return (self.particles / size * (torch.eye(size).to(times) - squared)).permute(1, 2, 0)


class _EmbeddingTwin(Module):
    vectors: Tensor

    def __init__(self, classifier: Any, count: int) -> None:
        super().__init__()
        problem, width = classifier.embedding._problem, classifier.embedding.ansatz.count
        vectors = spectrum(problem.lowest.matrix, len(problem.known) + width)[1][:, -width:]
        # An eigenvector has length 1, and a perceptron expects entries of about that size.
        self.register_buffer("vectors", torch.tensor(vectors.real * problem.size**0.5))
        self.network = perceptron(width, classifier.num_classes, count)

    def forward(self) -> Tensor:
        return self.network(self.vectors).softmax(-1)


def embedding_twin(model: EmbeddingClassifier) -> str:
    """Classify the exact eigenvectors. The task then trains as any other for nodes does."""
    classifier: Any = model.network
    n_embedding = trained_count(classifier.embedding)
    count = trained_count(classifier) - n_embedding
    model.network = _EmbeddingTwin(classifier, count).to(classifier.log_weights)
    for name in ("on_train_start", "training_step", "configure_optimizers"):
        setattr(model, name, partial(getattr(NodeTask, name), model))
    return (
        f"The variational embedding, with its {n_embedding:,} angles, was replaced by the exact "
        "eigenvectors from a classical eigensolver, and the quantum classifier by a perceptron "
        f"with one hidden layer. The classical replacement has "
        f"{plural(trained_count(model.network), 'trained parameter')} in place of {count:,}."
    )
