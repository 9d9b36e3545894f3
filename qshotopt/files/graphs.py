"""Reads weighted graphs from edge lists and from DIMACS and Gset files."""

import csv
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile
from typing import NamedTuple

from qshotopt._tables import FilePath, fold, quote, readings
from qshotopt.files.terms import MAX_QUBITS, REMARKS, content_lines
from qshotopt.studies.graphs import Graph

_PROBLEM_LINE = re.compile(r"p (?:edges?|col|sp|max-?cut) (\d{1,9}) (\d{1,9})", re.IGNORECASE)
_END_NAME = re.compile(r"source|target|src|dst|from|to|(node|vertex)[ _]?\w{0,4}")
_WEIGHT_NAME = re.compile(r"(edge[ _])?weights?|w|value|cost|capacity")
_ATTRIBUTES = re.compile(r"""\{(?:['"]weight['"]: ?(?:np\.\w+\()?([^,(){}]+)\)?)?\}""")  # As NetworkX writes them.
_SPACED_WITH_DECIMAL_COMMA = re.compile(r"([^ ,;]+ ){2,}[-+]?[\d.]+,\d+([eE][-+]?\d+)?")
_WHOLE = re.compile(r"\d{1,18}")
_WHOLE_WITH_ZEROS = re.compile(r"(\d{1,18})(?:\.0{1,2})?")  # As pandas writes a column that once had a gap.
_ACCENTS_AND_GAPS = re.compile(r"[\u0300-\u036f']|(?<=[^\W\d])[ _.-]+(?=[^\W\d])|(?<=[^\W\d_])[ _](?=\d)|\.$")
_LIKE_PAULIS = re.compile(r"[IXYZ][IXYZ\d_]*", re.IGNORECASE)
_SAMPLED_LINES, _HEADER_LINES = 50, 5


class _Row(NamedTuple):
    place: str
    cells: list[str]


def is_graph(text: str) -> bool:
    """Whether the first lines are edges rather than Pauli terms. A title may stand above them."""
    rows = [row.cells for row in islice(_rows(_take_counts(text, "")[1], ""), _SAMPLED_LINES)]
    if _problem_line(text) or any(_is_header(cells, rows) for cells in rows[:_HEADER_LINES]):
        return True
    ends = [name for cells in rows if 2 <= len(cells) <= 4 for name in cells[:2]]
    if len(ends) <= len(rows):
        return False
    numbers = [name for name in ends if readings(name)]
    paulis = [cell for cells in rows for cell in cells if _LIKE_PAULIS.fullmatch(cell)]
    if 2 * len(numbers) > len(ends):
        return not paulis and all(map(_WHOLE.fullmatch, numbers))
    is_named = not numbers and len(rows) > 1 and all(re.fullmatch(r"\w[\w .'-]*", name) for name in ends)
    return is_named and 2 * len(paulis) < len(ends) and all(len(cells) <= 3 for cells in rows)


def parse_graph(text: str, path: FilePath) -> Graph:
    """An edge may be listed in both directions, and then counts once."""
    counts, text = _take_counts(text, path)
    rows, declared = _dimacs_rows(text, path) if _problem_line(text) else _listed_rows(text, path)
    spellings: dict[str, str] = {}
    vertices = dict.fromkeys(map(str, range(1, declared[0] + 1)) if declared else ())
    weights: dict[tuple[str, str], float] = {}
    for place, cells in rows:
        first, second, weight = _edge(cells, place)
        for name in (first, second):
            if name not in vertices:
                _check_spelling(name, spellings, place)
        if declared and not (first in vertices and second in vertices):
            raise ValueError(f"{place}: vertices must be numbered from 1 to {declared[0]}, as the file declares.")
        if (first, second) in weights or weights.get((second, first), weight) != weight:
            raise ValueError(f"{place}: the edge from {quote(first)} to {quote(second)} was given before; keep one.")
        weights[first, second] = weight
        vertices |= {first: None, second: None}
        _check_size(len(vertices), place)
    if counts:
        vertices |= dict.fromkeys(_counted_vertices(counts, list(vertices), list(weights), path))
    names = sorted(vertices, key=int) if all(map(_WHOLE.fullmatch, vertices)) else list(vertices)
    index = {name: qubit for qubit, name in enumerate(names)}
    edges = {(min(index[a], index[b]), max(index[a], index[b])): weight for (a, b), weight in weights.items()}
    if declared and declared[1] not in (len(weights), len(edges), 2 * len(edges)):
        raise ValueError(f"{path}: declares {declared[1]} edges but has {len(edges)}, so may be cut off; correct it.")
    if not any(edges.values()):
        raise ValueError(f"{path}: the graph has no edge with a weight, so nothing to cut; add edges like '0 1'.")
    return Graph(tuple(names), edges)


