"""PyG loaders whose training steps do not depend on the number of processes.

Each step's batch is chosen first, and then divided among the processes. Every item carries a
``loss_weight``, so that DDP's mean of the processes' gradients equals the mean over that batch.
A process that would get too few items repeats one at weight zero, so nothing is counted twice.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch.utils.data import DistributedSampler
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader


class _Shards(DistributedSampler):
    def __init__(
        self, samples: Sequence[int], batch_size: int, processes: int, rank: int, seed: int | None
    ) -> None:
        super().__init__(range(len(samples)), processes, rank, seed is not None, seed or 0)  # type: ignore[arg-type]
        self._samples, self._batch_size = np.array(samples), batch_size

    def __iter__(self) -> Iterator[tuple[int, float]]:
        order = np.flatnonzero(self._samples)
        if self.shuffle:
            order = np.random.RandomState([self.seed, self.epoch]).permutation(order)
        for first in range(0, len(order), self._batch_size):
            batch = order[first : first + self._batch_size].tolist()
            weight = self.num_replicas / float(self._samples[batch].sum())
            items = [(index, weight) for index in batch]
            items += [(batch[0], 0.0)] * (-len(batch) % self.num_replicas)
            yield from items[self.rank :: self.num_replicas]

    def __len__(self) -> int:
        return sum(1 for _ in self)


class _Weighted(torch.utils.data.Dataset):
    def __init__(self, item: Callable[[int], Data], samples: Sequence[int]) -> None:
        self._item, self._labelled = item, np.flatnonzero(samples).tolist()

    def __len__(self) -> int:
        return len(self._labelled)

    def __getitem__(self, key: tuple[int, float] | int) -> Data:
        if not isinstance(key, tuple):
            # Lightning's overfit_batches brings a sampler of its own.
            return self._item(self._labelled[key])
        graph = copy.copy(self._item(key[0]))
        graph.loss_weight = torch.tensor([key[1]], dtype=torch.float64)
        return graph


def process_count(module: LightningDataModule) -> int:
    return module.trainer.world_size if module.trainer else 1


def sharded_loader(
    module: LightningDataModule,
    item: Callable[[int], Data],
    samples: Sequence[int],
    batch_size: int,
    shuffle_seed: int | None = None,
) -> DataLoader:
    """``samples`` says how many labelled samples each item holds; those with none are skipped."""
    processes, rank = process_count(module), module.trainer.global_rank if module.trainer else 0
    # A separate generator keeps the loader from advancing the random stream that dropout uses.
    return DataLoader(
        _Weighted(item, samples),
        batch_size=math.ceil(batch_size / processes),
        sampler=_Shards(samples, batch_size, processes, rank, shuffle_seed),
        generator=torch.Generator(),
    )


def whole_loader(graphs: list[Data], batch_size: int) -> DataLoader:
    """Give every process all ``graphs`` in order. Lightning does not replace this sampler."""
    sampler: DistributedSampler = DistributedSampler(graphs, 1, 0, shuffle=False)  # type: ignore[arg-type]
    return DataLoader(graphs, batch_size=batch_size, sampler=sampler, generator=torch.Generator())


def single_loader(graph: Data) -> DataLoader:
    loader = whole_loader([graph], 1)
    loader.collate_fn = only
    return loader


def only(graphs: list[Any]) -> Data:
    """Return the one graph of a batch, since collating would copy all of it in every epoch."""
    return copy.copy(graphs[0])
