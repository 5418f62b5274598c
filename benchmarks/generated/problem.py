"""A generated problem is the source text of a program, with a way to draw its numbers and their answer.

The numbers are arguments of the program, so one compilation serves any number of cases. As the program is
text, a case that fails can be printed as a script that needs only jmc.
"""

import dataclasses
import re
import textwrap
import zlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
Random = np.random.Generator

# A script imports each of these only if it uses the name.
IMPORTS = {
    "jax": "import jax",
    "jnp": "import jax.numpy as jnp",
    "lax": "from jax import lax",
    "stats": "from jax.scipy import stats",
    "distrax": "import distrax",
    "numpyro": "import numpyro",
    "npd": "import numpyro.distributions as npd",
    "optax": "import optax",
    "tfd": "from tensorflow_probability.substrates.jax import distributions as tfd",
    "tfb": "from tensorflow_probability.substrates.jax import bijectors as tfb",
    "jmc": "import jmc",
    "jd": "from jmc import distributions as jd",
}


@dataclasses.dataclass(frozen=True)
class Case:
    """The arguments of one run, and the exact answer for them.

    Attributes:
        disguises: How these numbers differ from the plainest ones, such as "other units".
        resolution: How far from `answer` a result may be with no fault. By default, the spacing of floats.
    """

    numbers: dict[str, Any]
    answer: float
    disguises: tuple[str, ...] = ()
    resolution: float | None = None


@dataclasses.dataclass(frozen=True)
class Problem:
    """`body` is that of a function of a key and a case's numbers, which returns an estimate of one number."""

    body: str
    draw_case: Callable[[Random], Case]
    disguises: tuple[str, ...] = ()

    def source(self, names: Sequence[str]) -> str:
        """A module that defines `run(key, *names)`."""
        body = textwrap.indent(self.body, "    ")
        is_used = {name: re.search(rf"(?<![\w.]){name}\.", f"jax. jnp. {body}") for name in IMPORTS}
        imports = "\n".join(line for name, line in IMPORTS.items() if is_used[name])
        return f"{imports}\n\n\ndef run({', '.join(['key', *names])}):\n{body}\n"


@dataclasses.dataclass(frozen=True)
class Generator:
    """Makes the problems of one family for one method.

    Attributes:
        num_programs: How many problems it makes in one round.
        num_cases: How many cases each of them is run on. Dear methods have fewer.
    """

    method: str
    family: str
    make: Callable[[Random], Problem]
    num_programs: int = 1
    num_cases: int = 60

    @property
    def name(self) -> str:
        return f"{self.method}: {self.family}"

    def random(self, seed: int, index: int) -> Random:
        """The randomness of one problem, which does not depend on what else is run."""
        return np.random.default_rng([seed, zlib.crc32(self.name.encode()), index])


def code(*blocks: str) -> str:
    """Join blocks of source text, each without its common indentation."""
    return "\n".join(textwrap.dedent(block).strip("\n").rstrip() for block in blocks if block)


def pick(random: Random, choices: Sequence[T]) -> T:
    return choices[random.integers(len(choices))]


def log_uniform(random: Random, low: float, high: float, size: int | None = None) -> Any:
    return rounded(np.exp(random.uniform(np.log(low), np.log(high), size)))


def uniform(random: Random, low: float, high: float, size: int | None = None) -> Any:
    return rounded(random.uniform(low, high, size))


def rounded(x: Any) -> Any:
    """`x` as float32 holds it, so that an answer is that of the numbers that the program gets."""
    x = np.asarray(x, np.float32).astype(np.float64)
    return x if x.ndim else float(x)


def exactly(value: str, status: str) -> str:
    """The source of an estimate that claims to have no error."""
    return f"jmc.Estimate({value}, 0.0, 1, 1.0, {status})"
