"""Tracing a call with inputs for the user's numbers and stand-ins for their functions."""

import functools
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmc import backend
from jmc.autodiff.rules import expecting_derivatives
from jmc.backend.programs import constants_of, current_trace, late_input, with_late_inputs
from jmc.caching.forms import Number, Uncacheable, filled, form_of, gaps, is_opaque
from jmc.caching.questions import Answer, Arguments, Attribute, Call, Computation, is_recognising
from jmc.caching.recompiling import outline_of
from jmc.caching.traces import PROGRAM, evaluate
from jmc.core.known import recorder


class Program(NamedTuple):
    """A jitted function, and what must be so for it to serve a call.

    Attributes:
        script: Each question that its trace asked, with the form of the answer.
        inputs: The indices of its inputs, among all that the arguments and those answers hold.
        repeats: For each traced value among all those, the index at which it first stands.
        run: A function of those inputs.
        run_alone: The same, for use outside every transformation, which allows options for the compiler.
        outline: A hash of its operations and sizes, by which a needless compilation is noticed.
    """

    script: tuple[tuple[Any, Any], ...]
    inputs: tuple[int, ...]
    repeats: tuple[int, ...]
    run: Callable[..., Any]
    run_alone: Callable[..., Any]
    outline: int


class _MayBeDifferentiated(Exception):
    """A float has turned out to be traced."""


def record(fn: Callable[..., Any], arguments: Arguments) -> tuple[Program, list[Any]]:
    """The program of `fn(*args, **kwargs)`, and all that was found in the arguments."""
    try:
        return _Recording(arguments, has_derivatives=False).run(fn)
    except _MayBeDifferentiated:
        return _Recording(arguments, has_derivatives=True).run(fn)


def repeats_in(found: list[Any]) -> tuple[int, ...]:
    """For each tracer in a list, the index at which it first stands."""
    first: dict[int, int] = {}
    return tuple(first.setdefault(id(x), i) for i, x in enumerate(found) if isinstance(x, jax.core.Tracer))


