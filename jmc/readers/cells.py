"""What one cell of a table holds."""

import math
import re

Row = tuple[int, list[str]]  # its line number in the file, and its cells

_MISSING = {"", "-", "\u2013", "\u2014", ".", "?", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"}
_ERROR = re.compile(r"#[A-Z/0]+[!?]")  # a spreadsheet's, such as #DIV/0!
_PLAIN = re.compile(r"[+-]?[0-9]+")
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} '\u2019]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_CURRENCY = re.compile("[$\u00a3\u00a5\u20ac\u20b9]")
_DRESSED = re.compile(rf"([+-]?) ?{_CURRENCY.pattern} ?(.+)|(.+?) ?(%|{_CURRENCY.pattern})|\((.+)\)")


class Numeric(str):
    """A cell that a workbook stores as a number. No decimal mark of the table's text applies to it."""


def number(cell: str, mark: str) -> float:
    """The value of `cell` as a spreadsheet would read it, if `mark` sets off the decimals; or NaN."""
    if isinstance(cell, Numeric) or _PLAIN.fullmatch(cell):
        return float(cell)
    cell = cell.replace("\u2212", "-")
    if _NUMBERS[mark].fullmatch(cell):
        return float(re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(",", "."))
    if len(cell) > 40 or not (dressed := _DRESSED.fullmatch(cell)):
        return {"true": 1.0, "false": 0.0}.get(cell.lower(), math.nan)
    sign, after, before, unit, bracketed = dressed.groups()
    if bracketed:  # an accountant's minus; but a bare (1) may as well be a footnote
        return -number(bracketed, mark) if _CURRENCY.search(bracketed) or "," in bracketed else math.nan
    if after:  # those who write $1,200 mean twelve hundred
        return (
            math.nan
            if mark == "," and re.fullmatch(r"-?[$\u00a3]\d+,\d{3}", cell)
            else number(sign + after, mark)
        )
    return number(before, mark) / (100 if unit == "%" else 1)


def currencies(cells: list[str]) -> set[str]:
    """The signs of those that the cells name."""
    return set(_CURRENCY.findall("".join(cells)))


def is_number(cell: str) -> bool:
    """Whether it is one, with either decimal mark."""
    return not (math.isnan(number(cell, ".")) and math.isnan(number(cell, ",")))


def is_missing(cell: str) -> bool:
    """Whether it is empty, or holds one of the usual marks of a missing value."""
    return cell.lower() in _MISSING


def is_error(cell: str) -> bool:
    """Whether it holds the result of a spreadsheet's failed formula."""
    return bool(_ERROR.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Whether it holds anything else."""
    return not (is_missing(cell) or is_error(cell) or is_number(cell))


def count_numbers(cells: list[str]) -> int:
    """How many are numbers."""
    return sum(map(is_number, cells))


def holds_numbers(column: list[str]) -> bool:
    """Whether a column is one of numbers, of which some may be missing or mistyped."""
    given = [cell for cell in column if not (is_missing(cell) or is_error(cell))]
    some = given[:: len(given) // 1000 + 1]
    return bool(some) and 2 * count_numbers(some) >= len(some)


def tidied(number: int, raw: list[str]) -> Row:
    """A row without odd spaces, and without its trailing empty cells."""
    cells = [x if isinstance(x, Numeric) else " ".join(x.replace("\u200b", "").split()) for x in raw]
    while cells and not cells[-1]:
        cells.pop()
    return number, cells
