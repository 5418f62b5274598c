"""Tables of numbers, as editors and spreadsheets save them."""

import csv
import dataclasses
import difflib
import math
import os
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jmc.readers import layout
from jmc.readers.cells import Row, currencies, holds_numbers, is_error, is_missing, is_number, number
from jmc.readers.text import read_text
from jmc.readers.workbooks import read_sheet

MAX_BYTES, MAX_COLUMNS = 100_000_000, 20_000
# What pandas and R's tidyverse call a column that had no name when they read it.
_SAVED_INDEX = re.compile(r"Unnamed: \d+(\.\d+)?|\.\.\.\d+")
_ODD_NEGATIVE = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")  # as in accounts: (58) or 58-
_DATE_NAME = re.compile(r"\b(date|datum|day|datetime|timestamp)\b")
_SERIAL_DATES = (25_569, 54_789)  # how a spreadsheet counts 1 January of 1970 and of 2050


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Named columns of numbers.

    Attributes:
        names: The columns' names, as the file spells them.
        values: The numbers in float64, rows by columns.
        left_out: The names of the file's other columns.
        rows_left_out: The lines of the file that were left out as totals, or as incomplete.
    """

    names: tuple[str, ...]
    values: NDArray[np.float64]
    left_out: tuple[str, ...] = ()
    rows_left_out: tuple[int, ...] = ()

    def index(self, name: str) -> int:
        """The position of the column called `name`, whatever its letter case."""
        if name in self.left_out:
            raise ValueError(f"the column {name!r} was left out of the table")
        if name in self.names:
            return self.names.index(name)
        folded = [_fold(column) for column in self.names]
        if (count := folded.count(_fold(name))) == 1:
            return folded.index(_fold(name))
        if count:
            raise ValueError(f"{count} columns are called {name!r} but for letter case; spell it as one does")
        if close := difflib.get_close_matches(_fold(name), folded, 1):
            hint = f"did you mean {self.names[folded.index(close[0])]!r}?"
        else:
            hint = f"the columns are {', '.join(self.names[:50])}"
        raise ValueError(f"the table has no column {name!r}; {hint}")


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] = (),
    drop: str | Sequence[str] = (),
    drop_incomplete: bool = False,
    header: bool = True,
    sheet: str | None = None,
) -> Table:
    """Read a row of names above rows of numbers, from an .xlsx workbook or from delimited text.

    Titles, blank rows, `#` comments and unnamed row labels are skipped. A row of units, a row of totals, a
    saved index and a column that holds no numbers are left out, each with a warning. Any other cell that is
    not a number raises `ValueError`, naming its row (the line of the file) and column. A workbook's
    hidden rows and columns, merged cells and uncalculated formulas are named in a warning, or in the error.

    Args:
        path: A file of up to 100 MB.
        columns: The only columns to read, in this order: a list of names, or names joined by commas.
        drop: Columns to leave out, likewise.
        drop_incomplete: Leave out the rows in which a value is missing.
        header: Whether the file has names. If not, they are column1, column2 and so on.
        sheet: The name of a workbook's sheet; by default the first.
    """
    notes: list[str] = []
    page = None
    is_workbook = os.path.isfile(path) and zipfile.is_zipfile(path)
    text = "" if is_workbook else read_text(path, MAX_BYTES)
    try:
        if sheet and not is_workbook:
            raise ValueError("sheet is given, but it is no .xlsx workbook")
        page = read_sheet(path, sheet, MAX_BYTES) if is_workbook else None
        rows, separator = (page.rows, "") if page else layout.split(text)
        if (width := max((len(cells) for _, cells in rows), default=0)) > MAX_COLUMNS:
            raise ValueError(f"it has {width:,} columns, and the limit is {MAX_COLUMNS:,}")
        names, rows = layout.header_and_body(rows, separator, header, notes)
        if page and rows:
            notes += page.notes(first_row=rows[0][0])
        if gone := layout.totals(rows):
            notes.append(f"{layout.listed(gone)}: left out, as a summary of other rows")
        rows = [(line, _padded(line, cells, names, separator)) for line, cells in rows if line not in gone]
        kept = _kept_columns(names, rows, columns, drop, notes)
        rows, numeric = [(line, [cells[j] for j in kept]) for line, cells in rows], [names[j] for j in kept]
        if drop_incomplete:
            gaps = {line for line, cells in rows if any(is_missing(x) or is_error(x) for x in cells)}
            rows, gone = [row for row in rows if row[0] not in gaps], sorted([*gone, *gaps])
        if not (rows and kept):
            raise ValueError("no complete row of numbers is left")
        values = _numbers(numeric, rows, separator)
        if not columns:
            notes += _serial_dates(numeric, values)
    except (ValueError, csv.Error) as error:
        causes = "".join(f". Note: {note}" for note in page.notes()) if page else ""
        raise ValueError(f"{path}: {error}{causes}") from None
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    left_out = filter(None, np.delete(np.array(names, object), kept))
    return Table(tuple(map(str, numeric)), values, tuple(map(str, left_out)), tuple(gone))


def _serial_dates(names: list[str], values: NDArray[np.float64]) -> list[str]:
    """A note for each column that seems to hold dates which have lost their format."""
    first, last = _SERIAL_DATES
    return [
        f"column {name!r} may hold dates, as a spreadsheet's count of days; it is read unless you drop it"
        for name, column in zip(names, values.T, strict=True)
        if _DATE_NAME.search(_fold(name)) and np.all((first <= column) & (column <= last))
    ]


def _padded(line: int, cells: list[str], names: list[str], separator: str) -> list[str]:
    """A row with one cell for each name."""
    if len(cells) > len(names):
        raise ValueError(f"row {line} has {len(cells)} cells, but the header names {len(names)} columns")
    if len(cells) < len(names) and separator == " ":
        raise ValueError(
            f"row {line} has {len(cells)} of {len(names)} cells; "
            f"column {names[len(cells)]!r} or an earlier one is missing"
        )
    return cells + [""] * (len(names) - len(cells))


def _kept_columns(
    names: list[str],
    rows: list[Row],
    columns: str | Sequence[str],
    drop: str | Sequence[str],
    notes: list[str],
) -> list[int]:
    """The positions of those that were chosen; or else of all that hold numbers."""

    def positions(given: str | Sequence[str]) -> list[int]:
        if isinstance(given, str):
            given = [given] if given in names else given.split(",")
        return [Table(tuple(names), np.empty(0)).index(name.strip()) for name in given if name.strip()]

    dropped = set(positions(drop))
    if chosen := positions(columns):
        return [j for j in dict.fromkeys(chosen) if j not in dropped]
    for j, name in enumerate(names):
        if not name or j in dropped:
            continue
        column = [cells[j] for _, cells in rows]
        if _SAVED_INDEX.fullmatch(name) and j == 0:
            notes.append(f"column {name!r} is a saved index, and is left out")
        elif not holds_numbers(column):
            content = "is empty" if all(map(is_missing, column)) else "holds words, not numbers"
            notes.append(f"column {name!r} {content}, and is left out")
        else:
            chosen.append(j)
    return chosen


def _numbers(names: list[str], rows: list[Row], separator: str) -> NDArray[np.float64]:
    """Convert every cell, with the one decimal mark that suits the whole table."""
    grid, (mark, rival) = [cells for _, cells in rows], ",." if separator == ";" else ".,"

    def converted(mark: str) -> NDArray[np.float64]:
        return np.array([[number(cell, mark) for cell in cells] for cells in grid])

    def complain(row: int, column: int, fault: str) -> ValueError:
        return ValueError(f"row {rows[row][0]}, column {names[column]!r}: {fault}")

    values = usual = other = converted(mark)
    # One cell that the other mark cannot read settles it. A workbook's numbers read the same with both.
    is_doubtful = not any(math.isnan(number(x, rival)) for cells in grid for x in cells)
    if is_doubtful or np.isnan(usual).any():
        other = converted(rival)
        values = min(usual, other, key=lambda numbers: np.count_nonzero(np.isnan(numbers)))
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        if is_missing(cell := grid[row][column]):
            raise complain(row, column, "the value is missing; fill it in, or set drop_incomplete=true")
        if is_number(cell) and np.isnan(values[row, column]):
            raise complain(row, column, f"{cell!r} has another decimal mark than the rest of the table")
        if negative := _ODD_NEGATIVE.fullmatch(cell):
            digits = negative[1] or negative[2]
            raise complain(row, column, f"{cell!r} may be a negative number; if so, write -{digits}")
        raise complain(row, column, f"{cell!r:.60} is not a finite number; mend it, or drop the column")
    if values is usual and is_doubtful:
        for row, column in np.argwhere(abs(usual) > abs(other))[:1]:  # a mark was taken to group thousands
            fault = "may have decimals or thousands; save the table without thousands separators"
            raise complain(row, column, f"{grid[row][column]!r} {fault}, or with one more decimal place")
    for name, cells in zip(names, zip(*grid, strict=True), strict=True):
        if len(signs := currencies(list(cells))) > 1:
            raise ValueError(
                f"column {name!r} mixes the currencies {' and '.join(sorted(signs))}; convert to one"
            )
    return values