class _Recording:
    """One trace. Unless it `has_derivatives`, nothing can differentiate it, so their rules are left out."""

    def __init__(self, arguments: Arguments, has_derivatives: bool) -> None:
        self.arguments, self.has_derivatives = arguments, has_derivatives
        self.script: list[tuple[Any, Any]] = []
        self.found: list[Any] = []
        self.asked: dict[Any, tuple[Answer, list[Any]]] = {}
        # The functions that have been checked for frozen noise, by their index in `found`.
        self.checked: set[int] = set()
        self.computed: list[tuple[Any, Any]] = []
        # Where in `found` each tracer or stand-in has its value, by its id. It is kept, so that the id is.
        self.known: dict[int, tuple[int, Any]] = {}
        # The input that stands for each of the caller's own tracers, by its id and type.
        self.traced: dict[tuple[int, Any], Any] = {}

    def run(self, fn: Callable[..., Any]) -> tuple[Program, list[Any]]:
        def body() -> Any:
            args, kwargs = self._filled(self.arguments.form, self.arguments.found)
            return fn(*args, **kwargs)

        def outermost(anchor: Any) -> Any:
            self.anchor, self.trace = anchor, current_trace()
            return jax.jit(body)()  # one equation, so that adding the late inputs costs no second trace

        tokens = recorder.set(self), is_recognising.set(False)
        try:
            with expecting_derivatives(self.has_derivatives):
                closed, shapes = jax.make_jaxpr(outermost, return_shape=True)(0)
            return _program(closed, shapes, tuple(self.script), repeats_in(self.found)), self.found
        finally:
            recorder.reset(tokens[0])
            is_recognising.reset(tokens[1])
            vars(self).clear()  # a derivative rule in the program may hold a stand-in, and so this

    def knows(self, value: Any) -> bool:
        return id(value) in self.known

    def compute(self, fn: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        parts: list[Any] = []
        form = form_of(arguments, parts)
        sources = [self.known[id(part)][0] if self.knows(part) else [part] for part in parts]
        if not any(isinstance(source, int) for source in sources):
            with jax.ensure_compile_time_eval():
                return fn(*arguments)
        name = _code_of(fn), form, [s if isinstance(s, int) else object() for s in sources]
        for earlier, result in self.computed:
            if earlier == name:
                return result
        answer = self._ask(Computation(fn, form, tuple(sources)))
        self.computed.append((name, self._filled(answer.form, answer.found)))
        return self.computed[-1][1]

    def attribute(self, index: int, name: str) -> Any:
        if (question := Attribute(index, name)) not in self.asked:
            answer = self._ask(question)
            self.asked[question] = answer, [self._filled(answer.form, answer.found)]
        return self.asked[question][1][0]

    def call(self, index: int, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        parts: list[Any] = []
        form = _as_traced(form_of((args, kwargs), parts))
        if (question := Call(index, form, jax.sharding.get_abstract_mesh())) not in self.asked:
            answer = self._ask(question)
            if index not in self.checked:
                self.checked.add(index)
                self.arguments.check_noise(question, self.found)
            numbers = zip(answer.found, (answer.places or {}).values(), strict=True)
            self.asked[question] = answer, [self._as_input(value, aval) for value, aval in numbers]
        answer, tracers = self.asked[question]
        arrays = [x for x, gap in zip(parts, gaps(form), strict=True) if isinstance(gap, Number)]
        outputs = evaluate(answer.program, dict(zip(answer.places or (), tracers, strict=True)), arrays)
        return answer.results.unflatten(map(jnp.asarray, outputs))

    def _ask(self, question: Attribute | Call | Computation) -> Answer:
        answer = self.arguments.answer(question, self.found)
        self.script.append((question, answer.form))
        if answer.error is not None:
            raise answer.error
        return answer

    def _filled(self, form: Any, found: list[Any]) -> Any:
        remaining = iter(found)

        def fill(gap: Any) -> Any:
            if isinstance(gap, Number):
                return self._as_input(next(remaining), gap.aval)
            stand_in = (_CallableStandIn if gap.is_callable else _StandIn)(self, len(self.found))
            self.known[id(stand_in)] = len(self.found), stand_in
            self.found.append(next(remaining))
            return stand_in

        return filled(form, fill)

    def _as_input(self, value: Any, aval: Any) -> Any:
        is_traced = isinstance(value, jax.core.Tracer)
        if is_traced and jnp.issubdtype(aval.dtype, jnp.inexact) and not self.has_derivatives:
            raise _MayBeDifferentiated
        # A parameter that two functions share must be one input, so that a difference moves it in both.
        tracer = self.traced.get((id(value), aval))
        if tracer is None:
            tracer = late_input(self.trace, self.anchor, len(self.found), aval)
        if is_traced:
            self.traced[id(value), aval] = tracer
        else:
            self.known[id(tracer)] = len(self.found), tracer
        self.found.append(value)
        return tracer


class _StandIn:
    """What jmc's code gets in place of a user's object."""

    def __init__(self, recording: _Recording, index: int) -> None:
        self._recording, self._index = recording, index

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self._recording.attribute(self._index, name)

    def __jax_array__(self) -> Any:
        raise Uncacheable("an argument that holds numbers, such as a module, also has code of its own")


class _CallableStandIn(_StandIn):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._recording.call(self._index, args, kwargs)


def _code_of(fn: Any) -> Any:
    """A value that is equal for two functions only if they do the same."""
    if isinstance(fn, functools.partial):
        return fn.func, [_code_of(argument) for argument in fn.args], fn.keywords
    if isinstance(fn, types.FunctionType):
        return fn.__code__, [cell.cell_contents for cell in fn.__closure__ or ()], fn.__defaults__
    return fn


def _as_traced(form: Any) -> Any:
    """A function is traced on the types of its arguments, whether or not their values are known."""
    if isinstance(form, Number):
        return form._replace(is_traced=True)
    return form._replace(parts=tuple(map(_as_traced, form.parts))) if hasattr(form, "parts") else form


def _program(
    closed: Any, shapes: Any, script: tuple[tuple[Any, Any], ...], repeats: tuple[int, ...]
) -> Program:
    """The program of a finished trace."""
    if any(map(is_opaque, jax.tree.leaves(shapes, is_leaf=is_opaque))):
        raise Uncacheable("the result holds a function")
    jaxpr, indices = with_late_inputs(closed)
    constants: Any = constants_of(closed)
    results: Any = jax.tree.structure(shapes)

    def run(*inputs: Any) -> Any:
        return results.unflatten(jax.core.eval_jaxpr(jaxpr, constants, *inputs))

    run.__name__ = run.__qualname__ = PROGRAM
    alone = jax.jit(run, compiler_options=backend.compiler_options(jaxpr))
    return Program(script, indices, repeats, jax.jit(run), alone, outline_of(jaxpr))
