"""Finds the header of a data table, or finds that it has none and numbers its columns."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, dropwhile, islice, pairwise

from qshotopt._tables import (
    DELIMITERS,
    FilePath,
    Row,
    Table,
    decode,
    fold,
    leading_rows,
    likely_header,
    quote,
    read_bytes,
    readings,
    split_rows,
    split_table,
    take_separator_line,
)
from qshotopt.files.columns import is_missing_number
from qshotopt.files.formats import refuse_other_than_table

MAX_COLUMNS = 10_000

_NO_LINE = 0  # Of the header that numbers the columns of a file without one.
_ROWS_COMPARED = 1000  # With a row that may be the header.
_PREFERRED_DELIMITERS = "\t;,| "  # A later one is more likely to stand inside a cell.


def read_table(path: FilePath, names: Sequence[str], header: bool | None) -> Table:
    """The table that has a column with one of these names or, if it has no header, with columns named 1, 2 and so on.

    Unless `header` says whether there is one, a row is taken for the header if it is unlike the rows below it.
    """
    content = read_bytes(path)
    refuse_other_than_table(content, path)
    text = decode(content, path)
    if _mixes_tabs_and_spaces(text):
        text = text.replace("\t", " ")
    wanted = {fold(name) for name in names} - {""}
    declared, body = take_separator_line(text)
    delimiter = declared or _likely_delimiter(body)
    table = None
    if header is not False:
        delimiters = DELIMITERS if delimiter in DELIMITERS else delimiter
        table = split_table(text, path, lambda cells: not wanted.isdisjoint(cells), delimiters)
    if table is not None:
        table = _without_repeated_header(table)
    if table is not None and (header or _is_header(table.header, table.rows, wanted, path)):
        _refuse_data_above(table, body)
    else:
        table = _numbered_table(body, delimiter, path)
        if header or (header is None and _is_header(table.rows[0], table.rows[1:], wanted, path)):
            raise missing_column(path, names[0], table.rows[0].cells if header is None else likely_header(text))
    if len(table.header.cells) > MAX_COLUMNS:
        raise ValueError(f"{path}: has {len(table.header.cells)} columns; keep at most {MAX_COLUMNS}.")
    return table


def has_header(table: Table) -> bool:
    return table.header.line != _NO_LINE


def find_column(table: Table, name: str) -> int:
    """The one column of that name."""
    columns = table.columns_by_name.get(fold(name), [])
    if not columns and not has_header(table):
        raise ValueError(
            f"{table.path}: the file has no header, so no column is named {quote(name)}; give a column's number from 1 "
            f"to {len(table.header.cells)}, or pass --header yes if row {table.rows[0].line} holds the names."
        )
    if not columns:
        raise missing_column(table.path, name, table.header.cells)
    if len(columns) > 1:
        raise ValueError(
            f"{table.path}, row {table.header.line}: columns {columns[0] + 1} and {columns[1] + 1} are both named "
            f"{quote(name)}; rename one."
        )
    return columns[0]


def missing_column(path: FilePath, name: str, header: Sequence[str]) -> ValueError:
    shown = ", ".join(map(quote, header[:12])) + (", ..." if len(header) > 12 else "")
    remedy = " If that row is data, pass --header no." * name.strip().isdecimal()
    return ValueError(
        f"{path}: no column is named {quote(name)}; correct the name or the header, which has {shown}.{remedy}"
    )


def _without_repeated_header(table: Table) -> Table:
    """Files that were joined repeat their header."""
    return replace(table, rows=[row for row in table.rows if row.cells != table.header.cells] or table.rows)


def _likely_delimiter(text: str) -> str:
    """The first that splits most of the leading rows."""
    for delimiter in _PREFERRED_DELIMITERS:
        widths = [len(row.cells) for row in leading_rows(text, delimiter)]
        if 2 * sum(width > 1 for width in widths) > len(widths):
            return delimiter
    return ","


def _mixes_tabs_and_spaces(text: str) -> bool:
    """Whether any run of blanks separates two cells, as in a table that was lined up by hand.

    That must give rows of one width, while tabs alone give rows of several, or leave numbers together in a cell.
    """

    def cells_by(delimiter: str, text: str) -> list[tuple[str, ...]]:
        rows = islice(split_rows(text, delimiter, ""), _ROWS_COMPARED)
        return [row.cells for row in rows if not row.cells[0].startswith("#")]

    def holds_several_numbers(cell: str) -> bool:
        return " " in cell and not readings(cell) and all(map(readings, cell.split()))

    if "\t" not in text or _likely_delimiter(text) not in "\t ":
        return False
    with suppress(ValueError):  # Reading the table reports it.
        if len(set(map(len, cells_by(" ", text.replace("\t", " "))))) == 1:
            by_tabs = cells_by("\t", text)
            return len(set(map(len, by_tabs))) > 1 or any(map(holds_several_numbers, chain(*by_tabs)))
    return False


def _numbered_table(text: str, delimiter: str, path: FilePath) -> Table:
    """All rows as data, but for titles: leading rows that hold one cell of text, or that start with `#`."""
    rows = list(split_rows(text, delimiter, path))
    if not rows:
        raise ValueError(f"{path}: has only empty cells; export the data as well.")
    [(usual, _)] = Counter(len(row.cells) for row in rows).most_common(1)

    def is_title(row: Row) -> bool:
        is_lone_text = len(row.cells) == 1 < usual and not readings(row.cells[0])
        return is_lone_text or (row.cells[0].startswith("#") and not is_missing_number(row.cells[0]))

    rows = list(dropwhile(is_title, rows)) or rows
    width = max(len(row.cells) for row in rows)
    if width > MAX_COLUMNS:
        raise ValueError(f"{path}: has {width} columns; keep at most {MAX_COLUMNS}.")
    longest = [row for row in rows if len(row.cells) == width]
    if 10 * len(longest) < len(rows):
        raise ValueError(
            f"{path}, row {longest[0].line}: has {width} cells, where most rows have {usual}; "
            f"quote cells that contain {delimiter!r}."
        )
    names = Row(_NO_LINE, tuple(str(number) for number in range(1, width + 1)))
    return Table(path, delimiter, names, [Row(line, cells + ("",) * (width - len(cells))) for line, cells in rows])


def _is_header(first: Row, rows: Sequence[Row], wanted: set[str], path: FilePath) -> bool:
    """Whether `first` holds names. `wanted` are those that the user gave."""
    columns = _columns(rows, len(first.cells))
    pairs = [(cell, column) for cell, column in zip(first.cells, columns, strict=True) if cell]
    texts = [(cell, column) for cell, column in pairs if not readings(cell)]
    unique = [(cell, column) for cell, column in texts if cell not in column]
    if any(fold(cell) in wanted or (_is_numeric(column) and not is_missing_number(cell)) for cell, column in unique):
        return True
    if len(texts) == len(pairs):
        return 2 * len(unique) >= len(pairs)
    numbered = [(cell, column) for cell, column in pairs if readings(cell)]
    if not _is_sequence([cell for cell, _ in numbered]):
        return False
    # Names such as 0, 1, 2 or 2019, 2020, 2021 stand out only above text or fractions.
    if any(2 * sum(cell.lstrip("+-").isdecimal() for cell in column) < len(column) for _, column in numbered):
        return True
    raise ValueError(
        f"{path}, row {first.line}: {quote(', '.join(first.cells))} could be names or data; pass --header yes or "
        "--header no."
    )


def _columns(rows: Sequence[Row], width: int) -> list[list[str]]:
    """The cells of each column that are not empty."""
    return [[row.cells[index] for row in rows[:_ROWS_COMPARED] if row.cells[index]] for index in range(width)]


def _is_numeric(column: Sequence[str]) -> bool:
    return 2 * sum(bool(readings(cell)) for cell in column) > len(column)


def _is_sequence(cells: Sequence[str]) -> bool:
    """Whether these are whole numbers that rise in equal steps: at least three, or the 0 and 1 that pandas writes."""
    if not all(cell.isdecimal() for cell in cells):
        return False
    steps = {float(b) - float(a) for a, b in pairwise(cells)}
    return len(steps) == 1 and min(steps) > 0 and (len(cells) > 2 or list(cells) == ["0", "1"])


def _refuse_data_above(table: Table, text: str) -> None:
    """Rows above the header are skipped as titles, so none may be data, as after sorting a file with its header."""
    width = len(table.header.cells)
    above = [row for row in leading_rows(text, table.delimiter) if row.line < table.header.line]
    if not (above := [row for row in above if len(row.cells) == width > 1]):
        return
    columns = _columns(table.rows, width)
    for line, cells in above:
        if all(readings(c) if _is_numeric(column) else c in column for c, column in zip(cells, columns, strict=True)):
            raise ValueError(
                f"{table.path}, row {line}: looks like data, but stands above the header in row {table.header.line}; "
                "move the header to the top, or delete the row."
            )
