"""Files of whitespace-separated numbers, read so that an error can name its line."""

import math
import os
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jmc.readers.text import read_text

MAX_BYTES = 400_000_000
# A comma parts two numbers, unless spaces or semicolons do that in the same line: then it may be a decimal
# one.
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_COMMA_WITHIN_A_WORD = re.compile(r"\d,\d")


class Line(NamedTuple):
    """The words of a line, and its number in the file."""

    number: int
    words: list[str]

    def error(self, expectation: str) -> ValueError:
        """The error for a line that is not as expected."""
        return ValueError(f"line {self.number}: {expectation}; got {' '.join(self.words)!r:.60}")

    def whole_number(self, index: int, meaning: str) -> int:
        """The word at `index`, as a whole number that is not negative."""
        value = self.value(index)
        if value < 0 or value != int(value):
            raise self.error(f"{meaning} must be a whole number that is not negative")
        return int(value)

    def value(self, index: int) -> int | float:
        """The word at `index`, as an integer if it is written as one."""
        word = self.words[index]
        if not _NUMBER.fullmatch(word) or not math.isfinite(float(word)):
            raise self.error(f"expected a number such as 12 or -0.5 in place of {word!r:.30}")
        return int(word) if word.lstrip("+-").isdecimal() else float(word)


def lines_of(path: str | os.PathLike[str]) -> Iterator[Line]:
    """Each line that holds more than a comment, which starts with #, % or //, or is a line "c ..."."""
    text = read_text(path, MAX_BYTES).replace("\u2212", "-").replace("\u200b", "").replace('"', "")
    for number, raw in enumerate(text.split("\n"), start=1):
        line = re.split(r"#|%|//|```", raw, maxsplit=1)[0].strip()
        has_other_separators = re.search(r"[^,\s][\s;]+[^,\s]", line)
        if not (has_other_separators and _COMMA_WITHIN_A_WORD.search(line)):
            line = line.replace(",", " ")
        words = line.replace(";", " ").split()
        if words and words[0].lower() not in ("c", "eof"):
            yield Line(number, words)


def as_array(values: list[int | float]) -> NDArray[Any]:
    """The numbers as int64 if all are whole and fit, and otherwise as float64."""
    are_whole = all(value == int(value) and abs(value) < 2**63 for value in values)
    return np.array([int(value) for value in values], np.int64) if are_whole else np.array(values, np.float64)
