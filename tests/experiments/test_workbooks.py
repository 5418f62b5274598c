"""What a workbook can hold and a text file cannot."""

import zipfile

import openpyxl
import pytest

from jmc.problems.tables import read_table

ROWS = [["a", "b"], [1, 5], [2, 7], [4, 6]]


def workbook(rows=ROWS):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


@pytest.fixture
def read(tmp_path):
    """Saves a workbook, with `old` replaced by `new` in its XML, and reads its values."""

    def save_and_read(book, old=b"", new=b"", **options):
        first, second = tmp_path / "first.xlsx", tmp_path / "second.xlsx"
        book.save(first)
        with zipfile.ZipFile(first) as source, zipfile.ZipFile(second, "w") as target:
            for name in source.namelist():
                xml = source.read(name).replace(b"<v></v>", b"<v/>").replace(b"<v />", b"<v/>")
                target.writestr(name, xml.replace(old, new))
        return read_table(second, **options).values.tolist()

    return save_and_read


def test_a_numeric_cell_is_never_read_again_as_text(read):
    assert read(workbook([["a"], [1.125], [2.375], ["3,5"], [4.625]])) == [[1.125], [2.375], [3.5], [4.625]]
    assert read(workbook([["a"], [1.5], ["3,5"], [1e-7]])) == [[1.5], [3.5], [1e-7]]


def test_a_numeric_cell_does_not_settle_the_decimal_mark_of_text(read):
    with pytest.raises(ValueError, match="'1,234' may have decimals or thousands"):
        read(workbook([["a"], [1.5], ["1,234"]]))


@pytest.mark.parametrize("cover", [[], [["Read me"]]])
def test_an_error_on_the_first_sheet_names_the_others(read, cover):
    book = workbook(cover)
    data = book.create_sheet("Data")
    for row in ROWS:
        data.append(row)
    with pytest.raises(ValueError, match="'Sheet', is read; set sheet to choose another: 'Data'"):
        read(book)
    assert read(book, sheet="Data") == ROWS[1:]


@pytest.mark.parametrize("saved", [b"<v/>", b"<v>0</v>"], ids=["openpyxl", "XlsxWriter"])
def test_a_formula_that_was_never_calculated_is_named(read, saved):
    book = workbook()
    book.active["B3"] = "=A3*2"
    with pytest.raises(ValueError, match="cell B3: a formula that was never calculated"):
        read(book, b"<v/>", saved)
    with pytest.warns(UserWarning, match="cell B3: a formula"):
        assert read(book, b"<v/>", saved, drop_incomplete=True) == [[1, 5], [4, 6]]


def test_a_calculated_formula_gives_its_value(read):
    book = workbook()
    book.active["B3"] = "=A3*2"
    assert read(book, b"<v/>", b"<v>4</v>")[1] == [2, 4]
    book.calculation.fullCalcOnLoad = False
    assert read(book, b"<v/>", b"<v>0</v>")[1] == [2, 0]


def test_merged_cells_are_named_unless_they_are_a_title(read):
    book = workbook([["Title"], *ROWS])
    book.active.merge_cells("A1:B1")
    assert read(book) == ROWS[1:]
    book.active.merge_cells("A4:A5")
    with pytest.raises(ValueError, match=r"A4:A5.* merged cells"):
        read(book)
    with pytest.warns(UserWarning, match="range A4:A5: of merged cells"):
        read(book, drop_incomplete=True)


def test_hidden_rows_and_columns_are_read_and_named(read):
    book = workbook()
    book.active.row_dimensions[3].hidden = book.active.column_dimensions["B"].hidden = True
    with (
        pytest.warns(UserWarning, match="row 3: hidden"),
        pytest.warns(UserWarning, match="column B: hidden"),
    ):
        assert read(book) == ROWS[1:]
