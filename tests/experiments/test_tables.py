import numpy as np
import openpyxl
import pytest

from jmc.problems.tables import read_table
from jmc.readers.text import read_text

CLEAN = "salary,größe,runs\n3300,0.272,-69\n2600.5,1.25,58\n"
VALUES = [[3300, 0.272, -69], [2600.5, 1.25, 58]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": " " + CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "semicolons and points": CLEAN.replace(",", ";"),
    "thousands": EUROPEAN.replace("3300", "3.300").replace("2600", "2.600"),
    "quoted": CLEAN.replace("salary", '"salary"').replace("3300", '"3,300"'),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "title": "Salaries, 1991\n\n" + CLEAN,
    "title as wide as the table": "Salaries of players\n" + CLEAN.replace(",", " "),
    "separator line": "sep=;\n" + EUROPEAN,
    "comments": "# " + CLEAN.replace(",", " ") + "# the end\n",
    "empty last column": CLEAN.replace("\n", ",\n"),
    "row labels": ",salary,größe,runs\n0,3300,0.272,-69\n1,2600.5,1.25,58\n",
    "R": '"salary" "größe" "runs"\n"1" 3300 0.272 -69\n"2" 2600.5 1.25 58\n',
    "money": CLEAN.replace("3300", '"$3,300"').replace("2600.5", "$2600.5").replace("-69", "($69)"),
    "percent": CLEAN.replace("0.272", "27.2%").replace("1.25", "125 %"),
    "fenced": f"```csv\n{CLEAN}```\n",
    "typeset minus": CLEAN.replace("-", "\u2212"),
}


