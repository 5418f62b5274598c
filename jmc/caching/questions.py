"""All that a trace can ask of a call's arguments, in a form that can be asked again of another call's."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import jax

from jmc import backend
from jmc.autodiff.rules import expecting_derivatives
from jmc.backend.programs import current_trace, set_current_trace
from jmc.caching.forms import Number, Uncacheable, filled, form_of, gaps, is_opaque
from jmc.caching.traces import Place, structure_of
from jmc.core.frozen_noise import warn_of_frozen_noise
from jmc.core.known import recorder

# Whether a user's function is being traced to be recognised. A call to jmc inside it is then cached too.
is_recognising = contextvars.ContextVar("is_recognising", default=False)


class Attribute(NamedTuple):
    """An attribute of the object with this number among those found so far."""

    subject: int
    name: str


class Call(NamedTuple):
    """What a function traces to, for positional and keyword arguments of this form."""

    subject: int
    form: Any
    mesh: Any


class Computation(NamedTuple):
    """`fn` of arguments of this form. A source is the number of something found, or [a constant]."""

    fn: Callable[..., Any]
    form: Any
    sources: tuple[Any, ...]


class Answer(NamedTuple):
    """An answer's `form`, which must be the same for a program to be used again, and what fills it."""

    form: Any
    found: list[Any]
    error: Exception | None = None
    # Of a call: the trace, each number's place and type in it, and the structure of its results.
    program: Any = None
    places: dict[Place, Any] | None = None
    results: Any = None


class Arguments:
    """One call's arguments. It traces each function once, however many programs ask about it."""

    def __init__(self, tree: Any) -> None:
        self.found: list[Any] = []
        self.form = form_of(tree, self.found)
        self._trace, self._answers = current_trace(), dict[Any, Answer]()

    def answer(self, question: Attribute | Call | Computation, found: list[Any]) -> Answer:
        """The answer to a question, given all that the arguments and the earlier answers held."""
        with self._as_caller():
            if isinstance(question, Computation):
                values = (found[s] if isinstance(s, int) else s[0] for s in question.sources)
                with jax.ensure_compile_time_eval():
                    return _result_of(question.fn, *filled(question.form, lambda _: next(values)))
            subject = found[question.subject]
            if (name := (id(subject), *question[1:])) not in self._answers:
                is_call = isinstance(question, Call)
                self._answers[name] = (
                    _trace_of(subject, *question[1:])
                    if is_call
                    else _result_of(getattr, subject, question[1])
                )
            return self._answers[name]

    def check_noise(self, question: Call, found: list[Any]) -> None:
        """Trace a function a second time, and warn if it does not hold the same numbers again."""
        first = self.answer(question, found)
        with self._as_caller():
            second = _trace_of(found[question.subject], question.form, question.mesh)
        if second.error is None:
            warn_of_frozen_noise(first.program, second.program)

    @contextlib.contextmanager
    def _as_caller(self) -> Iterator[None]:
        """The context of the call itself, from inside the recording of its program."""
        tokens = recorder.set(None), is_recognising.set(True)
        try:
            with set_current_trace(self._trace), expecting_derivatives(True):
                yield
        finally:
            recorder.reset(tokens[0])
            is_recognising.reset(tokens[1])


def _result_of(fn: Callable[..., Any], *args: Any) -> Answer:
    try:
        result = fn(*args)
    except Exception as error:
        return Answer(type(error), [], error)
    found: list[Any] = []
    return Answer(form_of(result, found), found)


def _trace_of(fn: Callable[..., Any], form: Any, mesh: Any) -> Answer:
    avals, errors = [part.aval for part in gaps(form) if isinstance(part, Number)], []
    trees: list[Any] = []

    def call(*arrays: Any) -> Any:
        remaining = iter(arrays)
        args, kwargs = filled(form, lambda part: next(remaining) if isinstance(part, Number) else _refuse)
        try:
            result = fn(*args, **kwargs)
        except Uncacheable:
            raise
        except Exception as error:  # jmc may be trying what the function accepts
            errors.append(error)
            return []
        for node in filter(is_opaque, jax.tree.leaves(result, is_leaf=is_opaque)):
            if type(node).__module__.partition(".")[0] not in ("numpyro", "distrax"):
                raise Uncacheable(f"a function returns a {type(node).__name__}")
        leaves, tree = jax.tree.flatten(_in_order(result))
        trees.append(tree)
        return leaves

    try:
        with jax.sharding.use_abstract_mesh(mesh):
            program = backend.with_own_constants(jax.make_jaxpr(call)(*avals))
    except TypeError as error:
        raise Uncacheable(f"a function returns more than arrays: {error}") from None
    if errors:
        return Answer(type(errors[0]), [], errors[0])
    numbers: dict[Place, Any] = {}
    results, structure = trees[0], structure_of(program, numbers)
    places = {place: aval for place, (_, aval) in numbers.items()}
    return Answer(
        (structure, results), [value for value, _ in numbers.values()], None, program, places, results
    )


class _OrderedDict(dict[Any, Any]):
    """A pytree that is rebuilt as a plain dict in its own order, where JAX would sort the keys."""


jax.tree_util.register_pytree_node(
    cast(Any, _OrderedDict),
    lambda node: (list(node.values()), tuple(node)),
    lambda keys, values: dict(zip(keys, values, strict=True)),
)


def _in_order(tree: Any) -> Any:
    if type(tree) is dict:
        return _OrderedDict((key, _in_order(value)) for key, value in tree.items())
    return jax.tree.map(
        lambda node: _in_order(node) if type(node) is dict else node,
        tree,
        is_leaf=lambda node: type(node) is dict,
    )


def _refuse(*args: Any, **kwargs: Any) -> None:
    raise Uncacheable("a function of the user's calls one that jmc gave it")
