"""Reads a Hamiltonian that is written as lines of terms.

A line is a *pair*, which is Pauli letters and a coefficient in either order, or a piece of a sum. The two halves of a
pair may also stand on alternating lines.
"""

import re
from collections.abc import Iterator
from itertools import chain, dropwhile, pairwise

from qshotopt._tables import FilePath
from qshotopt.files.grammar import not_a_term, parse_paulis, parse_sum
from qshotopt.files.terms import UNSIGNED, Term, content_lines, cut_short, parse_coefficient

_Line = tuple[str, str]  # A place, and the text there.

_STRING = r"(?<![\w.])[IXYZ]+(?![\w.(])"
_FACTORS = r"(?<![\w.])[IXYZ]_?\d{1,9}(?:[ *]?[IXYZ]_?\d{1,9})*(?![\w.])"
_PAULIS = re.compile(rf"[\"']?({_STRING}|{_FACTORS})[\"']?", re.IGNORECASE)
_NUMBER = re.compile(rf"\"?\(?[-+]? ?{UNSIGNED}(?:,\d+(?:e[-+]?\d+)?)?(?: ?[-+] ?{UNSIGNED})?j?\)?\"?", re.IGNORECASE)
_NAME = re.compile(r"(?:H|hamiltonian) ?[=:] ?", re.IGNORECASE)
# Without a point or a j, a number in square brackets may be a qubit or a line's number.
_ARRAY_OF_ONE = re.compile(rf"\[(?=[^\]]{{0,60}}[.j]) ?([-+]?{UNSIGNED}(?: ?[-+] ?{UNSIGNED})?j?) ?\]|\['([IXYZ]+)'\]")
_SEPARATORS = " ,;:*"


def line_terms(text: str, path: FilePath) -> Iterator[Term]:
    """The terms, one at a time. Titles above them are skipped, unless they hold a digit."""
    lines: Iterator[_Line] = dropwhile(_is_title, _complete(content_lines(text, path)))
    if (first := next(lines, None)) is None:
        return
    if name := _NAME.match(first[1]):
        first = first[0], first[1][name.end() :]
    has_points = re.search(r"^[^#\n]*\.\d", text, re.MULTILINE) is not None  # Then 1,234 has no decimal comma.
    lines = _without_brackets(first[0], lines) if first[1] in ("(", "") else chain([first], lines)
    for index, (place, line, is_joined) in enumerate(_with_signs_in_front(_paired(lines))):
        if pair := _pair(line, place, decimal_comma=not has_points):
            yield pair
        elif not is_joined and _is_fragment(line, is_first=index == 0):
            raise not_a_term(line, place)
        else:
            yield from parse_sum(line, place)


def without_arrays(line: str) -> str:
    """A loop over a `SparsePauliOp` prints each coefficient and string as an array: `['ZZ'] [0.5+0.j]`."""

    def entry(array: re.Match[str]) -> str:
        return array[2] or (f"({array[1]})" if "j" in array[1] else array[1])

    return _ARRAY_OF_ONE.sub(entry, line)


def _is_fragment(line: str, *, is_first: bool) -> bool:
    """A lone number may be a count or a distance, and letters may have lost their coefficient to a line break."""
    return bool(_NUMBER.fullmatch(line) or _PAULIS.fullmatch(line) or (line[:1].isalpha() and not is_first))


def _complete(lines: Iterator[_Line]) -> Iterator[_Line]:
    for place, line in lines:
        if "..." in line and not re.fullmatch(r"[A-Za-z ]*[a-w]\.\.\.", line):  # As in the title "Solving...".
            raise cut_short(place)
        yield place, without_arrays(line).rstrip(" ,;")


def _is_title(line: _Line) -> bool:
    return not (_PAULIS.search(line[1]) or re.search(r"\d|\($|I\(\)", line[1]))


def _without_brackets(opening: str, lines: Iterator[_Line]) -> Iterator[_Line]:
    """PennyLane prints a long sum between brackets that have lines of their own."""
    for place, line in lines:
        if line == ")":
            yield from lines
            return
        yield place, line
    raise ValueError(f"{opening}: the bracket is never closed, so terms may be cut off; save all of them.")


def _paired(lines: Iterator[_Line]) -> Iterator[_Line]:
    """Join Pauli letters that stand alone to the number that stands alone below or above them."""
    held = None
    for place, line in lines:
        if held and (pair := _as_pair(held[1], line) or _as_pair(line, held[1])):
            yield held[0], pair
            held = None
            continue
        if held:
            yield held
        held = place, line
    if held:
        yield held


def _as_pair(paulis: str, number: str) -> str | None:
    is_summand = number.startswith(("+ ", "- "))
    return f"{paulis}: {number}" if not is_summand and _PAULIS.fullmatch(paulis) and _NUMBER.fullmatch(number) else None


def _with_signs_in_front(lines: Iterator[_Line]) -> Iterator[tuple[str, str, bool]]:
    """Move a sign that ends a line to the next one. Also tells whether a sign joins a line to the sum."""
    carried, is_first = "", True
    for (place, line), (_, following) in pairwise(chain(lines, [("", "")])):
        sign = line[-1] if line.endswith(("+", "-")) else ""
        if sign and not following:
            raise ValueError(f"{place}: ends in '{sign}', so terms may be cut off; add them or delete the '{sign}'.")
        opens_sum = is_first and (bool(sign) or following.startswith(("+ ", "- ")))
        is_joined = opens_sum or bool(carried) or line.startswith(("+ ", "- "))
        yield place, "- " * (carried == "-") + line.removesuffix(sign).strip(), is_joined
        carried, is_first = sign, False


def _pair(line: str, place: str, *, decimal_comma: bool) -> Term | None:
    """The term, if the line has Pauli letters with a coefficient on one side. Anything else is left to the grammar."""
    if (match := _PAULIS.search(line)) is None:
        return None
    before, after = line[: match.start()], line[match.end() :]
    sides = [side for side in (before, after) if side.strip(_SEPARATORS + "+-")]
    if len(sides) != 1 or _PAULIS.search(after):
        return None
    [side], paulis = sides, parse_paulis(match[1], place)
    if side == after and ("-" in before or (not isinstance(paulis, str) and after.startswith((" + ", " - ")))):
        return None  # A sum with a constant, as in Z0 Z1 - 0.5.
    text = side.strip(_SEPARATORS)
    comma_separates = "," in side.replace(text, "") and not text.startswith('"')
    try:
        return Term(place, paulis, parse_coefficient(text, place, decimal_comma=decimal_comma and not comma_separates))
    except ValueError:
        if side == before and re.search(r"[*\[]|[-+] |.[-+]", before):  # As in 2 + (0.5) * Z0.
            return None
        raise
