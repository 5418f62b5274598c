import re

import numpy as np
import pytest

from jmc.problems.searches import exact_dot, verdict
from jmc.readers.graphs import read_gset, read_qubo
from jmc.readers.qaplib import read_qaplib

GSET = "4 3\n1 2 5\n2 3 -1\n4 1 2\n"
QUBO = "c a comment\np qubo 0 9 2 1\n0 0 -1.5\n7 7 -2\n0 7 0.1\n"
QAP = "2\n\n0 1\n2 0\n\n0 3\n4 5\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "file").write_bytes(text.encode(encoding))
        return tmp_path / "file"

    return save


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (GSET.replace("\n", " \r\n"), "utf-8-sig"),
        (GSET.replace(" ", "\t").replace("-", "\u2212"), "utf-16"),
        ("# G0\n4,3,\n1,2,5\n2, 3, -1.0 # light\n4;1;2e0", "utf-8"),
        ("c DIMACS\np edge 4 3\ne 1 2 5\ne 2 3 -1\ne 4 1 2\n", "utf-8"),
    ],
)
def test_an_edge_list_is_read_as_people_save_it(saved, text, encoding):
    graph = read_gset(saved(text, encoding))
    assert graph.edges.tolist() == [[0, 1], [1, 2], [3, 0]]
    assert graph.weights.tolist() == [5, -1, 2] and graph.weights.dtype == np.int64


def test_a_qubo_keeps_the_numbers_of_its_nodes(saved):
    graph = read_qubo(saved(QUBO))
    assert graph.labels[graph.edges].tolist() == [[0, 0], [7, 7], [0, 7]]
    assert graph.weights.tolist() == [-1.5, -2, 0.1]


@pytest.mark.parametrize("text", [QAP, QAP.replace("2", "2 10", 1), " ".join(QAP.split())])
def test_an_assignment_is_read_in_lines_of_any_length(saved, text):
    assert np.array(read_qaplib(saved(text))).tolist() == [[[0, 1], [2, 0]], [[0, 3], [4, 5]]]


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_gset, "", "empty"),
        (read_gset, GSET[4:], "line 1: expected the counts"),
        (read_gset, GSET[:-6], "announces 3 edges, but 2"),
        (read_gset, GSET[:-2], "line 4: expected two nodes and a weight"),
        (read_gset, GSET + "1 3 1", "line 5: the first line announces only 3"),
        (read_gset, GSET.replace("4 1", "0 1"), "line 4: nodes are numbered from 1 to 4"),
        (read_gset, GSET.replace("4 1", "2 1"), "line 4: this pair is listed twice"),
        (read_gset, GSET.replace("-1", "nan"), "line 3: expected a number"),
        (read_gset, GSET.replace("-1", "1,5"), "line 3: expected a number"),
        (read_gset, "2000000 0", "line 1: there must be from 1 to 1,000,000 nodes"),
        (read_qubo, GSET, "line 1: expected"),
        (read_qubo, QUBO.replace("0 7 ", "0 9 "), "line 5: nodes are numbered from 0 to 8"),
        (read_qubo, QUBO.replace("7 7", "3 7"), "announces 2 nodes and 1 couplers, but 1 and 2"),
        (read_qaplib, QAP[:-2], "8 numbers, but 7"),
        (read_qaplib, QAP + "6", "line 8: two matrices of size 2 have only 8"),
        (read_qaplib, QAP.replace("3", "x"), "line 6: expected a number"),
        (read_qaplib, "5000", "line 1: the size must be"),
    ],
)
def test_a_bad_line_is_named(saved, read, text, message):
    with pytest.raises(ValueError, match=message):
        read(saved(text))


def test_values_are_checked_beyond_64_bits_and_in_decimals():
    assert exact_dot(np.array([2**62, 2**62, 1]), np.array([3, 1, 1])) == 2**64 + 1
    assert exact_dot(np.array([0.1, 0.2, -0.3]), np.ones(3, int)) == 0


def test_the_time_to_solution_is_that_of_enough_runs():
    assert "44 runs, or 22 s" in verdict("cut", 5, 10, 100, 0.5)[1]  # 0.9^43 > 0.01 > 0.9^44
    assert verdict("cut", 5, 9, 9, None)[1].endswith(": 1 run")


@pytest.mark.sweep
@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "best"), [("max_cut", "cut 420"), ("qubo", "energy -8"), ("assignment", "cost 34")]
)
def test_a_built_in_instance_is_solved_reported_and_drawn(command, folder, problem, best):
    done = command(f"run {problem} --out out --plot", runs=32, sweeps=300)
    assert (
        done.code == 0
        and f"{best}, checked in exact arithmetic" in done.out
        and "s at this speed" in done.out
    )
    assert len(list(folder.glob("out/plots/*runs_as_good*"))) == 1


@pytest.mark.slow
def test_a_cut_too_large_for_any_type_of_jax_is_reported_exactly(command, saved):
    path = saved(f"3 3\n1 2 {10**15 + 1}\n2 3 {10**15 + 2}\n1 3 {10**15 + 4}\n")
    done = command("run max_cut", path=path, runs=16)
    assert done.code == 0 and f"largest cut {2 * 10**15 + 6}," in done.out and "node 1: 1 2\n" in done.out


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("problem", "file", "best"),
    [("max_cut", "gset/G1.txt", 11624), ("assignment", "qaplib/bur26a.dat", 5426670)],
)
def test_best_known_values_are_found(command, data, problem, file, best):
    done = command(f"run {problem}", path=data / file, runs=64, sweeps=500)
    assert int(re.search(r"(\d+), checked", done.out)[1]) == best
