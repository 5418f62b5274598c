"""The TSPLIB format of symmetric travelling-salesman instances (Reinelt, 1991)."""

import dataclasses
import math
import os
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jmc.readers.text import read_text

Floats = NDArray[np.float64]
Lines = list[tuple[int, str]]

MAX_CITIES, MAX_BYTES = 6000, 100_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class Instance:
    """The distances between the cities, and their places on a map if the file gives any."""

    distances: Floats
    places: Floats | None


def _nearest_integer(x: Floats) -> Floats:
    return np.floor(x + 0.5)


def _length(gaps: Floats) -> Any:
    return np.sqrt(np.sum(gaps**2, axis=1))


def _on_the_globe(city: Floats, cities: Floats) -> Any:
    """Kilometres, from latitudes and longitudes as degrees.minutes, with TSPLIB's own pi and radius."""
    (lat, lon), (lats, lons) = (
        3.141592 * (np.trunc(x) + 5 * (x - np.trunc(x)) / 3) / 180 for x in (city, cities.T)
    )
    q = np.cos(lon - lons)
    cosines = ((1 + q) * np.cos(lat - lats) - (1 - q) * np.cos(lat + lats)) / 2
    return np.floor(6378.388 * np.arccos(np.clip(cosines, -1, 1)) + 1)


# From one city to all.
_METRICS: dict[str, Callable[[Floats, Floats], Floats]] = {
    **dict.fromkeys(("EUC_2D", "EUC_3D"), lambda a, b: _nearest_integer(_length(a - b))),
    **dict.fromkeys(("MAN_2D", "MAN_3D"), lambda a, b: _nearest_integer(np.sum(abs(a - b), axis=1))),
    **dict.fromkeys(("MAX_2D", "MAX_3D"), lambda a, b: _nearest_integer(np.max(abs(a - b), axis=1))),
    "CEIL_2D": lambda a, b: np.ceil(_length(a - b)),
    "ATT": lambda a, b: np.ceil(np.sqrt(np.sum((a - b) ** 2, axis=1) / 10)),
    "GEO": _on_the_globe,
}
# A tour is someone's answer, and leaves the problem as it is.
_SECTIONS = ("NODE_COORD_SECTION", "EDGE_WEIGHT_SECTION", "DISPLAY_DATA_SECTION", "TOUR_SECTION")
_TRIANGLE = re.compile(r"(UPPER|LOWER)(_DIAG)?_(ROW|COL)")


def read_tsplib(path: str | os.PathLike[str]) -> Instance:
    """A TSPLIB file of type TSP, with its distances rounded as the format says."""
    text = read_text(path, MAX_BYTES)
    try:
        header, sections = _parts(text)
        if (kind := header.get("EDGE_WEIGHT_TYPE", "none")) == "EXPLICIT":
            distances = _explicit(header, sections.get("EDGE_WEIGHT_SECTION", []))
            shown = sections.get("DISPLAY_DATA_SECTION")
            return Instance(distances, _cities(header, shown, 2) if shown else None)
        if kind not in _METRICS:
            raise ValueError(f"EDGE_WEIGHT_TYPE must be EXPLICIT or one of {', '.join(_METRICS)}; got {kind}")
        cities = _cities(header, sections.get("NODE_COORD_SECTION", []), 3 if "3D" in kind else 2)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    distances = np.array([_METRICS[kind](city, cities) for city in cities])
    np.fill_diagonal(distances, 0)
    return Instance(distances, cities[:, ::-1] if kind == "GEO" else cities[:, :2])


def _parts(text: str) -> tuple[dict[str, str], dict[str, Lines]]:
    header: dict[str, str] = {}
    sections: dict[str, Lines] = {}
    lines: Lines = []
    for number, raw in enumerate(text.split("\n"), start=1):
        line = raw.replace("\u2212", "-").replace("\u200b", "").strip().upper()
        if line == "EOF":
            break
        if heading := re.fullmatch(r"(\w+_SECTION|FIXED_EDGES)\b\s*:?\s*(.*)", line):
            lines = sections.setdefault(heading[1], [])
            if heading[2]:
                lines.append((number, heading[2]))
        elif field := re.fullmatch(r"([A-Z_]+)\s*:\s*(.*)", line):
            header[field[1]] = field[2]
            if field[1] == "DIMENSION":
                if not field[2].isdecimal():
                    raise ValueError(f"DIMENSION must be a whole number; got {field[2]!r:.40}")
                _check_size(float(field[2]))
        elif line and not line.startswith(("#", "```")):
            lines.append((number, line))
    if not (header or sections):
        raise ValueError("it is empty, or is no TSPLIB file: it has no line such as DIMENSION: 52")
    if header.get("TYPE", "TSP").split(" ")[0] != "TSP":  # a remark may follow it
        raise ValueError(f"TYPE must be TSP; got {header['TYPE']}")
    _check_sections(header, sections)
    return header, sections


