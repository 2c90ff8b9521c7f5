"""What a batch must hold and a network must return. Every supervised step is checked here.

A batch is a PyG ``Data``. Its *rows* are its nodes, its graphs, or the pairs of nodes in its
``edge_label_index``, by the task. The model returns one finite row of outputs for each. ``y``, or
``edge_label`` for pairs, has one row of targets for each:

- a class is a whole number from 0, with one output for each class;
- binary labels are 0, 1 or NaN for a missing value, with one output for each label;
- numbers are finite, or NaN for a missing value, with one output for each target.

All graphs and pairs are scored. Nodes are scored if the stage's mask picks them and, in a batch of
sampled neighbours, they are its seed nodes.
"""

from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.utils import index_to_mask

from qgnn._support.messages import Message
from qgnn.data._link_graph import checked_pairs
from qgnn.data._targets import CLASSES, EDGE, FLAGS, are_flags, not_classes


def graph_count(batch: Data) -> int:
    if batch.batch is None:
        return 1
    return getattr(batch, "num_graphs", None) or int(batch.batch.max()) + 1


def pairs_of(batch: Data) -> Tensor:
    return checked_pairs(batch, "edge_label_index")


def row_count(batch: Data, of: str) -> int:
    if of == EDGE:
        return pairs_of(batch).shape[1]
    return graph_count(batch) if of == "Graph" else batch.num_nodes


def targets_key(of: str) -> str:
    return "edge_label" if of == EDGE else "y"


def seed_count(batch: Data) -> int | None:
    """PyG's samplers put the seed nodes first, and count them in ``batch_size``."""
    return int(batch["batch_size"]) if "batch_size" in batch else None


def scored_nodes(batch: Data, stage: str) -> Tensor:
    mask, seeds = batch.get(f"{stage}_mask"), seed_count(batch)
    if mask is None and seeds is None:
        raise ValueError(f"The batch has no {stage}_mask. Add one that selects the nodes to score.")
    if mask is not None and mask.dtype != torch.bool and mask.dim() == 1:
        # PyG lets a list of nodes stand for a mask.
        mask = index_to_mask(mask, batch.num_nodes)
    if mask is not None and mask.shape != (batch.num_nodes,):
        raise ValueError(
            f"{stage}_mask has the shape {list(mask.shape)}. Give it one entry for each of the "
            f"{batch.num_nodes:,} nodes."
        )
    if seeds is None:
        return mask
    is_seed = torch.arange(batch.num_nodes, device=batch.y.device) < seeds
    return is_seed if mask is None else is_seed & mask


def checked_outputs(outputs: Any, batch: Data, per_graph: bool) -> Tensor:
    """Return ``[rows, outputs]``. A network with one output may leave out that dimension."""
    if not isinstance(outputs, Tensor) or outputs.dim() > 2 or not outputs.is_floating_point():
        is_tensor = isinstance(outputs, Tensor)
        kind = f"{outputs.dtype} {list(outputs.shape)}" if is_tensor else type(outputs).__name__
        raise TypeError(
            f"The network returned {kind}. Have it return one floating-point tensor of shape "
            "[rows, outputs]."
        )
    nodes, graphs = batch.num_nodes, graph_count(batch)
    wanted = graphs if per_graph else nodes
    if outputs.dim() < 2:
        outputs = outputs.view(1, -1) if wanted == 1 else outputs.view(-1, 1)
    if len(outputs) == wanted:
        return outputs
    remedy = f"It must return one for each {'graph' if per_graph else 'node'}"
    if per_graph and len(outputs) == nodes:
        remedy = Message("It does not pool, so pass `pooling='sum'`, 'mean' or 'max'")
    elif per_graph and nodes and len(outputs) == int(batch.batch.max()) + 1:
        remedy = "The last graph has no nodes. Leave it out, or let forward take num_graphs"
    elif not per_graph and len(outputs) == graphs:
        remedy = Message("If it pools by itself, use a task for graphs with `pooling=None`")
    raise ValueError(
        f"The network returned {len(outputs):,} row(s) for {graphs:,} graph(s) with {nodes:,} "
        "nodes. " + remedy + "."
    )


def rows_of_targets(batch: Data, count: int, of: str) -> Tensor:
    """Return the targets as ``[count, T]``. PyG concatenates the graphs' vectors into one."""
    y = batch.get(key := targets_key(of))
    if not isinstance(y, Tensor):
        raise ValueError(f"The batch has no targets. Give each {of.lower()} a tensor {key}.")
    is_joined = of == "Graph" and y.dim() <= 1 and y.numel() % count == 0
    if not y.numel() or not (is_joined or y.shape[:1] == (count,)):
        raise ValueError(
            f"{key} has the shape {list(y.shape)}, and there are {count:,} {of.lower()}s. Give "
            "each one row of targets."
        )
    return y.reshape(count, -1)


def checked_targets(y: Tensor, kind: str, width: int, stage: str, of: str) -> Tensor:
    """Return classes as integers ``[rows]``, and other targets as they are."""
    if kind != CLASSES:
        if y.shape[1] != width:
            raise ValueError(
                f"There are {y.shape[1]} target(s), but the network has {width} outputs. Give the "
                "network one output for each target."
            )
        if y.isinf().any():
            raise ValueError(f"A {stage} target is infinite. Write NaN where one is unknown.")
        if kind == FLAGS and not are_flags(y):
            raise not_classes(y.cpu().double(), of)
        return y
    if y.is_floating_point() and (y.nan_to_num() % 1).any():
        raise not_classes(y, of)
    known = y[~y.isnan()]
    if y.shape[1] > 1 or (len(known) and (known.min() < 0 or known.max() >= width)):
        raise ValueError(
            f"The {stage} labels range from {int(known.min())} to {int(known.max())}, but the "
            f"network has {width} outputs. Number the classes from 0, and give the network one "
            "output for each."
        )
    return y[:, 0].nan_to_num(-1).long()
