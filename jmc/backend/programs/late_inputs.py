"""Inputs of a program that come to light only in the middle of its trace."""

from typing import Any

from jax.extend.core import Primitive, take_current_trace
from jax.extend.core import set_current_trace as set_current_trace

from jmc.backend.programs.reading import jaxpr_of

# Marks such an input. It is gone before anything is compiled.
_input = Primitive("jmc_input")
_input.def_abstract_eval(lambda anchor, *, index, aval: aval)


def current_trace() -> Any:
    """The transformation to which JAX now hands operations."""
    with take_current_trace() as trace:
        return trace


def late_input(trace: Any, anchor: Any, index: int, aval: Any) -> Any:
    """A new tracer of the type `aval` in an outer `trace`, whose only argument is `anchor`."""
    with set_current_trace(trace):
        return _input.bind(anchor, index=index, aval=aval)


def with_late_inputs(program: Any) -> tuple[Any, tuple[int, ...]]:
    """The jaxpr of that trace with the late inputs in place of its argument, and the index of each."""
    jaxpr = jaxpr_of(program)
    marks = [equation for equation in jaxpr.eqns if equation.primitive is _input]
    rest = [equation for equation in jaxpr.eqns if equation.primitive is not _input]
    indices = tuple(mark.params["index"] for mark in marks)
    return jaxpr.replace(invars=[mark.outvars[0] for mark in marks], eqns=rest), indices
