"""The part of a device that a circuit runs on, and where its wires start."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

from qiskit_epoc.control.chips.prices import edge_prices
from qiskit_epoc.device.device import Device
from qiskit_epoc.planning.kernels.anneal import anneal
from qiskit_epoc.planning.kernels.state import TICKS_PER_NS, Program

_UNREACHABLE = 10_000
_SEEDS_TRIED = 12
_SLOWEST = 100.0  # An edge this slow is avoided all the same, and ticks stay small.
_FREE_DISTANCE = 1.4  # A block can span one site between two wires, so that one costs less.
# Annealing tries each pair of sites this often, and cools from the heaviest weight's scale to rest.
_TRIES_PER_PAIR, _MAX_TRIES, _HOT, _COLD = 60, 1_000_000, 1.5, 0.03


@lru_cache(maxsize=16)
def edge_slowness(device: Device) -> dict[tuple[int, int], float]:
    """The price of each edge beside the first's, where they differ. A weak coupler is slow."""
    hamiltonian = device.hamiltonian
    if device.figures is not None:
        return edge_prices(hamiltonian)
    strengths: dict[tuple[int, int], float] = {}
    for channel in device.channels:
        if len(channel.qubits) == 2:
            edge = min(channel.qubits), max(channel.qubits)
            strength = float(np.abs(hamiltonian.on_qubit_states(channel)).max())
            strengths[edge] = max(strength, strengths.get(edge, 0.0))
    first = strengths.get(hamiltonian.edges[0]) if strengths else None
    differing = {edge: s for edge, s in strengths.items() if first and s and s != first}
    return {edge: min(first / s, _SLOWEST) for edge, s in differing.items() if first}


@dataclass(frozen=True, eq=False)
class Region:
    """Site k of a region is the device's qubit ``qubits[k]``."""

    device: Device
    qubits: tuple[int, ...]

    @cached_property
    def distances(self) -> np.ndarray:
        site = {qubit: index for index, qubit in enumerate(self.qubits)}
        edges = [
            (site[a], site[b]) for a, b in self.device.hamiltonian.edges if a in site and b in site
        ]
        ends = np.array(edges, np.int32).reshape(-1, 2).T
        graph = coo_array((np.ones(len(edges)), tuple(ends)), shape=(len(site),) * 2).tocsr()
        paths = shortest_path(graph, directed=False, unweighted=True)
        return np.ascontiguousarray(np.minimum(paths, _UNREACHABLE), np.int64)

    @cached_property
    def slowness(self) -> np.ndarray:
        """The price of each edge between two sites, beside that of the device's first."""
        site = {qubit: index for index, qubit in enumerate(self.qubits)}
        slowness = np.ones((len(site), len(site)))
        for (a, b), factor in edge_slowness(self.device).items():
            if a in site and b in site:
                slowness[site[a], site[b]] = slowness[site[b], site[a]] = factor
        return slowness

    @cached_property
    def gaps(self) -> np.ndarray:
        return np.maximum(self.distances - _FREE_DISTANCE, 0.0)

    @cached_property
    def neighbours(self) -> np.ndarray:
        lists = [np.flatnonzero(row == 1) for row in self.distances]
        padded = np.full((len(lists), max(1, *map(len, lists))), -1, np.int64)
        for row, found in zip(padded, lists, strict=True):
            row[: len(found)] = found
        return padded


def compact_regions(device: Device, size: int) -> list[Region]:
    """Connected sets of ``size`` qubits, the tightest first.

    They are of different shapes. On a chip they are also the cheapest, wherever they lie.
    """
    whole = Region(device, tuple(range(device.num_qubits)))
    distances, is_chip = whole.distances, device.figures is not None
    joined, prices = distances < _UNREACHABLE, whole.slowness if is_chip else None
    central = np.argsort((distances * joined).sum(axis=1) / joined.sum(axis=1), kind="stable")
    seeds = central[joined.sum(axis=1)[central] >= size][: None if is_chip else _SEEDS_TRIED]
    shapes: dict[tuple[float, float], Region] = {}
    for number, seed in enumerate(seeds):
        chosen, links, far = [int(seed)], np.zeros(len(distances)), np.zeros(len(distances))
        while len(chosen) < size:
            links += (distances[chosen[-1]] == 1) / (1 if prices is None else prices[chosen[-1]])
            far += distances[chosen[-1]] ** 2.0
            # Half the regions grow round, and half as a star, which suits a much-used qubit.
            cost = far - 0.5 * links + (number % 2) * 1e3 * size * distances[seed]
            cost[links == 0] = cost[chosen] = np.inf
            chosen.append(int(np.argmin(cost)))
        region = Region(device, tuple(sorted(chosen)))
        edges = region.distances == 1
        price = float(region.slowness[edges].mean()) if edges.any() else 1.0
        shapes.setdefault((price * region.distances.sum(), -edges.sum()), region)
    return [shapes[shape] for shape in sorted(shapes)]


def annealed_sites(
    program: Program, region: Region, horizon_ns: float, rng: np.random.Generator
) -> Sequence[int]:
    """A site for each wire, weighing gates by how early they come."""
    count, gates = len(region.qubits), np.flatnonzero(program.kinds)
    a, b = (program.wires[program.starts[gates] + side] for side in (0, 1))
    head = np.zeros(count)
    weights = np.zeros((count, count))
    for first, second, cost in zip(
        a.tolist(), b.tolist(), program.costs[gates].tolist(), strict=True
    ):
        start = max(head[first], head[second])
        head[first] = head[second] = start + cost
        weights[first, second] += np.exp(-start / (horizon_ns * TICKS_PER_NS))
    weights = np.sqrt(weights + weights.T)
    steps = min(_TRIES_PER_PAIR * count * count, _MAX_TRIES)
    heat = weights.max() * np.geomspace(_HOT, _COLD, steps)
    sites = rng.permutation(count)
    pairs = rng.integers(count, size=(steps, 2))
    anneal(weights, region.gaps, sites, pairs, heat * rng.exponential(size=steps))
    return sites.tolist()