def _take_counts(text: str, path: FilePath) -> tuple[list[int], str]:
    """The one or two whole numbers that stand alone above the edges, and the text with their lines left blank."""
    lines = (line for _, line in islice(_lines(text, path), 2))
    counts = list(takewhile(_WHOLE.fullmatch, lines))
    if counts:
        text = re.sub(r"(?m)^[^\S\n]*\d+(?=[,;\t ]*(#|$))", "", text, count=len(counts))
    return [int(count) for count in counts], text


def _counted_vertices(counts: list[int], named: list[str], arcs: list[tuple[str, str]], path: FilePath) -> list[str]:
    """All vertices, with those that have no edge. Two counts are of vertices and edges, and one may be of either."""
    edges = len(set(map(frozenset, arcs)))
    edge_counts = (edges, len(arcs))
    if all(count in edge_counts for count in counts[1:]):
        if counts[0] == len(named) or (len(counts) == 1 and counts[0] in edge_counts):
            return named
        _check_size(counts[0], str(path))
        first = 0 if "0" in named else 1
        numbered = [str(vertex) for vertex in range(first, first + counts[0])]
        if set(named) <= set(numbered):
            return numbered
    raise ValueError(
        f"{path}: starts with {' and '.join(map(str, counts))}, but has {len(named)} vertices and {edges} edges, so "
        "may be cut off; correct the count, or delete it."
    )


def _check_spelling(name: str, spellings: dict[str, str], place: str) -> None:
    """Stop `south` and `South` from becoming two vertices. Single letters may differ by case alone."""
    earlier = spellings.setdefault(_ACCENTS_AND_GAPS.sub("", unicodedata.normalize("NFKD", fold(name))), name)
    if earlier == name:
        return
    both = f"{place}: {quote(name)} and the earlier {quote(earlier)}"
    if len(name) > 1 or len(earlier) > 1:
        raise ValueError(f"{both} look like one vertex; spell them alike, or rename one.")
    warnings.warn(f"{both} are read as two vertices.", stacklevel=2)


def _problem_line(text: str) -> bool:
    """Whether the first line that is no comment is DIMACS's `p`."""
    line = next((line for _, line in content_lines(text, "") if not re.match(r"[cC]\b", line)), "")
    return _PROBLEM_LINE.fullmatch(line) is not None


def _dimacs_rows(text: str, path: FilePath) -> tuple[Iterator[_Row], tuple[int, int] | None]:
    rows = (row for row in _rows(text, path, " ") if not re.match(r"[cC]\b", row.cells[0]))
    place, (_, _, vertices, edges) = next(rows)
    _check_size(int(vertices), place)

    def edge_rows() -> Iterator[_Row]:
        for place, (kind, *cells) in rows:
            if kind.lower() not in ("e", "a"):
                raise ValueError(f"{place}: starts with {quote(kind)}, which is not read; keep edges like 'e 1 2'.")
            yield _Row(place, cells)

    return edge_rows(), (int(vertices), int(edges))


def _listed_rows(text: str, path: FilePath) -> tuple[Iterator[_Row], tuple[int, int] | None]:
    """The edges, and the numbers of vertices and edges if the first line declares them, as in Gset."""
    head = list(islice(_rows(text, path), _SAMPLED_LINES))
    for index, row in enumerate(head[:_HEADER_LINES]):
        if _is_header(row.cells, [other.cells for other in head]):
            return _by_header(row, islice(_rows(text, path), index + 1, None)), None
    start = _first_edge(head)

    def rows(skipped: int) -> Iterator[_Row]:
        return _equally_wide(islice(_rows(text, path), start + skipped, None))

    (place, cells), second = next(rows(0), _Row("", [])), next(rows(1), None)
    if second is None or len(cells) != 2 or not all(map(_WHOLE.fullmatch, cells)):
        return rows(0), None
    vertices, edges = map(int, cells)
    if len(second.cells) == 3 and vertices > 1 and edges > 0:
        _check_size(vertices, place)
        return rows(1), (vertices, edges)
    if 2 < vertices <= edges <= MAX_QUBITS**2:
        others = [row.cells for row in islice(rows(1), edges + 1)]
        if len(others) == edges and (vertices == edges or not any(cells[1] in ends for ends in others)):
            raise ValueError(
                f"{place}: '{vertices} {edges}' could be an edge, or count the vertices and edges; "
                "delete the line if it counts them, and move it down if it is an edge."
            )
    return rows(0), None