def saved(folder, content):
    path = folder / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("form", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, form):
    table = read_table(saved(tmp_path, SAVED[form]))
    assert table.names == ("salary", "größe", "runs")
    np.testing.assert_allclose(table.values, VALUES, rtol=1e-15)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.272", ""), "row 2, column 'größe': the value is missing"),
        (CLEAN.replace("58", ""), "row 3, column 'runs': the value is missing"),
        (CLEAN.replace("3300,0.272,-69", "NA,NA,NA"), "row 2, column 'salary': the value is missing"),
        (CLEAN.replace("3300,0.272", "x,y"), "row 2, column 'salary': 'x' is not"),
        (CLEAN.replace("2600.5", "#DIV/0!"), "row 3, column 'salary': '#DIV/0!' is not"),
        (CLEAN.replace("58", "1e999"), "row 3, column 'runs': '1e999' is not a finite"),
        (CLEAN.replace("58", "58,1") + "1,2,3\n", "row 3 has 4 cells"),
        (CLEAN.replace("1.25,", "").replace(",", " "), "row 3 has 2 of 3 cells"),
        (EUROPEAN.replace("1,25", "1.25"), "row 3, column 'größe': '1.25' has another decimal mark"),
        ("a\tb\n1,234\t5\n", "row 2, column 'a': '1,234' may have decimals or thousands"),
        (CLEAN.replace("runs", "salary"), "two columns are called 'salary'"),
        ("P0,864,50,A,B\nP1,672,60,A,B\nP2,559,96,A,B\n", "no header.*header=false"),
        (CLEAN.replace("58", "NA"), "row 3, column 'runs'.*drop_incomplete=true"),
        ("a,b\n$1,2\n\u20ac3,4\n", "mixes the currencies"),
        ("1,2\n3,4\n", "names each of its 2 columns"),
        ("", "no rows of numbers"),
        (b"PK\x03\x04\x14\x00\x06\x00\x08 workbook.xml", "not a text file"),
    ],
)
def test_a_faulty_table_is_refused_with_the_place(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read_table(saved(tmp_path, content))


def test_a_column_of_words_is_left_out_with_a_warning(tmp_path):
    content = "player,salary,größe,runs,remark\nDoe,3300,0.272,-69\nRoe,2600.5,1.25,58,checked\n"
    with pytest.warns(UserWarning, match="'(player|remark)' holds words") as caught:
        table = read_table(saved(tmp_path, content))
    assert len(caught) == 2
    assert table.names == ("salary", "größe", "runs")
    np.testing.assert_array_equal(table.values, VALUES)


def with_column(name, first, second):
    header, *rows = CLEAN.splitlines()
    return f"{name},{header}\n{first},{rows[0]}\n{second},{rows[1]}\n"


WARNED = {
    "units": (CLEAN.replace("runs\n", "runs\nUSD,m,each\n"), "row 2 is taken for units"),
    "units with spaces": (CLEAN.replace("runs\n", "runs\n[USD],m,count\n").replace(",", " "), "for units"),
    "total": (with_column("", "a", "b") + "Total,5900.5,1.522,-11\n", "row 4: left out"),
    "total and mean": (CLEAN + "Sum,1.522,-11\nMean,0.761,-5.5\n", "rows 4, 5: left out"),
    "saved index": (with_column("Unnamed: 0", 4, 9), "a saved index"),
    "R, a subset": ('"salary" "größe" "runs"\n"4" 3300 0.272 -69\n"9" 2600.5 1.25 58\n', "row labels"),
    "dates": (with_column("day", "2024-01-01", "2024-01-02"), "'day' holds words"),
    "codes": (with_column("place", "1B", "2B"), "'place' holds words"),
    "empty": (with_column("notes", "", "NA"), "'notes' is empty"),
    "labels with #": (with_column("player", "#1 seed", "Doe"), "'player' holds words"),
    "a row commented out": (CLEAN + "# 1,2,3\n", "row 4: a row that begins with # is left out"),
}


@pytest.mark.parametrize("form", WARNED)
def test_what_is_left_out_is_named(tmp_path, form):
    content, warning = WARNED[form]
    with pytest.warns(UserWarning, match=warning):
        table = read_table(saved(tmp_path, content))
    assert table.names == ("salary", "größe", "runs")
    np.testing.assert_array_equal(table.values, VALUES)


def test_an_unlabelled_total_is_known_by_its_values_and_a_firm_called_total_stays(tmp_path):
    rows = "firm,a,b\nEni,1,5\nTotal,2,6\nShell,3,7\nBP,4,8\n"
    with pytest.warns(UserWarning):
        table = read_table(saved(tmp_path, rows + ",10,26\n"))
    assert table.values[:, 0].tolist() == [1, 2, 3, 4] and table.rows_left_out == (6,)


@pytest.mark.filterwarnings("ignore:.*holds words")
@pytest.mark.parametrize(
    "content", ["y,2019,2020\n7,1,0\n8,0,1\n", "land,2019,2020\nA,True,FALSE\nB,false,TRUE\n"]
)
def test_years_are_names_and_truth_values_numbers(tmp_path, content):
    table = read_table(saved(tmp_path, content))
    assert table.names[-2:] == ("2019", "2020") and table.values[:, -2:].tolist() == [[1, 0], [0, 1]]


def test_choosing_columns_and_dropping_rows(tmp_path):
    path = saved(tmp_path, CLEAN + "1,NA,3\n4,5,#DIV/0!\n")
    table = read_table(path, drop_incomplete=True)
    assert table.values.tolist() == VALUES and table.rows_left_out == (4, 5)
    table = read_table(path, columns="RUNS, salary", drop_incomplete=True)
    assert (table.names, table.left_out, table.values[2].tolist()) == (("runs", "salary"), ("größe",), [3, 1])
    assert read_table(path, drop=["größe", "runs"]).values.shape == (4, 1)
    assert read_table(saved(tmp_path, "1,2\n3,4\n"), header=False).values.tolist() == [[1, 2], [3, 4]]
    with pytest.raises(ValueError, match="did you mean 'salary'"):
        read_table(saved(tmp_path, CLEAN), drop="salery")


@pytest.mark.parametrize("cell", ["(69)", "69-"])
def test_an_accountants_negative_number_gets_its_remedy(tmp_path, cell):
    with pytest.raises(ValueError, match=r"row 2, column 'runs': .* write -69"):
        read_table(saved(tmp_path, CLEAN.replace("-69", cell)))


def test_dates_that_lost_their_format_are_read_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="'start_date' may hold dates"):
        assert read_table(saved(tmp_path, with_column("start_date", 45306, 45325))).values[0, 0] == 45306
    assert read_table(saved(tmp_path, with_column("day", 1, 2))).names[0] == "day"


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "table.xlsx"
    for row in (["Salaries"], [], [None, "salary", "größe", "runs"], *([None, *row] for row in VALUES)):
        book.active.append(row)
    book.create_sheet("Small").append(["a", 2019])
    book["Small"].append([1.234, True])
    book.save(path)
    with pytest.warns(UserWarning, match="first of 2 sheets"):
        assert read_table(path).values.tolist() == VALUES
    assert read_table(path, sheet="small").values.tolist() == [[1.234, 1]]
    with pytest.raises(ValueError, match="no sheet 'big'"):
        read_table(path, sheet="big")


@pytest.mark.slow
def test_the_report_names_the_response_the_rows_and_the_columns_and_escapes_them(command, folder):
    rows = "".join(f"{i},{i * i % 7},{i % 4},{'NA' if i == 3 else i % 5},x\n" for i in range(1, 12))
    (folder / "t.csv").write_text("id,y\x1b[2J,a,b,note\n" + rows)
    done = command("run variable_selection", path="t.csv", runs=2, sweeps=2, drop_incomplete="true")
    assert "response: y\\x1b[2J; rows used: 10 (left out: row 4); columns left out: id, note" in done.out
    assert "\x1b" not in done.out + done.err


def test_columns_are_found_in_any_letter_case(tmp_path):
    table = read_table(saved(tmp_path, CLEAN))
    assert (table.index("Salary"), table.index("GRÖSSE")) == (0, 1)
    with pytest.raises(ValueError, match="did you mean 'salary'"):
        table.index("salery")


def test_text_comes_without_mark_or_carriage_returns(tmp_path):
    assert read_text(saved(tmp_path, "é = 1\r\n".encode("utf-16"))) == "é = 1\n"


def test_another_code_page_is_not_garbled_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="line 2; save it as UTF-8"):
        read_text(saved(tmp_path, "a\n\u0446\u0435\u043d\u0430".encode("cp1251")))


def test_baseball(data):
    table = read_table(data / "baseball.dat")
    assert table.names[:2] == ("salary", "average")
    np.testing.assert_array_equal(table.values, np.loadtxt(data / "baseball.dat", skiprows=1))
