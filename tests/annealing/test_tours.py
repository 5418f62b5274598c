import jax.numpy as jnp
import numpy as np
import pytest

import jmc
from jmc.problems import get
from jmc.problems.tours import distance_matrix
from jmc.readers.tsplib import read_tsplib

FILE = """NAME: three
TYPE : TSP
COMMENT: a right triangle
DIMENSION: 3
EDGE_WEIGHT_TYPE: EUC_2D
NODE_COORD_SECTION
2 2.5e0 0
1 0 0
3 0 -6
EOF
"""


@pytest.mark.parametrize(
    ("name", "runs", "longest"),
    [
        ("berlin52", 32, 7542),
        ("kroA100", 32, 1.005 * 21282),
        ("att48", 32, 10628),
        ("ulysses22", 32, 7013),
        ("gr24", 32, 1272),
        pytest.param("a280", 16, 1.015 * 2579, marks=pytest.mark.thorough),
    ],
)
@pytest.mark.heavy
@pytest.mark.slow
def test_default_temperatures_on_tsplib(key, data, name, runs, longest):
    problem, params = get("shortest_tour"), {"path": str(data / "tsplib" / f"{name}.tsp")}
    found = jmc.check(jmc.replicate(lambda key: problem(key, **params), key, runs))
    best = found.best()
    assert longest / 1.016 <= best.energy <= longest and sorted(best.position.tolist()) == list(
        range(len(best.position))
    )
    assert problem.report(vars(found), params)[0].startswith(f"shortest tour {best.energy:.0f},")


@pytest.mark.parametrize(
    "content",
    [
        FILE.encode(),
        FILE.replace("\n", "\r\n").encode("utf-16"),
        FILE.lower().replace(" ", "\t")[:-5].encode(),
    ],
    ids=["plain", "utf-16", "tabs-and-no-eof"],
)
def test_cities_are_ordered_by_number_and_halves_round_up(tmp_path, content):
    (tmp_path / "t.tsp").write_bytes(content)
    np.testing.assert_array_equal(distance_matrix(str(tmp_path / "t.tsp")), [[0, 3, 6], [3, 0, 7], [6, 7, 0]])


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        pytest.param(FILE, "", "it is empty", id="empty"),
        ("EUC_2D", "XRAY1", "EUC_2D.*XRAY1"),
        (": 3", ": 85900", "85,900 cities, and the limit is 6,000"),
        (": TSP", ": CVRP", "TYPE must be TSP"),
        ("3 0 -6\n", "", "DIMENSION is 3, but 2"),
        ("3 0 -6", "1 0 -6", "line 9: city 1 is listed twice"),
        ("3 0 -6", "4 0 -6", "numbered from 1"),
        ("2.5e0", "2,5", "line 7"),
        ("2.5e0", "nan", "line 7"),
        ("EOF", "FIXED_EDGES_SECTION\n1 2\n-1", "fixed edges"),
        ("NODE_COORD", "FIXED_EDGES :\n1 2\n-1\nNODE_COORD", "fixed edges"),
        ("EOF", "EDGE_DATA_SECTION\n1 2\n2 3\n-1", "EDGE_DATA_SECTION allows only some edges"),
        ("EOF", "EDGE_DATA_SECTION: 1 2 -1", "EDGE_DATA_SECTION allows only some edges"),
        ("EOF", "DEMAND_SECTION\n1 5", "DEMAND_SECTION is not supported"),
        ("EOF", "EDGE_WEIGHT_SECTION\n1 2 3", "must be EXPLICIT"),
    ],
)
def test_bad_files(tmp_path, old, new, named):
    (tmp_path / "t.tsp").write_text(FILE.replace(old, new))
    with pytest.raises(ValueError, match=named):
        read_tsplib(tmp_path / "t.tsp")


def distances_of(tmp_path, text):
    (tmp_path / "t.tsp").write_text(text)
    return read_tsplib(tmp_path / "t.tsp").distances


