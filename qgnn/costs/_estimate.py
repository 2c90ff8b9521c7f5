"""Ask a method for the cost of its job."""

from typing import Any

import torch
from torch.utils.data import DataLoader

from qgnn._support.attached import warn_of_other_devices
from qgnn.backends._holders import holders
from qgnn.costs._encoding import encoding_cost
from qgnn.costs._forward import forward_cost
from qgnn.costs._report import CostOptions, CostReport
from qgnn.operators import BlockEncoding


def estimate(
    method: Any,
    data: Any = None,
    *,
    precision: float = 0.01,
    work_qubits: bool = True,
    steps: int = 100,
) -> CostReport:
    """Count the gates and shots of a whole job, without building its circuits.

    Nothing is sent to the method's backend. The notes of the report say what the job is, such as
    one forward pass or a whole fit.

    Args:
        method: A module of ``qgnn.nn``, the result of its ``run``, a ``BlockEncoding``, or your own
            module. If the module has no ``cost`` method, the circuits of one call are counted.
        data: What the module is called with: a graph (a PyG ``Data`` brings its features too),
            points, or a tuple of inputs. Leave it out for a method that was built with its data.
        precision: The standard error that the shots must reach. The notes of the report name the
            quantity that has this error.
        work_qubits: Whether to count the cheaper circuits that use extra (work) qubits.
        steps: The number of gradient steps, if the job is a variational fit.

    Returns:
        A :class:`CostReport`, which prints as a table.

    >>> import networkx as nx
    >>> from qgnn.nn import QGCLConv
    >>> report = estimate(QGCLConv(3, 2), nx.karate_club_graph())
    >>> [stage.name for stage in report.stages]
    ['ENCODE x', 'ADJACENCY', 'ANSATZ']
    """
    options, name = CostOptions(precision, work_qubits, steps), type(method).__name__
    # A DataModule is known by its method, since costs do not import Lightning.
    if isinstance(data, DataLoader) or hasattr(data, "train_dataloader"):
        raise TypeError(
            f"data is a {type(data).__name__}, but a cost is for one call. Pass one graph or one "
            "batch, such as next(iter(loader)) or next(iter(datamodule.train_dataloader()))."
        )
    is_encoding = isinstance(method, BlockEncoding)
    if isinstance(method, torch.nn.Module):
        warn_of_other_devices(method)
    holds_circuits = isinstance(method, torch.nn.Module) and holders(method)
    if not (is_encoding or has_cost(method) or holds_circuits):
        raise TypeError(
            f"A {name} has no circuits to count. Pass a module of qgnn.nn, a model that contains "
            "one, or a block encoding. Or derive your own module from qgnn.nn.QuantumMethod."
        )
    # None means that the module does not say, so it may be called with or without data.
    takes_data = not is_encoding and getattr(method, "takes_data", has_cost(method) or None)
    if takes_data is not None and takes_data == (data is None):
        remedy = "Pass its graph or points as data" if takes_data else "Leave data out"
        raise ValueError(f"A {name} holds {'no' if takes_data else 'its own'} data. {remedy}.")
    with torch.no_grad():
        if is_encoding:
            return encoding_cost(method, options)
        if has_cost(method):
            return method.cost(data, options)
        return forward_cost(method, data, options)


def has_cost(method: Any) -> bool:
    cost = getattr(method, "cost", None)
    # A network may have a loss module named `cost`, which is not this method.
    return callable(cost) and not isinstance(cost, torch.nn.Module)
