"""Hill climbing on Tr(ρXXᵀ), the probability that the node register is in the clusters' span.

Column c of X holds the ``amplitudes`` a of cluster c's nodes, normalised. With ρ = F·Fᵀ,

    Tr(ρXXᵀ) = Σ_c ‖Σ_{j in c} a_j·F_j‖² / Σ_{j in c} a_j².

Moving one node changes two terms, so only those are updated. The climb is classical: it is weighted
k-means on the points F_j/a_j, with the masses a_j².
"""

import numpy as np
import scipy.sparse as sp

_MOST_SWEEPS = 300
_LEAST_GAIN = 1e-12
# Smaller amplitudes would have squares that double precision cannot hold.
_LEAST_AMPLITUDE = 1e-140
_FAINT_MASS = 1e-6


class Landscape:
    def __init__(
        self, factor: np.ndarray, amplitudes: np.ndarray, random: np.random.Generator
    ) -> None:
        # X is real, so only ρ's real part counts.
        factor = np.hstack([factor.real, factor.imag]) if np.iscomplexobj(factor) else factor
        factor = np.linalg.qr(factor.T).R.T if factor.shape[1] > len(factor) else factor
        amplitudes = (amplitudes / amplitudes.max()).clip(_LEAST_AMPLITUDE)
        self.points = np.ascontiguousarray(factor / amplitudes[:, None], dtype=float)
        self.masses, self.squares = amplitudes**2, np.einsum("nr,nr->n", self.points, self.points)
        self.random = random

    def best(self, n_clusters: int, restarts: int, start: str) -> "Partition":
        draw = self._spread_start if start == "k-means++" else self._random_start
        climbed = (Partition(self, draw(n_clusters)).climb() for _ in range(restarts))
        return max(climbed, key=lambda found: found.objective)

    def faint_nodes(self) -> np.ndarray:
        """Return the mask of nodes whose degree is too small for ρ to show their cluster."""
        probabilities = self.squares * self.masses
        is_light = self.masses < _FAINT_MASS * np.median(self.masses)
        return is_light & (probabilities < np.median(probabilities) / 2)

    def _distances(self, node: int) -> np.ndarray:
        """Return the squared distances from ``node``."""
        return (self.squares + self.squares[node] - 2 * self.points @ self.points[node]).clip(0)

    def _random_start(self, n_clusters: int) -> np.ndarray:
        """Split the nodes evenly among the clusters, at random."""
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
            pick = int(np.argmin([self.masses @ np.minimum(nearest, option) for option in options]))
            seeds.append(int(drawn[pick]))
            labels[options[pick] < nearest] = label
            nearest = np.minimum(nearest, options[pick])
        labels[seeds] = range(n_clusters)
        return labels


class Partition:
    def __init__(self, landscape: Landscape, labels: np.ndarray) -> None:
        self._land, self.labels = landscape, labels
        self._sum_up()
        self.history = [self.objective]

    @property
    def objective(self) -> float:
        return float(self._masses @ self._squares)

    def climb(self) -> "Partition":
        for _ in range(_MOST_SWEEPS):
            promising = np.flatnonzero(self._gains(slice(None)).max(1) > 0)
            moves = 0
            for node in self._land.random.permutation(promising):
                gains = self._gains(slice(node, node + 1))[0]
                if gains.max() > 0:
                    self._move(node, int(gains.argmax()))
                    moves += 1
            if not moves:
                break
            self._sum_up()
            self.history.append(self.objective)
        return self

    def distances(self, nodes: slice = slice(None)) -> np.ndarray:
        """Return each node's squared distance ``[nodes, k]`` from each centre."""
        across = self._land.points[nodes] @ self._centres.T
        return (self._land.squares[nodes, None] - 2 * across + self._squares).clip(0)

    def placed(self, weights: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """Return labels and distances. A faint node takes its neighbours' mean distances."""
        labels, distances, waiting = self.labels.copy(), self.distances(), self._land.faint_nodes()
        # No cluster may lose all its nodes.
        waiting &= np.isin(labels, labels[~waiting])
        while (reached := waiting & (weights @ ~waiting > 0)).any():
            links = weights[reached][:, ~waiting]
            distances[reached] = links @ distances[~waiting] / links.sum(1)[:, None]
            labels[reached] = distances[reached].argmin(1)
            waiting &= ~reached
        return labels, distances

    def _sum_up(self) -> None:
        land = self._land
        members = sp.csr_array((land.masses, (self.labels, np.arange(len(self.labels)))))
        self._masses = members.sum(1)
        self._centres = members @ land.points / self._masses[:, None]
        self._squares = (self._centres**2).sum(1)

    def _gains(self, nodes: slice) -> np.ndarray:
        """Return the gain ``[nodes, k]`` of moving each node to each cluster (Hartigan's rule)."""
        homes, masses = self.labels[nodes], self._land.masses[nodes]
        distances, rows = self.distances(nodes), np.arange(len(homes))
        # A node stays if it holds all of its cluster's mass, up to rounding error.
        rest = 1 - masses / self._masses[homes]
        movable = rest > 1e-9
        leaving = masses * distances[rows, homes] / np.where(movable, rest, 1)
        joining = distances * (self._masses / (self._masses + masses[:, None])) * masses[:, None]
        gains = leaving[:, None] - joining
        gains[rows, homes] = 0
        return gains * movable[:, None] - _LEAST_GAIN

    def _move(self, node: int, target: int) -> None:
        point, mass = self._land.points[node], self._land.masses[node]
        for cluster, change in ((self.labels[node], -mass), (target, mass)):
            self._masses[cluster] += change
            centre = self._centres[cluster]
            centre += change / self._masses[cluster] * (point - centre)
            self._squares[cluster] = centre @ centre
        self.labels[node] = target
