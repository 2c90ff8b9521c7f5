"""Train any graph network to predict missing links, or the classes or numbers of edges."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch_geometric.data import Data

from qgnn._support.checks import check_choice, check_count
from qgnn._support.messages import Message
from qgnn.backends._holders import evaluating
from qgnn.data import LinkDataModule
from qgnn.data._labelled_module import LabelledDataModule
from qgnn.data._read.pairs import Pairs
from qgnn.data._targets import CLASSES, EDGE, VALUES
from qgnn.training._columns import pair_columns
from qgnn.training._contract import pairs_of
from qgnn.training._decoders import InnerProduct, PairMLP
from qgnn.training._scores import precision_scores
from qgnn.training._suggestions import best_new_links
from qgnn.training._supervised import SupervisedTask

# How many pairs a decoder gets at once, and how many a matrix product does.
_PAIRS_PER_CALL, _PAIRS_PER_PRODUCT = 2**16, 2**22


class LinkPredictor(SupervisedTask):
    """Trains any graph network to predict missing links, or a class or numbers for each edge.

    The network embeds the nodes, and a decoder turns the embeddings of a pair into its outputs. The
    data decides what is predicted. It is a :class:`~qgnn.data.LinkDataModule`, or any loader whose
    batches have ``edge_label_index`` and ``edge_label``, as from PyG's ``RandomLinkSplit``.

    For links and for two classes the task logs ``{val,test}_{auc,ap,hits@k}``: the ROC AUC, the
    average precision, and the fraction of positive pairs that score above the k-th best negative
    one. Other classes and numbers are scored as they are for nodes. ``trainer.predict`` returns the
    pairs ``[2, P]`` with their predictions, and :meth:`predict_links` returns a table.

    Args:
        network: A module that maps ``(x, edge_index)`` to embeddings ``[N, D]`` of any width. The
            data's ``edge_weight`` and ``edge_attr`` are passed too if its ``forward`` has arguments
            of those names.
        lr: The learning rate.
        weight_decay: The L2 penalty on classical weights. Circuit angles get none.
        angle_lr: The learning rate of circuit angles, or a list with one rate for each ansatz. The
            default is ``lr``.
        decoder: ``"dot"`` is the inner product with a trained scale and bias, and ``"mlp"`` is a
            perceptron with 64 hidden units. Both are classical, and heed the order of a pair only
            in a directed graph. ``"auto"`` is the first for links, and the second for a target.
            You can also pass a module that maps two embeddings ``[P, D]`` to ``[P, outputs]``.
        hits: The k of each Hits@k. One that exceeds the number of negative pairs is not logged.
        filter_lr: The learning rate of a graph filter's trainable coefficients, ``powers``. The
            default is ``lr``.
        schedule: ``"constant"``, or ``"cosine"`` to lower all rates to zero by the last epoch.

    >>> from qgnn.nn import QGCN
    >>> from qgnn.training import Trainer
    >>> data = LinkDataModule("karate")
    >>> model = LinkPredictor(QGCN(data.num_features, 15, 8))
    >>> trainer = Trainer(max_epochs=2, logger=False)
    >>> trainer.fit(model, data)
    >>> sorted(trainer.test(model, data, verbose=False)[0])
    ['test_acc', 'test_ap', 'test_auc', 'test_hits@1', 'test_loss']
    >>> model.predict_links(data, top=3).shape
    (102, 3)
    """

    _of = EDGE
    _task = None

    def __init__(
        self,
        network: torch.nn.Module,
        lr: float = 0.01,
        weight_decay: float = 0.0,
        angle_lr: float | list[float] | None = None,
        *,
        decoder: str | torch.nn.Module = "auto",
        hits: Sequence[int] = (1, 20, 100),
        filter_lr: float | None = None,
        schedule: str = "constant",
    ) -> None:
        super().__init__(network, lr, weight_decay, angle_lr, filter_lr, schedule)
        modules = ["network"] if isinstance(decoder, str) else ["network", "decoder"]
        self.save_hyperparameters(logger=False, ignore=modules)
        for k in hits:
            check_count("Each k of hits", k)
        self.hits = list(hits)
        self._decoder_name = decoder if isinstance(decoder, str) else None
        self._decoder_form: tuple[str, int, bool] | None = None
        if isinstance(decoder, str):
            check_choice("decoder", decoder, ("auto", "dot", "mlp"))
            self._build_decoder({})
        else:
            self.decoder = decoder

    def forward(self, data: Data) -> Tensor:
        """Return logits, or numbers in the targets' units, for the pairs ``edge_label_index``."""
        pairs, embeddings = pairs_of(data), self._network_outputs(data)
        outputs = [
            self._decoded(embeddings.index_select(0, sources), embeddings.index_select(0, targets))
            for sources, targets in pairs.split(_PAIRS_PER_CALL, 1)
        ]
        return self._in_units(torch.cat(outputs))

    def predict_step(self, batch: Data) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        """Return the pairs ``[2, P]``, and their probabilities or numbers ``[P, outputs]``."""
        if "known_edge_index" not in batch:
            return pairs_of(batch), super().predict_step(batch)
        pairs, logits = best_new_links(
            getattr(self.decoder, "of_all_pairs", self._of_all_pairs),
            self._network_outputs(batch),
            batch.known_edge_index,
            batch.get("bipartite"),
            batch.top,
            _PAIRS_PER_PRODUCT if isinstance(self.decoder, InnerProduct) else _PAIRS_PER_CALL,
        )
        return pairs, self._predicted(logits, batch)

    def predict_links(
        self, data: LinkDataModule, pairs: Pairs | None = None, top: int | None = None
    ) -> pd.DataFrame:
        """Return the table that ``qgnn predict`` writes, under the graph's own node names.

        Args:
            data: The graph.
            pairs: The pairs to score: a file or a data frame with two columns of node names, or a
                list of such pairs. A model of the edges' targets scores every edge by default.
            top: How many new links to list for each node, from best to worst, if a model of links
                gets no ``pairs``. The default is the DataModule's, or else 10.
        """
        self._check_data(data)
        data._follow(self._task, self._record)
        if pairs is None and top is None:
            pairs, top = data.pairs, data.top
        batch = data._query(pairs, top).to(self.device)
        with torch.no_grad(), evaluating(self):
            found, values = self.predict_step(batch)
        return pd.DataFrame(pair_columns(self, data, found, values.numpy(force=True)))

    def setup(self, stage: str) -> None:
        if isinstance(self._data, LabelledDataModule):
            self._check_data(self._data)
        super().setup(stage)

    def _check_data(self, data: Any) -> None:
        if not isinstance(data, LinkDataModule):
            raise TypeError(
                f"A LinkPredictor needs pairs of nodes, which a {type(data).__name__} does not "
                "serve. Use qgnn.data.LinkDataModule."
            )

    def _first_loader(self, stage: str) -> Any:
        return self._training_loader() if stage == "fit" else super()._first_loader(stage)

    @property
    def _optimised(self) -> torch.nn.Module:
        return torch.nn.ModuleList([self.network, self.decoder])

    @property
    def _weights_need_record(self) -> bool:
        """The record gives the decoder's form."""
        return "kind" in self._record

    def _build_for_record(self) -> None:
        is_untrained = "kind" not in self._record and isinstance(self._data, LinkDataModule)
        if self._decoder_name is not None:
            self._build_decoder(self._data._described() if is_untrained else self._record)

    def _build_decoder(self, record: dict[str, Any]) -> None:
        """Build the decoder that these targets need, unless the model has it already."""
        outputs, kind = record.get("outputs", 1), record.get("kind")
        outputs = 1 if kind == CLASSES and outputs <= 2 else outputs
        is_one_logit = outputs == 1 and kind != VALUES
        name = self._decoder_name
        if name == "auto":
            name = "dot" if record.get("missing_links", is_one_logit) else "mlp"
        if name == "dot" and outputs > 1:
            raise ValueError(
                f"An inner product is one number, and these targets need {outputs}. "
                + Message("Pass `decoder='mlp'`.")
            )
        # A user's loader does not say whether its pairs are ordered.
        directed = record.get("directed", name == "mlp")
        if (form := (str(name), outputs, directed)) != self._decoder_form:
            decoder = InnerProduct(directed) if name == "dot" else PairMLP(outputs, directed)
            like = next(self.network.parameters(), torch.empty(0))
            self.decoder = decoder.to(like.device, like.dtype).train(self.training)
            self._decoder_form = form

    def _decoded(self, sources: Tensor, targets: Tensor) -> Tensor:
        outputs = self.decoder(sources, targets)
        if not isinstance(outputs, Tensor) or outputs.shape[:1] != sources.shape[:1]:
            raise ValueError("The decoder must return one tensor, with a row for each pair.")
        return outputs[:, None] if outputs.dim() == 1 else outputs

    def _of_all_pairs(self, sources: Tensor, targets: Tensor) -> Tensor:
        logits = self._decoded(
            sources.repeat_interleave(len(targets), 0), targets.repeat(len(sources), 1)
        )
        return logits.reshape(len(sources), len(targets))

    def _samples(self, batch: Data, stage: str) -> tuple[Tensor, None]:
        pairs = pairs_of(batch)
        return torch.arange(pairs.shape[1], device=pairs.device), None

    def _ranking_scores(
        self, outputs: Tensor, y: Tensor, names: list[str], stage: str
    ) -> dict[str, float]:
        precisions = precision_scores(outputs, y, names, self.hits)
        return super()._ranking_scores(outputs, y, names, stage) | precisions
