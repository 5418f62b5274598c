"""Which rows of a file are its names, and which its data. What is decided on a guess is added to `notes`."""

import collections
import csv
import io
import itertools
import math
import re
from collections.abc import Sequence

from jmc.readers.cells import (
    Row,
    count_numbers,
    holds_numbers,
    is_error,
    is_missing,
    is_number,
    is_word,
    number,
    tidied,
)

_PROSE = re.compile(r"\b(of|the|in|by|for|and|from|with|table|data)\b|[.:]$", re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[<].*[)\]>]|.*[/%°^²³$£€].*|-|(usd|eur|gbp|chf|jpy|dollars?|euros?|count|ratio|each|units?|pct|percent"
    r"|share|none|years?|yrs?|months?|weeks?|days?|hours?|hrs?|min|sec|deg[cf]?|rad|ppm|ppb|rpm|mph|lbs?|ft|in"
    r"|psi|bar|db|bpm|mmhg|kcal|[kmcµμunMG]?(m|g|s|l|pa|hz|wh?|v|a|n|j|mol|k)[23]?)",
    re.IGNORECASE,
)
_TOTAL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|sums?|summe|gesamt|mean|average|avg|median|overall)[:.]?", re.IGNORECASE
)


def split(text: str) -> tuple[list[Row], str]:
    """The rows that are not blank, and the separator that makes the most of a table of them."""
    separator = max("\t;,| ", key=lambda candidate: _fit(_split(text[:200_000], candidate, 200)))
    return _split(text, separator), separator


def _split(text: str, separator: str, max_rows: int | None = None) -> list[Row]:
    if separator == " ":
        text = re.sub(r"[^\S\n]", " ", text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = (tidied(reader.line_num, raw) for raw in reader)
    try:
        return list(itertools.islice((x for x in rows if x[1] and not x[1][0].startswith("```")), max_rows))
    except csv.Error:  # a long line has no such separator
        if max_rows is None:
            raise
        return []


def width_of(rows: list[Row]) -> int:
    """The commonest length among the rows that hold numbers; the greater, in a tie."""
    lengths = collections.Counter(len(cells) for _, cells in rows[:200] if any(map(is_number, cells)))
    return max(lengths, key=lambda length: (lengths[length], length), default=0)


def _fit(rows: list[Row]) -> tuple[bool, float, int]:
    """How much a split looks like a table: a header as wide as the rest, and cells that are numbers."""
    width = width_of(rows)
    has_header = any(len(cells) == width and not count_numbers(cells) for _, cells in rows)
    share = sum(count_numbers(cells) / len(cells) for _, cells in rows) / max(len(rows), 1)
    return has_header and share > 0.1, share, width


def header_and_body(
    rows: list[Row], separator: str, has_header: bool, notes: list[str]
) -> tuple[list[str], list[Row]]:
    """The names, of which that of a column of row labels is empty, and the rows of data."""
    if not (width := width_of(rows)):
        raise ValueError("it holds no rows of numbers")
    if not has_header:
        body = _without_comments(rows, width, notes)
        return [f"column{j + 1}" for j in range(max((len(cells) for _, cells in body), default=0))], body
    found, last = _find_header(rows, width, separator, notes)
    line, names = rows[found]
    if names[0] != "#" or len(names) > width:
        names = names[1:] if names[0] == "#" else [names[0].lstrip("# "), *names[1:]]
    body = _without_comments(rows[last + 1 :], width, notes)
    labels = [cells[0] for _, cells in body]
    is_short = len(names) == width - 1 and len(set(labels)) == len(labels)
    if is_short and (all(map(str.isdecimal, labels)) or all(map(is_word, labels))):
        names = ["", *names]  # R labels its rows, and gives that column no heading
        if labels != [str(i + 1) for i in range(len(body))]:
            notes.append(f"row {line} has one name too few, so the first column is taken for row labels")
    seen: set[str] = set()
    for position, name in enumerate(names):
        if not name and seen and any(any(cells[position : position + 1]) for _, cells in body):
            raise ValueError(f"row {line}: column {position + 1} has no name")
        if name in seen:
            raise ValueError(f"row {line}: two columns are called {name!r}; rename one")
        seen |= {name} - {""}
    return names, body


def _find_header(rows: list[Row], width: int, separator: str, notes: list[str]) -> tuple[int, int]:
    """The positions of the row of names, and of the last row above the data. Any row above it is a title."""
    full = [cells for _, cells in rows[:200] if len(cells) == width and count_numbers(cells)]
    columns = [list(column) for column in zip(*full[len(full) > 1 :], strict=True)]
    is_numeric = [holds_numbers(column) for column in columns]
    found: list[int] = []
    num_data_rows = 0
    for position, (_, cells) in enumerate(rows):
        count = count_numbers(cells)
        if found and count and (len(cells) == width or len(cells) == len(rows[found[-1]][1])):
            break
        if _is_names(cells, columns, is_numeric):
            is_wide = len(cells) >= width or (not found and len(cells) == width - 1)
            found += [position] * (is_wide and not (found and cells[0].startswith("#")))
        elif count and len(cells) == width and (count == width or (num_data_rows := num_data_rows + 1) > 1):
            break
    if not found:
        raise ValueError(
            f"it has no header: a row that names each of its {width} columns must stand above the numbers. "
            "Add one, or set header=false"
        )
    if len(found) == 1:
        return found[0], found[0]
    (upper_line, upper), (line, lower) = (rows[position] for position in found[-2:])
    is_title = len(upper) < width or "" in upper[1:] or upper[0].startswith("#") or line > upper_line + 1
    is_prose = count_numbers(upper) or any(_PROSE.search(cell) for cell in upper)
    has_units = 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in lower) > sum(map(bool, lower))
    # Prose can have as many words as a table has columns, but hardly as many tabs or commas.
    is_wide = separator != " " and width > 2 and not count_numbers(upper)
    if not is_title and (is_wide or (has_units and not is_prose)):
        notes.append(f"row {line} is taken for units, and row {upper_line} for the names")
        return found[-2], found[-1]
    if not (is_title or is_prose):
        notes.append(f"row {line} is taken for the names, and row {upper_line} for a title")
    return found[-1], found[-1]


