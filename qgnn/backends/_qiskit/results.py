"""Read the counts in Qiskit's two kinds of result, and refuse one that is not of its job."""

import re
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qgnn.backends._jobs.counts import Counts

# A circuit, and a row of its parameters' values for each time that it is to run.
Pub = tuple[QuantumCircuit, np.ndarray]
_OUR_NAME = re.compile(r"qgnn-[0-9a-f]+-\d+")


def circuit_names(tag: str, count: int) -> list[str]:
    """Return names by which a result shows its job, and the order of its circuits."""
    return [f"{tag}-{number}" for number in range(count)]


def backend_counts(result: Any, pubs: Sequence[Pub], tag: str) -> list[Counts]:
    """Read the ``Result`` of a job that had one bound circuit for each row."""
    order = iter(_experiment_order(result, tag, sum(len(values) for _, values in pubs)))
    return [
        Counts.of_tables(
            [_table(result, number, circuit.num_clbits) for number in islice(order, len(values))],
            circuit.num_clbits,
        )
        for circuit, values in pubs
    ]


def sampler_counts(result: Any, pubs: Sequence[Pub], were_bound: bool = False) -> list[Counts]:
    """Read a sampler's result. Each row that was sent without parameters has its own entry."""
    sizes = [len(rows) if were_bound or not circuit.parameters else 1 for circuit, rows in pubs]
    if len(entries := list(result)) != sum(sizes):
        raise ValueError(f"it has {len(entries):,} entries for {sum(sizes):,} pub(s)")
    remaining, found = iter(entries), []
    for (circuit, _), size in zip(pubs, sizes, strict=True):
        parts = [_counts_of_pub(entry, circuit) for entry in islice(remaining, size)]
        if size > 1 and any(part.rows.any() for part in parts):
            raise ValueError("it has several rows for a circuit without parameters")
        found.append(Counts.joined(list(enumerate(parts))))
    return found


def _counts_of_pub(entry: Any, circuit: QuantumCircuit) -> Counts:
    bits = entry.data[circuit.cregs[0].name]
    if bits.num_bits != circuit.num_clbits:
        raise ValueError(f"it has {bits.num_bits} bit(s), where {circuit.num_clbits} were measured")
    return Counts.of_shots(bits.array.reshape(-1, *bits.array.shape[-2:]))


def _experiment_order(result: Any, tag: str, count: int) -> list[int]:
    """Return each circuit's place in the result. Some providers drop or replace the names."""
    experiments = getattr(result, "results", None)
    if experiments is None:
        return list(range(count))
    if len(experiments) != count:
        raise ValueError(f"it has {len(experiments):,} experiment(s) for {count:,} circuit(s)")
    if not all(getattr(experiment, "success", True) for experiment in experiments):
        raise ValueError("some of its experiments have failed")
    names = [_name_of(experiment) for experiment in experiments]
    if not all(map(_OUR_NAME.fullmatch, names)):
        return list(range(count))
    places, wanted = {name: place for place, name in enumerate(names)}, circuit_names(tag, count)
    if places.keys() != set(wanted):
        raise ValueError("its experiments are not those of this job")
    return [places[name] for name in wanted]


def _name_of(experiment: Any) -> str:
    header = getattr(experiment, "header", None)
    return str(header.get("name") if isinstance(header, dict) else getattr(header, "name", None))


def _table(result: Any, number: int, n_bits: int) -> dict[int, int]:
    # Qiskit cuts an outcome to the width in the header, so the raw ones are checked.
    raw = getattr(result.results[number].data, "counts", None) if hasattr(result, "results") else ()
    if any(int(key, 16) >> n_bits for key in map(str, raw or ()) if key.startswith("0x")):
        raise ValueError(f"some outcomes are not of the {n_bits} bit(s) that were measured")
    table: dict[int, int] = {}
    for bits, count in result.get_counts(number).items():
        table[int(bits, 2)] = table.get(int(bits, 2), 0) + count
    return table
