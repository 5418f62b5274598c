"""A sheet of an Excel workbook: its rows, and what about them a table of text could not show."""

import dataclasses
import os
import warnings
import zipfile
from typing import IO, Any

from jmc.readers.cells import Numeric, Row, tidied
from jmc.readers.layout import listed

NO_OPENPYXL = (
    'a workbook needs openpyxl: pip install openpyxl, or pip install ".[excel]" in a checkout of jmc'
)
_TRUE = ("1", "true")


@dataclasses.dataclass
class Sheet:
    """One sheet. Rows and columns count from 1.

    Attributes:
        name: Its name.
        rivals: The other sheets that the user may have meant; none if they named this one.
        rows: The rows that are not blank.
        uncalculated: The row and column of each formula that has no saved value. Its cell is empty.
        merged: The name and the last row of each range of merged cells.
        hidden_rows: The hidden rows.
        hidden_columns: The first and last column of each hidden range.
    """

    name: str
    rivals: list[str]
    rows: list[Row] = dataclasses.field(default_factory=list)
    uncalculated: set[tuple[int, int]] = dataclasses.field(default_factory=set)
    merged: list[tuple[str, int]] = dataclasses.field(default_factory=list)
    hidden_rows: set[int] = dataclasses.field(default_factory=set)
    hidden_columns: list[tuple[int, int]] = dataclasses.field(default_factory=list)

    def notes(self, first_row: int = 1) -> list[str]:
        """What the user should know of the sheet. Titles above `first_row` may be merged or hidden."""
        from openpyxl.utils import get_column_letter as letter

        notes = []
        if self.rivals:
            notes.append(
                f"only the first of {len(self.rivals) + 1} sheets, {self.name!r}, is read; "
                f"set sheet to choose another: {', '.join(map(repr, self.rivals))}"
            )
        if formulas := [f"{letter(column)}{row}" for row, column in sorted(self.uncalculated)]:
            notes.append(
                f"{listed(formulas, 'cell')}: a formula that was never calculated has no value; "
                "recalculate the workbook in a spreadsheet program, and save it"
            )
        if merged := [name for name, last_row in self.merged if last_row >= first_row]:
            notes.append(
                f"{listed(merged, 'range')}: of merged cells only the first has a value; unmerge and fill all"
            )
        if rows := [line for line, _ in self.rows if line >= first_row and line in self.hidden_rows]:
            notes.append(f"{listed(rows)}: hidden or filtered out, but read; delete a row to leave it out")
        filled = sorted({j for _, cells in self.rows for j, cell in enumerate(cells, 1) if cell})
        if columns := [letter(j) for j in filled if any(a <= j <= b for a, b in self.hidden_columns)]:
            notes.append(
                f"{listed(columns, 'column')}: hidden, but read unless columns or drop says otherwise"
            )
        return notes


def read_sheet(path: str | os.PathLike[str], name: str | None, max_bytes: int) -> Sheet:
    """The named sheet, or the first that is visible. A formula gives its last saved value."""
    try:
        from openpyxl.reader.excel import ExcelReader
    except ImportError:
        raise ValueError(NO_OPENPYXL) from None
    # From a file object, since the library would go by the name's extension.
    with open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
            if size > 4 * max_bytes:
                raise OverflowError
            reader = ExcelReader(file, read_only=True, data_only=True)
            reader.read()
            names = [page.title for page in reader.wb.worksheets if page.sheet_state == "visible" or name]
            if chosen := next((x for x in names if not name or x.casefold() == name.casefold()), None):
                return _read(reader, Sheet(chosen, rivals=[] if name else names[1:]))
        except OverflowError:
            raise ValueError(f"it unpacks to more than the limit of {4 * max_bytes / 1e6:,.0f} MB") from None
        except Exception as error:  # a damaged file can fail anywhere in the library
            raise ValueError(
                f"it cannot be read as an .xlsx workbook ({error!r:.80}); save it as one"
            ) from None
    if not name:
        raise ValueError("it has no visible sheet of cells; set sheet to read a hidden one")
    raise ValueError(f"it has no sheet {name!r}; the sheets are {', '.join(map(repr, names))}")


def _read(reader: Any, sheet: Sheet) -> Sheet:
    """Fill in `sheet` from openpyxl's reader of its workbook."""
    part = next(link.target for entry, link in reader.parser.find_sheets() if entry.name == sheet.name)
    with reader.archive.open(part) as xml:
        _scan(xml, sheet, _awaits_calculation(reader))
    page = reader.wb[sheet.name]
    page.reset_dimensions()  # a file may claim any
    for line, values in enumerate(page.iter_rows(values_only=True), 1):
        cells = ["" if (line, j) in sheet.uncalculated else _cell(x) for j, x in enumerate(values, 1)]
        if (row := tidied(line, cells))[1]:
            sheet.rows.append(row)
    return sheet


def _cell(value: Any) -> str:
    if type(value) in (int, float):
        return Numeric(value)
    return "" if value is None else str(value)


def _awaits_calculation(reader: Any) -> bool:
    """Whether the program that wrote the workbook left its formulas to the one that opens it."""
    from openpyxl.xml.functions import fromstring

    settings = fromstring(reader.archive.read(reader.parser.workbook_part_name)).find("{*}calcPr")
    return settings is not None and settings.get("fullCalcOnLoad") in _TRUE


def _scan(xml: IO[bytes], sheet: Sheet, awaits_calculation: bool) -> None:
    """Note what is hidden, merged or uncalculated. openpyxl tells that only of a fully loaded sheet."""
    from openpyxl.utils import coordinate_to_tuple, range_boundaries
    from openpyxl.xml.functions import iterparse

    line, zeros, has_results = 0, set(), False
    for _, element in iterparse(xml):
        tag, is_hidden = element.tag.rpartition("}")[2], element.get("hidden") in _TRUE
        if tag == "col" and is_hidden:
            sheet.hidden_columns.append((int(element.get("min")), int(element.get("max"))))
        elif tag == "mergeCell":
            sheet.merged.append((element.get("ref"), range_boundaries(element.get("ref"))[3] or 1))
        elif tag == "row":
            line, column = int(float(element.get("r", line + 1))), 0
            if is_hidden:
                sheet.hidden_rows.add(line)
            for cell in element:
                column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
                if cell.find("{*}f") is None:
                    continue
                value = cell.findtext("{*}v")
                if value == "0":
                    zeros.add((line, column))
                elif value or cell.get("t") in ("str", "inlineStr"):  # text may rightly be empty
                    has_results = True
                else:
                    sheet.uncalculated.add((line, column))
            element.clear()
    if awaits_calculation and not has_results:  # XlsxWriter saves 0 for every formula
        sheet.uncalculated |= zeros
