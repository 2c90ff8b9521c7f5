"""Hill climbing on Tr(ρXXᵀ), the chance of finding the node register in the clusters' span.

Column c of X is the ``amplitudes`` of cluster c's nodes at unit length. Moving one node changes two
terms of the trace, so the climber updates those and does not start over. It is classical, and works
on the entries of ρ that the backend gave.
"""

import numpy as np

_MOST_SWEEPS = 300
_LEAST_GAIN = 1e-12


class Landscape:
    def __init__(
        self, rho: np.ndarray, amplitudes: np.ndarray, random: np.random.Generator
    ) -> None:
        self.kernel, self.masses = rho, amplitudes**2
        self.kernel *= amplitudes
        self.kernel *= amplitudes[:, None]
        self.diagonal = self.kernel.diagonal().copy()
        self.random = random

    def best(self, n_clusters: int, restarts: int, start: str) -> "Partition":
        draw = self._spread_start if start == "k-means++" else self._random_start
        climbed = (Partition(self, draw(n_clusters)).climb() for _ in range(restarts))
        return max(climbed, key=lambda found: found.objective)

    def _distances(self, node: int) -> np.ndarray:
        """Return the squared distances from ``node``, as ρ sees them."""
        own = self.diagonal / self.masses**2
        return (own + own[node] - 2 * self.kernel[node] / (self.masses * self.masses[node])).clip(0)

    def _random_start(self, n_clusters: int) -> np.ndarray:
        """Deal the nodes evenly, in a random order."""
        return self.random.permutation(len(self.masses)) % n_clusters

    def _spread_start(self, n_clusters: int) -> np.ndarray:
        """Draw seeds far apart, as k-means++ does, and give each node to the nearest."""
        size = len(self.masses)
        seeds = [int(self.random.integers(size))]
        nearest, labels = self._distances(seeds[0]), np.zeros(size, dtype=np.int64)
        for label in range(1, n_clusters):
            odds = self.masses * nearest + 1e-300
            odds[seeds] = 0
            drawn = self.random.choice(size, 2 + int(np.log(n_clusters)), p=odds / odds.sum())
            options = [self._distances(node) for node in drawn]
            pick = int(np.argmin([self.masses @ np.minimum(nearest, own) for own in options]))
            seeds.append(int(drawn[pick]))
            labels[options[pick] < nearest] = label
            nearest = np.minimum(nearest, options[pick])
        labels[seeds] = range(n_clusters)
        return labels


class Partition:
    def __init__(self, landscape: Landscape, labels: np.ndarray) -> None:
        self._land, self.labels = landscape, labels
        members = (labels == np.arange(labels.max() + 1)[:, None]).astype(float)
        self._links = members @ landscape.kernel
        self._inner, self._masses = (self._links * members).sum(1), members @ landscape.masses
        self._sizes = np.bincount(labels)
        self.history = [self.objective]

    @property
    def objective(self) -> float:
        return float((self._inner / self._masses).sum())

    def climb(self) -> "Partition":
        land = self._land
        for _ in range(_MOST_SWEEPS):
            promising = np.flatnonzero(self._gains(np.arange(len(self.labels))).max(0) > 0)
            moves = 0
            for node in land.random.permutation(promising):
                gains = self._gains(np.array([node]))[:, 0]
                if gains.max() > 0:
                    self._move(node, int(gains.argmax()))
                    moves += 1
            if not moves:
                break
            self.history.append(self.objective)
        return self

    def distances(self) -> np.ndarray:
        """Return each node's squared distance ``[N, k]`` from each centre, as ρ sees it."""
        masses, totals = self._land.masses, self._masses[:, None]
        across = 2 * self._links / (masses * totals)
        return (self._land.diagonal / masses**2 - across + self._inner[:, None] / totals**2).T

    def _gains(self, nodes: np.ndarray) -> np.ndarray:
        """Return ``[k, nodes]`` what a move to each cluster adds."""
        land, homes = self._land, self.labels[nodes]
        own, masses = land.diagonal[nodes], land.masses[nodes]
        terms, movable = self._inner / self._masses, self._sizes[homes] > 1
        left = self._inner[homes] - 2 * self._links[homes, nodes] + own
        left = left / np.where(movable, self._masses[homes] - masses, 1) - terms[homes]
        joined = self._inner[:, None] + 2 * self._links[:, nodes] + own
        gains = left + joined / (self._masses[:, None] + masses) - terms[:, None]
        gains[homes, np.arange(len(nodes))] = 0
        return gains * movable - _LEAST_GAIN

    def _move(self, node: int, target: int) -> None:
        land = self._land
        for cluster, sign in ((self.labels[node], -1), (target, 1)):
            self._inner[cluster] += 2 * sign * self._links[cluster, node] + land.diagonal[node]
            self._links[cluster] += sign * land.kernel[node]
            self._masses[cluster] += sign * land.masses[node]
            self._sizes[cluster] += sign
        self.labels[node] = target
