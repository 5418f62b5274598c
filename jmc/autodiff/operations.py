"""A traced program as a plain list of operations, with its calls written out."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
from jax.extend.core import Literal

from jmc.autodiff import primitives, vouching
from jmc.backend import programs

# These stop gradients on the way to a draw, to say that autodiff cannot follow it, not that it stays put.
SAMPLING_LIBRARIES = ("numpyro", "distrax", "tensorflow_probability")


@dataclasses.dataclass(eq=False)
class Value:
    """An array in a program. `constant` is None unless the program itself holds its numbers."""

    aval: Any
    constant: Any = None


@dataclasses.dataclass(eq=False)
class Operation:
    """One primitive.

    Attributes:
        callers: The equations that it lies inside, the innermost first.
        parent: The loop, conditional or custom rule in whose program it is, if any.
    """

    equation: Any
    inputs: list[Value]
    outputs: list[Value]
    callers: tuple[Any, ...]
    parent: "Operation | None"

    @property
    def name(self) -> str:
        """The name of its primitive."""
        return str(self.equation.primitive.name)

    @property
    def outermost(self) -> "Operation":
        """The operation of the whole program that holds this one."""
        return self if self.parent is None else self.parent.outermost

    def inner(self, program: Any) -> "Program":
        """One of the programs that it runs."""
        written_out: dict[int, Program] = vars(self).setdefault("_written_out", {})
        if id(program) not in written_out:
            written_out[id(program)] = Program.of(program, self)
        return written_out[id(program)]

    def is_marked(self, mark: str) -> bool:
        """Whether it lies inside one of the marks of `vouching`."""
        return any(mark in programs.scopes(equation) for equation in (self.equation, *self.callers))

    @functools.cached_property
    def frames(self) -> list[programs.Frame]:
        """The Python calls that made it, the innermost first."""
        return [frame for equation in (self.equation, *self.callers) for frame in programs.frames(equation)]

    def lies_in(self, functions: Mapping[str, frozenset[str]]) -> bool:
        """Whether one of these functions, which are listed by their package, made it."""
        return any(frame.function in functions.get(frame.package, ()) for frame in self.frames)

    @property
    def author(self) -> str:
        """The package whose code asked for it, within the innermost trace; "" for a script."""
        packages = (frame.package for frame in programs.frames(self.equation))
        return next((package for package in packages if package != "jax"), "jax")

    @property
    def is_held(self) -> bool:
        """Whether it is a `stop_gradient` that means what it says: keep this value as it is.

        Libraries also use one as a step towards a derivative that they then supply in another way.
        """
        if self.name != "stop_gradient" or self.is_marked(vouching.SAMPLER):
            return False
        is_users = self.author not in ("jax", "jmc", *SAMPLING_LIBRARIES)
        return is_users or self.lies_in(primitives.SMOOTH_FUNCTIONS)

    @property
    def has_declared_derivative(self) -> bool:
        """Whether it has a custom rule from outside JAX, whose author has so said what its derivative is."""
        return self.name in programs.CUSTOM_RULES and bool(programs.rule_packages(self.equation) - {"jax"})

    @property
    def has_mutable_array(self) -> bool:
        """Whether it takes or gives a `jax.Ref`, or anything else that is no plain array."""
        return not all(isinstance(x.aval, jax.core.ShapedArray) for x in (*self.inputs, *self.outputs))

    def description(self) -> str:
        """Its name and the user's line, for a message."""
        name = "a discrete draw" if self.is_marked(vouching.DISCRETE) else f"`{self.name}`"
        users = (x for x in self.frames if x.package not in ("jax", "jmc", *SAMPLING_LIBRARIES))
        return next((f"{name} at {frame.file}:{frame.line}" for frame in users), name)


@dataclasses.dataclass
class Program:
    """Operations in the order in which they run."""

    inputs: list[Value]
    operations: list[Operation]
    outputs: list[Value]

    @staticmethod
    def of(traced: Any, parent: Operation | None = None) -> "Program":
        """Write out the calls of a traced program, so that a comparison and its uses lie side by side."""
        operations: list[Operation] = []

        def add(traced: Any, inputs: Sequence[Value], callers: tuple[Any, ...]) -> list[Value]:
            jaxpr = programs.jaxpr_of(traced)
            constants = zip(jaxpr.constvars, programs.constants_of(traced), strict=True)
            values = {variable: Value(variable.aval, constant) for variable, constant in constants}
            values.update(zip(jaxpr.invars, inputs, strict=True))

            def read(atoms: Sequence[Any]) -> list[Value]:
                return [Value(x.aval, x.val) if isinstance(x, Literal) else values[x] for x in atoms]

            for equation in jaxpr.eqns:
                if equation.primitive.name in programs.CALLS:
                    outputs = add(programs.called(equation), read(equation.invars), (equation, *callers))
                else:
                    outputs = [Value(variable.aval) for variable in equation.outvars]
                    operations.append(Operation(equation, read(equation.invars), outputs, callers, parent))
                values.update(zip(equation.outvars, outputs, strict=True))
            return read(jaxpr.outvars)

        inputs = [Value(variable.aval) for variable in programs.jaxpr_of(traced).invars]
        outputs = add(traced, inputs, () if parent is None else (parent.equation, *parent.callers))
        return Program(inputs, operations, outputs)

    @functools.cached_property
    def makers(self) -> dict[Value, Operation]:
        """The operation that gives each value."""
        return {value: operation for operation in self.operations for value in operation.outputs}

    @functools.cached_property
    def users(self) -> dict[Value, list[Operation]]:
        """The operations that read each value."""
        users: dict[Value, list[Operation]] = {}
        for operation in self.operations:
            for value in operation.inputs:
                users.setdefault(value, []).append(operation)
        return users


def within(operation: Operation) -> Iterator[Operation]:
    """An operation, and all that lie in its loops and branches."""
    yield operation
    parts = programs.loop(operation.equation)
    for body in programs.branches(operation.equation) or ([parts.body] if parts else []):
        for inner in operation.inner(body).operations:
            yield from within(inner)
