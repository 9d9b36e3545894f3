"""The best cut that a run of MaxCut measured."""

from collections.abc import Sequence
from typing import Any

from qshotopt._types import Floats
from qshotopt.hosts.hosted import Hosted
from qshotopt.studies.graphs import Graph
from qshotopt.studies.tasks import Task


class CutReader(Hosted):
    """Keeps the run's best bit string and those of its final estimate, so finding a cut costs no shots of its own.

    Args:
        qubits: Where each vertex is measured, which for a transpiled ansatz is not its own number.
    """

    wants_counts = True

    def __init__(self, task: Task, graph: Graph, qubits: Sequence[int]) -> None:
        super().__init__(task.objective)
        self._graph, self._qubits, self._optimum = graph, qubits, task.optimum
        self._shots: dict[tuple[int, ...], float] = {}  # By the side of each vertex.

    def finish(
        self, x: Floats, value: float, stderr: float, counts: dict[int, float], items: Sequence[float] = ()
    ) -> None:
        for outcome, count in counts.items():
            bits = [outcome >> qubit & 1 for qubit in self._qubits]
            sides = tuple(bit ^ bits[0] for bit in bits)  # A string and its complement are the same cut.
            self._shots[sides] = self._shots.get(sides, 0) + count

    def outcome(self) -> tuple[dict[str, Any], dict[str, str]]:
        """For the JSON and for the summary. A run that ended before its final estimate has no cut."""
        graph, largest = self._graph, None if self._optimum is None else -self._optimum
        content: dict[str, Any] = {"vertices": graph.vertices, "max_cut": largest}
        if not self._shots:
            return content | dict.fromkeys(("bitstring", "cut", "cut_frequency")), {}
        sides = max(self._shots, key=lambda sides: (graph.cut(sides), self._shots[sides]))
        bitstring, cut, total = "".join(map(str, sides)), graph.cut(sides), sum(self._shots.values())
        content |= {"bitstring": bitstring, "cut": cut, "cut_frequency": self._shots[sides] / (total or 1)}
        halves = [", ".join(name for name, bit in zip(graph.vertices, sides, strict=True) if bit == s) for s in (0, 1)]
        seen = f"in {self._shots[sides]:,.0f} of the last {total:,.0f} samples"
        if not self._shots[sides]:
            seen = f"during the search, and in none of the last {total:,.0f} samples"
        return content, {
            "Best cut": f"{cut:g}" + ("" if largest is None else f", where the maximum is {largest:g}"),
            "Bitstring": f"{bitstring}, with the first vertex leftmost; it or its complement came up {seen}",
            "Sides": " | ".join(halves),
        }
