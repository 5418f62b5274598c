"""Ways to write the same problem differently. None of them changes the answer."""

import dataclasses
from collections.abc import Callable
from typing import Any

from benchmarks.generated.problem import Case, Random, log_uniform, pick, rounded

# Sizes at which an index type, a power of two or a block of draws runs out.
SMALL_SIZES = (1, 2, 255, 256, 257)
LARGE_SIZES = (65_535, 65_536, 65_537, 2**17 - 1, 2**17, 2**17 + 1)

# Spellings of the event a > b, for a and b that are equal with probability 0.
EXCEEDS = (
    "{a} > {b}",
    "~({a} <= {b})",
    "jnp.where({a} > {b}, 1.0, 0.0)",
    "jnp.heaviside({a} - {b}, 0.0)",
    "(1 + jnp.sign({a} - {b})) / 2",
    "jnp.maximum({a} - {b}, 0) > 0",
)


def exceeds(random: Random, a: str, b: str) -> str:
    return pick(random, EXCEEDS).format(a=a, b=b)


def sample_size(random: Random) -> tuple[int, tuple[str, ...]]:
    """A number of draws, which in one problem of three is at an edge."""
    if random.random() < 1 / 3:
        return pick(random, SMALL_SIZES + LARGE_SIZES), ("a size at an edge",)
    return pick(random, (2000, 10_000, 40_000)), ()


def scale_and_shift(random: Random, has_density: bool = True) -> tuple[dict[str, float], tuple[str, ...]]:
    """The numbers of x = offset + unit z, and of a constant to add to a log-density. One may be unusual."""
    plain = {"unit": 1.0, "offset": 0.0, "constant": 0.0}
    sign = pick(random, (-1, 1))
    changes = {
        "other units": {"unit": log_uniform(random, 1e-5, 1e5)},
        "an offset": {"offset": rounded(sign * log_uniform(random, 10, 3000))},
        "a constant in the log-density": {"constant": rounded(sign * log_uniform(random, 10, 3000))},
    }
    name = pick(random, (None, *changes))
    numbers = plain | changes.get(name, {})
    if not has_density and numbers.pop("constant"):
        name = None
    return numbers, (name,) if name else ()


def rescaled(draw: Callable[[Random], tuple[dict[str, Any], float]]) -> Callable[[Random], Case]:
    """Cases whose answer is in other units or at an offset. `draw` gives the plain numbers and answer."""

    def draw_case(random: Random) -> Case:
        numbers, answer = draw(random)
        change, names = scale_and_shift(random, has_density=False)
        return Case(numbers | change, change["offset"] + change["unit"] * answer, names)

    return draw_case


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a position holds a vector. Each field is source text with a hole for the other form."""

    pack: str
    unpack: str
    disguises: tuple[str, ...] = ("another pytree",)


VECTOR = Layout("{0}", "{0}", ())
LAYOUTS = (
    VECTOR,
    VECTOR,
    Layout("({0})[None]", "{0}[0]"),
    Layout("dict(head=({0})[0], rest=({0})[1:])", "jnp.append({0}['head'], {0}['rest'])"),
    Layout("(({0})[:1], [({0})[1:]])", "jnp.append({0}[0], {0}[1][0])"),
)


def layout(random: Random, dimension: int) -> Layout:
    return pick(random, LAYOUTS if dimension > 1 else LAYOUTS[:3])
