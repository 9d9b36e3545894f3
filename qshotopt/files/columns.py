"""Tells what a column of a data table holds: numbers, categories, class labels, or nothing to learn from."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from qshotopt._tables import DecimalMark, Table, fold, quote, readings

_FEW_VALUES = 10  # Up to so many different values may be codes. More are measurements or names.
_FEWEST_COUNTED = 6  # Fewer rows may count up by chance.

_MISSING = re.compile(r"|\?|nan|n/a|<na>|null|#[a-z/0]+[!?]|#n/a", re.IGNORECASE)
_MISSING_AMONG_NUMBERS = {"na", "none", "-", "--", "."}
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_WITH_UNIT = re.compile(r"-?[$€£¥] ?-?\d[\d.,' ]*|[+-]?\d[\d.,' ]*(?:[%$€£¥]|°?[^\W\d]{1,4})")
_IDENTIFIER = re.compile(r"(?i:(?:.*[ _.-])?(?:id|idx|no|nr)\.?|index|row|#|unnamed: \d+)|.*[a-z]I[dD]")
# Names that leave open whether a column identifies rows: those of a table without a header, and the like of "Case".
_VAGUE_NAME = re.compile(
    r"(?:[vxf]|col|column|field|var)?[ _]?\d+"
    r"|(?:.*[ _.-])?(?:number|num|code|key|serial|uid|ref|record|case|sample|subject|patient|customer|account)",
    re.IGNORECASE,
)
_DISTINCT_SHARE = 0.9  # Of an identifier's values. A few may repeat, as when a patient comes back.
_STATE_THE_MARK = "pass --decimal . or --decimal , to name the decimal mark"


class Column(NamedTuple):
    """A column's cells, as numbers or as text. A missing cell is `None`."""

    name: str
    cells: Sequence[float | None] | Sequence[str | None]
    is_text: bool


class Suspicion(NamedTuple):
    """Why a column may be no feature, as the end of a sentence that starts with its name."""

    reason: str
    is_certain: bool = True


def is_missing_number(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell)) or cell.casefold() in _MISSING_AMONG_NUMBERS


def read_feature(table: Table, index: int, decimal: DecimalMark | None, *, is_kept: bool) -> Column:
    """Numbers if the column has nothing else, and otherwise categories.

    Raises:
        ValueError: If text stands among measurements, unless the user has asked to keep the column.
    """
    counts = Counter(cell for cell in table.column(index) if not is_missing_number(cell))
    numbers = {cell: count for cell, count in counts.items() if readings(cell)}
    words = {cell: count for cell, count in counts.items() if cell not in numbers}
    if not words and (numbers or not any(table.column(index))):
        return read_numbers(table, index, decimal, "correct it")
    if not is_kept:
        # Text can be a category among a few whole numbers, as in 2, 3, 4, "5 or more", if it is more than a slip.
        are_codes = all(cell.isdecimal() for cell in numbers) and min(words.values(), default=2) > 1
        if len(numbers) > _FEW_VALUES or (sum(numbers.values()) > sum(words.values()) and not are_codes):
            return read_numbers(table, index, decimal, "correct it, --ignore the column, or --keep it as categories")
        if len(words) > _FEW_VALUES and all(map(_WITH_UNIT.fullmatch, words)):
            return read_numbers(table, index, decimal, "remove the unit, --ignore the column, or --keep it as text")
    return read_categories(table, index)


def read_categories(table: Table, index: int) -> Column:
    cells = [None if _MISSING.fullmatch(cell) else cell for cell in table.column(index)]
    return Column(table.header.cells[index], cells, is_text=True)


def read_numbers(table: Table, index: int, decimal: DecimalMark | None, remedy: str) -> Column:
    """Raises a `ValueError` that ends with `remedy` if a cell is neither a number nor missing."""
    cells, numbers = table.column(index), table.numbers(index, decimal, remedy=_STATE_THE_MARK)
    if faulty := [row for row, cell in enumerate(cells) if numbers[row] is None and not is_missing_number(cell)]:
        raise _not_a_number(table, faulty, index, remedy)
    return Column(table.header.cells[index], numbers, is_text=False)


