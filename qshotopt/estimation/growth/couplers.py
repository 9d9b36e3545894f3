"""Rotations as trees of CNOTs along a device's couplers, so that their cost is known and no swap is ever needed."""

from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import Self

import numpy as np
import rustworkx as rx
from qiskit.transpiler import Target

_DEAD = 0.5  # A gate with such an error is out of service.


class Couplers:
    """The compact patch of a device on which a register lies. Without a device, all qubits are coupled.

    Its nodes are numbered outwards from a qubit with the most couplers, so the first `n` are always connected. It gives
    a shape and no place: the transpiler, or the tiles, lay that shape on the device's best qubits.

    Attributes:
        size: The most qubits that a register can have.
        pairs: Those that are coupled.
    """

    def __init__(self, size: int, pairs: Sequence[Sequence[int]] | None = None) -> None:
        self.size = size
        self.pairs = list(map(tuple, combinations(range(size), 2) if pairs is None else pairs))
        self._graph: rx.PyGraph = rx.PyGraph()
        self._graph.add_nodes_from(range(size))
        self._graph.add_edges_from_no_data([(int(one), int(other)) for one, other in self.pairs])
        self._paths: dict[int, rx.AllPairsPathMapping] = {}
        self._counts: dict[tuple[int, int], int] = {}

    @classmethod
    def on(cls, target: Target | None, widest: int) -> Self:
        """A patch of at most so many qubits."""
        if not (errors := _working_couplers(target)):
            return cls(widest)
        device: rx.PyGraph = rx.PyGraph(multigraph=False)
        device.extend_from_edge_list(list(errors))
        largest = max(map(sorted, rx.connected_components(device)), key=len)
        distances = rx.distance_matrix(device)[np.ix_(largest, largest)]
        centre = np.sort(distances, axis=1)[:, :widest].sum(axis=1).argmin()
        nearest = distances[centre].argsort(kind="stable")[:widest]
        return cls(len(nearest), np.argwhere(np.triu(distances[np.ix_(nearest, nearest)] == 1)).tolist())

    def gather(self, nodes: Sequence[int], root: int, width: int) -> list[tuple[int, int]]:
        """CNOTs among the first `width` nodes that turn X on all of `nodes` into X on `root`, and keep its Z."""
        gates = []
        flipped = set(nodes)
        for parent, child in reversed(self._tree(nodes, root, width)):
            if parent not in flipped:
                gates.append((child, parent))
                flipped.add(parent)
            gates.append((parent, child))
        return gates

    def arrange(self, supports: Sequence[Sequence[int]], width: int) -> tuple[list[int], int]:
        """A node for each qubit, and the CNOTs that rotations of these sets of qubits then take.

        Qubits trade places for as long as that saves gates.
        """
        joint = [support for support in supports if len(support) > 1]

        def count(place: list[int]) -> int:
            return sum(self._count(sum(1 << place[qubit] for qubit in support), width) for support in joint)

        place = list(range(width))
        best = count(place)
        floor = sum(2 * (len(support) - 1) for support in joint)
        before = None
        while best not in (floor, before):
            before = best
            for one, other in combinations(range(width), 2):
                traded = place.copy()
                traded[one] = place[other]
                traded[other] = place[one]
                if (gates := count(traded)) < best:
                    place = traded
                    best = gates
        return place, best

    def _count(self, mask: int, width: int) -> int:
        if (mask, width) not in self._counts:
            nodes = [node for node in range(width) if mask >> node & 1]
            self._counts[mask, width] = 2 * len(self.gather(nodes, nodes[0], width))
        return self._counts[mask, width]

    def _tree(self, nodes: Sequence[int], root: int, width: int) -> list[tuple[int, int]]:
        """Pairs of parent and child that join the nodes, each by the shortest path to those already joined."""
        if width not in self._paths:
            self._paths[width] = rx.all_pairs_dijkstra_shortest_paths(self._graph.subgraph(range(width)), lambda _: 1)
        paths = self._paths[width]
        joined = [root]
        edges: list[tuple[int, int]] = []
        while missing := sorted(set(nodes) - set(joined)):
            path = min((list(paths[start][end]) for start in joined for end in missing), key=len)
            edges += pairwise(path)
            joined += path[1:]
        return edges


def _working_couplers(target: Target | None) -> dict[tuple[int, int], float]:
    """The error of the best gate on each coupler."""
    errors: dict[tuple[int, int], float] = {}
    if target is None or target.build_coupling_map() is None:
        return errors
    for name in target.operation_names:
        for qubits, properties in target[name].items():
            error = getattr(properties, "error", None) or 0.0
            if qubits is not None and len(qubits) == 2 and name != "rzz" and error < _DEAD:
                pair = min(qubits), max(qubits)
                errors[pair] = min(errors.get(pair, error), error)
    return errors


def gate_error(target: Target | None) -> float:
    """The median error of a two-qubit gate, or 0 if none is known."""
    return float(np.median(list(_working_couplers(target).values()) or 0))