def _by_header(header: _Row, rows: Iterator[_Row]) -> Iterator[_Row]:
    """The ends and the weight of each edge. Remarks and an unnamed first column, as pandas writes, are left out."""
    names = [fold(name) for name in header.cells]
    columns = sorted(_end_columns(names), key=lambda index: names[index] in ("target", "dst", "to"))
    columns += [index for index, name in enumerate(names) if _WEIGHT_NAME.fullmatch(name)][:1]
    for index, name in enumerate(names):
        if index not in columns and not REMARKS.fullmatch(name) and (name or index):
            raise _unknown_column(header.place, name)
    for place, cells in rows:
        if not max(columns) < len(cells) <= len(names):
            remedy = "quote names that hold the separator" if len(cells) > len(names) else "fill in the row"
            raise ValueError(f"{place}: has {len(cells)} cells and the header {len(names)}; {remedy}.")
        yield _Row(place, [cells[index] for index in columns])


def _first_edge(head: Sequence[_Row]) -> int:
    """How many titles stand above numbered edges. The last may be a header like `u v weight`."""
    start = next((index for index, row in enumerate(head) if all(map(_WHOLE.fullmatch, row.cells[:2]))), 0)
    for place, cells in head[:start]:
        if len(cells) != len(head[start].cells):
            continue
        if any(map(readings, cells[:2])):
            raise ValueError(f"{place}: {quote(' '.join(cells))} is neither a title nor an edge between two numbers.")
        if len(cells) == 3 and place == head[start - 1].place and not _WEIGHT_NAME.fullmatch(fold(cells[2])):
            raise _unknown_column(place, cells[2])
    return start


def _unknown_column(place: str, name: str) -> ValueError:
    return ValueError(f"{place}: the column {quote(name)} is not understood; name it 'weight' or delete it.")


def _rows(text: str, path: FilePath, delimiter: str | None = None) -> Iterator[_Row]:
    """One separator serves the whole file, since a name may hold any of the others. Most of the first lines have it."""
    if delimiter is None:
        sample = [_delimiter(line) for _, line in islice(_lines(text, path), _SAMPLED_LINES)]
        delimiter = max(reversed(sample), key=sample.count, default=" ")  # In a tie, titles are outvoted.
    for place, line in _lines(text, path):
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        yield _Row(place, [cell.strip() for cell in cells])


def _lines(text: str, path: FilePath) -> Iterator[tuple[str, str]]:
    for place, line in content_lines(text, path):
        if not line.startswith("%"):
            yield place, _ATTRIBUTES.sub(lambda match: match[1] or "1", line)[:10_000].rstrip(" ,;")


def _delimiter(line: str) -> str:
    unquoted = re.sub('"[^"]*"', "name", line)
    if _SPACED_WITH_DECIMAL_COMMA.fullmatch(unquoted):
        return " "
    return next((mark for mark in ";," if mark in unquoted), " ")


def _is_header(cells: Sequence[str], rows: Sequence[Sequence[str]]) -> bool:
    """`node1 node2` is an edge if other rows have such names too."""
    return len(_end_columns(cells)) == 2 and sum(len(_end_columns(row)) == 2 for row in rows) == 1


def _end_columns(cells: Sequence[str]) -> list[int]:
    """The cells that would name the ends of an edge in a header."""
    return [index for index, cell in enumerate(cells) if _END_NAME.fullmatch(fold(cell))]


def _equally_wide(rows: Iterator[_Row]) -> Iterator[_Row]:
    width = None
    for row in rows:
        width = width or len(row.cells)
        if len(row.cells) != width:
            raise ValueError(f"{row.place}: has {len(row.cells)} cells and the first edge {width}; write all alike.")
        yield row


def _edge(cells: Sequence[str], place: str) -> tuple[str, str, float]:
    if len(cells) not in (2, 3) or not all(cells):
        raise ValueError(f"{place}: {quote(' '.join(cells))} is not an edge; write two vertices and a weight, or none.")
    first, second = map(_vertex, cells[:2])
    if first == second:
        raise ValueError(
            f"{place}: joins {quote(first)} to itself, which no cut can use; give edges, not a matrix or a QUBO."
        )
    weight = cells[2] if len(cells) == 3 else "1"
    found = readings(weight)
    values = {found["."]} if "." in found and "." in weight else set(found.values())
    if len(values) != 1:
        raise ValueError(f"{place}: the weight {quote(weight)} is not plainly one finite number; write one like 1.5.")
    return first, second, values.pop()


def _vertex(name: str) -> str:
    number = _WHOLE_WITH_ZEROS.fullmatch(name)
    return str(int(number[1])) if number else name


def _check_size(vertices: int, place: str) -> None:
    if vertices > MAX_QUBITS:
        raise ValueError(f"{place}: the graph is past the limit of {MAX_QUBITS} vertices; use a smaller one.")