@pytest.mark.parametrize(
    ("kind", "first", "second", "distance"),
    [
        ("CEIL_2D", "0 0", "3 4.1", 6),
        ("MAN_2D", "0 0", "3 -4.6", 8),
        ("MAX_3D", "0 0 0", "3 -4.6 1", 5),
        ("EUC_3D", "0 0 0", "2 3 6", 7),
        ("ATT", "0 0", "30 40", 16),
        ("GEO", "0.00 -0.30", "0.00 0.30", 112),  # one degree of the equator is 111.3 km
    ],
)
def test_each_kind_of_edge(tmp_path, kind, first, second, distance):
    text = f"EDGE_WEIGHT_TYPE: {kind}\nNODE_COORD_SECTION\n1 {first}\n2 {second}\n3 {first}\n"
    assert distances_of(tmp_path, text)[0, :2].tolist() == [0, distance]


FORMATS = {
    "FULL_MATRIX": "0 1 2 3 1 0 4 5\n2 4 0 6 3 5 6 0",
    **dict.fromkeys(("UPPER_ROW", "LOWER_COL"), "1 2 3\n4 5 6"),
    **dict.fromkeys(("LOWER_ROW", "UPPER_COL"), "1 2 4 3 5 6"),
    **dict.fromkeys(("UPPER_DIAG_ROW", "LOWER_DIAG_COL"), "0 1 2 3 0 4 5 0 6 0"),
    **dict.fromkeys(("LOWER_DIAG_ROW", "UPPER_DIAG_COL"), "0 1 0 2 4 0 3 5 6 0"),
}


@pytest.mark.parametrize("form", FORMATS)
def test_each_format_of_explicit_distances(tmp_path, form):
    head = "TYPE: TSP (by someone)\nDIMENSION: 4\nEDGE_WEIGHT_TYPE: EXPLICIT\n"
    text = f"{head}EDGE_WEIGHT_FORMAT: {form}\nEDGE_WEIGHT_SECTION\n{FORMATS[form]}"
    assert distances_of(tmp_path, text).tolist() == [[0, 1, 2, 3], [1, 0, 4, 5], [2, 4, 0, 6], [3, 5, 6, 0]]
    with pytest.raises(ValueError, match="are listed"):
        distances_of(tmp_path, text + " 7")


@pytest.mark.slow
def test_moves_among_neighbours_order_a_circle_and_serve_only_annealing(key):
    points = np.exp(2j * np.pi * np.arange(40) / 40)
    edges = jnp.asarray(abs(points[:, None] - points))

    def length(tour):
        return jnp.sum(edges[tour, jnp.roll(tour, 1)])

    move, start = jmc.moves.two_opt(edges, num_neighbors=4), np.random.default_rng(0).permutation(40)
    found = jmc.check(jmc.anneal(key, length, move, start, num_steps=4000, temperature=0.0))
    assert float(found.energy) == pytest.approx(80 * np.sin(np.pi / 40), rel=1e-5)
    with pytest.raises(ValueError, match="not symmetric"):
        jmc.mcmc.metropolis(lambda tour: -length(tour), move)


@pytest.mark.slow
def test_neighbours_are_joined_when_the_cities_just_fill_a_byte(key):
    cities = np.exp(2j * np.pi * np.arange(256) / 256)
    distances = jnp.asarray(abs(cities[:, None] - cities[None]))
    start = np.arange(256)
    start[[100, 101, 254, 255]] = 101, 100, 255, 254

    def length(tour):
        return jnp.sum(distances[tour, jnp.roll(tour, 1)])

    move = jmc.moves.two_opt(distances, num_neighbors=8)
    found = jmc.anneal(key, length, move, start, num_steps=30_000, temperature=0.0)
    assert not found.status and float(found.energy) == pytest.approx(512 * np.sin(np.pi / 256), rel=1e-5)