def _check_sections(header: dict[str, str], sections: dict[str, Lines]) -> None:
    """Refuse a section that would change the problem, if it were read."""
    for name in (name for name, lines in sections.items() if lines):
        if name.startswith("FIXED_EDGES"):
            raise ValueError("fixed edges are not supported")
        if name == "EDGE_DATA_SECTION":
            raise ValueError(
                "EDGE_DATA_SECTION allows only some edges, which is not supported; "
                "list EXPLICIT distances, with a large one for each missing edge"
            )
        if name not in _SECTIONS:
            raise ValueError(f"{name:.40} is not supported; a file may have {', '.join(_SECTIONS)}")
        if name == "EDGE_WEIGHT_SECTION" and header.get("EDGE_WEIGHT_TYPE") != "EXPLICIT":
            raise ValueError("EDGE_WEIGHT_SECTION lists distances, so EDGE_WEIGHT_TYPE must be EXPLICIT")


def _check_size(count: float) -> None:
    if count > MAX_CITIES:
        raise ValueError(f"it has {count:,.0f} cities, and the limit is {MAX_CITIES:,}")


def _cities(header: dict[str, str], lines: Lines, dimension: int) -> Floats:
    """Their coordinates, in the order of their numbers."""
    _check_size(len(lines))
    cities: dict[int, list[float]] = {}
    for number, line in lines:
        label, *point = line.split()
        if not label.isdecimal() or len(point) != dimension:
            raise ValueError(
                f"line {number}: expected a city's number and {dimension} coordinates; got {line!r:.60}"
            )
        if int(label) in cities:
            raise ValueError(f"line {number}: city {label} is listed twice")
        cities[int(label)] = [_number(number, word) for word in point]
    if int(header.get("DIMENSION", len(cities))) != len(cities):
        raise ValueError(f"DIMENSION is {header['DIMENSION']}, but {len(cities)} cities are listed")
    if len(cities) < 3 or sorted(cities) != list(range(1, len(cities) + 1)):
        raise ValueError("NODE_COORD_SECTION must list three or more cities, numbered from 1 to n")
    return np.array([cities[label] for label in sorted(cities)])


def _number(line: int, word: str) -> float:
    try:
        if math.isfinite(value := float(word)):
            return value
    except ValueError:
        pass
    raise ValueError(f"line {line}: expected a number, as in 565.0; got {word!r:.40}")


def _explicit(header: dict[str, str], lines: Lines) -> Floats:
    n, form = int(header.get("DIMENSION", 0)), header.get("EDGE_WEIGHT_FORMAT", "none")
    if n < 3:
        raise ValueError("a file of explicit distances needs a DIMENSION of 3 or more")
    if triangle := _TRIANGLE.fullmatch(form):
        is_given = np.tri(n, k=0 if triangle[2] else -1, dtype=bool)
        # The upper triangle by columns is the lower one by rows.
        is_given = is_given.T if (triangle[1] == "UPPER") == (triangle[3] == "ROW") else is_given
    elif form == "FULL_MATRIX":
        is_given = np.ones((n, n), bool)
    else:
        raise ValueError(
            f"EDGE_WEIGHT_FORMAT must be FULL_MATRIX or a triangle, such as UPPER_ROW; got {form}"
        )
    values = np.fromiter((_number(number, word) for number, line in lines for word in line.split()), float)
    if len(values) != is_given.sum():
        raise ValueError(
            f"{form} of {n} cities has {is_given.sum():,} distances, but {len(values):,} are listed"
        )
    distances = np.zeros((n, n))
    distances[is_given] = values
    distances = np.where(is_given, distances, distances.T)
    np.fill_diagonal(distances, 0)
    for i, j in np.argwhere(distances != distances.T)[:1]:
        raise ValueError(f"the distance from city {i + 1} to {j + 1} differs from that back; it must not")
    return distances