def _is_names(cells: list[str], columns: list[list[str]], is_numeric: list[bool]) -> bool:
    """Whether a row has words above the numbers. Numbers can be names too, as years or doses are."""
    values = [number(cell, ".") for cell in cells if is_number(cell)]
    if not values or len(cells) != len(columns):
        return 2 * len(values) < len(cells) and not all(map(is_missing, cells))
    is_in_order = len(set(values)) == len(values) and values in (sorted(values), sorted(values, reverse=True))
    if any(numeric and is_word(cell) for cell, numeric in zip(cells, is_numeric, strict=True)):
        return is_in_order or 2 * len(values) < len(cells)
    below = [x for cell, column in zip(cells, columns, strict=True) if is_number(cell) for x in column]
    is_years = len(values) > 1 and is_in_order and all(_is_year(x) for x in cells if is_number(x))
    return is_years and not any(map(_is_year, below))


def _is_year(cell: str) -> bool:
    return bool(re.fullmatch(r"(1[89]|2[01])\d\d", cell))


def _without_comments(rows: list[Row], width: int, notes: list[str]) -> list[Row]:
    """A row that begins with # is a comment, unless it is a full row and that is the start of its label."""
    others = [cells[0] for _, cells in rows if not cells[0].startswith("#")]
    has_labels, kept, hidden, doubtful = not holds_numbers(others), [], [], []
    for line, cells in rows:
        first = cells[0]
        if not first.startswith("#") or is_error(first) or is_missing(first):
            kept.append((line, cells))
        elif len(cells) >= width - 1 and count_numbers(cells[1:]):
            if has_labels and not re.match(r"#+( \D|$)", first):
                kept.append((line, cells))
                doubtful += [line] * (bool(others) and not re.match(r"# ?\d", first))
            else:
                hidden.append(line)
    if hidden:
        notes.append(f"{listed(hidden)}: a row that begins with # is left out as a comment")
    if doubtful:
        notes.append(
            f"{listed(doubtful)}: the # is read as part of a label; for a comment, put a space after it"
        )
    return kept


def totals(rows: list[Row]) -> list[int]:
    """The lines of the rows that sum up others, known by a label at the table's foot or by their values."""

    def label(cells: list[str]) -> str:
        return next((cell.lower() for cell in cells if cell and not is_number(cell)), "")

    found = [line for line, cells in rows if re.match(r"(sub|grand)[ -]?total", label(cells))]
    rest = [row for row in rows if row[0] not in found]
    # A category may be called "average" too, but then not only at the foot.
    used = {label(cells) for _, cells in rest[:-3]} - {"total"}
    while len(rest) > 2 and _TOTAL.fullmatch(last := label(rest[-1][1])) and last not in used:
        found.append(rest.pop()[0])
    start = 0
    for position, (line, cells) in enumerate(rest):
        may_be = "total" in label(cells) or (position == len(rest) - 1 and position - start >= 4)
        if may_be and _is_sum(cells, [above for _, above in rest[start:position]]):
            found.append(line)
            start = position + 1
    return sorted(found)


def _is_sum(cells: list[str], above: list[list[str]]) -> bool:
    """Whether two of a row's numbers, and most of them, are sums of several above."""

    def matches(j: int, mark: str) -> bool:
        if not (total := number(cells[j], mark)) or math.isnan(total):
            return False
        parts = [x for row in above if j < len(row) and (x := number(row[j], mark)) and not math.isnan(x)]
        return (
            len(parts) > 1
            and max(map(abs, parts)) < abs(total)
            and math.isclose(sum(parts), total, rel_tol=1e-4)
        )

    count = sum(matches(j, ".") or matches(j, ",") for j in range(len(cells)))
    return count >= 2 and 2 * count > count_numbers(cells)


def listed(places: Sequence[int | str], noun: str = "row") -> str:
    """The first few rows by number, or other places by name."""
    more = f" and {len(places) - 5:,} more" if len(places) > 5 else ""
    return f"{noun}{'s' * (len(places) > 1)} {', '.join(map(str, places[:5]))}{more}"