def _not_a_number(table: Table, rows: Sequence[int], index: int, remedy: str) -> ValueError:
    place, cell = table.place(table.rows[rows[0]], index), table.rows[rows[0]].cells[index]
    if readings(cell):
        return ValueError(f"{place}: {quote(cell)} does not use the decimal mark given; correct it or --decimal.")
    others = f" (nor in {row_numbers(table, rows[1:])})" if rows[1:] else ""
    return ValueError(f"{place}: {quote(cell)} is not a finite number{others}; {remedy}.")


def row_numbers(table: Table, rows: Sequence[int]) -> str:
    """Such as `rows 6 and 11`, as an editor numbers them."""
    lines = [str(table.rows[row].line) for row in rows[:5]] + [f"{len(rows) - 5:,} more"] * (len(rows) > 5)
    return f"row {lines[0]}" if len(lines) == 1 else f"rows {', '.join(lines[:-1])} and {lines[-1]}"


def suspicion(column: Column) -> Suspicion | None:
    """Whether the column identifies rows. A model would learn their order from it, or learn them by heart."""
    filled = [cell for cell in column.cells if cell is not None]
    count, distinct = len(filled), len(set(filled))
    if not count:
        return Suspicion("is empty")
    if 2 * distinct <= count or count < _FEWEST_COUNTED:
        return None
    if column.is_text:
        is_varied = distinct > _FEW_VALUES or distinct == count
        return Suspicion(f"has other text in most rows, such as {quote(filled[0])}") if is_varied else None
    values = list(map(float, filled))
    if not all(value.is_integer() for value in values):
        return None
    is_named = bool(_IDENTIFIER.fullmatch(column.name))
    if distinct == count == max(values) - min(values) + 1 and (is_named or min(values) in (0, 1)):
        return Suspicion("is a row counter")
    if is_named:
        return Suspicion("looks like an identifier")
    if count >= _FEW_VALUES and all(a < b for a, b in pairwise(values)):
        return Suspicion("rises from row to row, like a row counter", is_certain=False)
    if count >= _FEW_VALUES and distinct >= _DISTINCT_SHARE * count and _VAGUE_NAME.fullmatch(column.name):
        return Suspicion("has another whole number in nearly every row, like an identifier", is_certain=False)
    return None


def read_target(table: Table, index: int, decimal: DecimalMark | None) -> tuple[list[str | None], list[float] | None]:
    """Each row's label, which is `None` if it is missing, and the same as numbers unless some label is text.

    Labels stay as they were typed, so that the codes `1.1`, `1.10` and `01` differ. Only if all are whole numbers is a
    fraction of zeros dropped, since programs write `1.0` for `1`.
    """
    cells, numbers = table.column(index), table.numbers(index, decimal, remedy=_STATE_THE_MARK)
    known = [number for number in numbers if number is not None]
    is_missing = is_missing_number if known else _MISSING.fullmatch
    labels = [None if is_missing(cell) else cell for cell in cells]
    words = [row for row, label in enumerate(labels) if label is not None and numbers[row] is None]
    are_whole = all(number.is_integer() for number in known)
    # Text among measurements is a slip, not a class. Among a few whole numbers it can be one, as in 1, 2, "3+".
    is_measured = len(known) > len(words) and (not are_whole or len(set(known)) > _FEW_VALUES)
    if faulty := [row for row in words if is_measured or readings(cells[row]) or _INFINITE.fullmatch(cells[row])]:
        raise _not_a_number(table, faulty, index, "give the row a target or delete it")
    for row, number in enumerate(numbers):
        if are_whole and number is not None and not cells[row].isalnum():
            labels[row] = str(int(number))
    if words:
        _refuse_near_duplicates(table, index, labels)
    return labels, None if words else [math.nan if number is None else number for number in numbers]


def _refuse_near_duplicates(table: Table, index: int, labels: Sequence[str | None]) -> None:
    """Stop `setosa` and `Setosa.` from becoming two classes. Single letters may differ by case alone."""
    spellings: dict[str, str] = {}
    for row, label in zip(table.rows, labels, strict=True):
        if label is None:
            continue
        first = spellings.setdefault(fold(label).rstrip(".") if len(label) > 1 else label, label)
        if first != label:
            raise ValueError(
                f"{table.place(row, index)}: {quote(label)} and the earlier {quote(first)} look like one class; "
                "spell them alike, or rename one."
            )
