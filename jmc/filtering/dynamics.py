"""A model and its observations, as functions of all particles at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc.autodiff.rules import no_gradient
from jmc.backend import avoid_small_matmul_bug
from jmc.core.arguments import check_callable
from jmc.core.trees import PyTree
from jmc.distributions import adapter
from jmc.filtering.laws import Law, draw_for_each, has_density, is_random
from jmc.filtering.model import Model
from jmc.filtering.observations import Observations

_MOVING_EDGE = (
    "a value that is being differentiated may move an end of the support of a law of the model, and no "
    "particle can see the other side. Give a certain part of the state as a plain array, and draw any "
    "other such part in jmc.distributions.from_simulator"
)


class Dynamics(NamedTuple):
    """Functions of arrays whose last axis is that of the particles. `previous` holds the states at t - 1.

    Attributes:
        start: `start(key, places)` gives a first state for each place, and whether its law was invalid.
        propose: `propose(key, previous, t)` gives the same for time t.
        log_correction: `log_correction(previous, states, t)` is the log of the transition's density over the
            proposal's; or None, if the transition is the proposal.
        log_initial: `log_initial(states)` is the log-density of those parts that have one.
        log_transition: `log_transition(previous, states, t)` likewise.
        log_observation: `log_observation(states, t)` is the log-density of what was observed.
        can_lead_to: `can_lead_to(previous, states, t)` is whether the parts that are certain agree.
        lacks_an_outcome: `lacks_an_outcome(previous, states, t)` is whether the first particle could have had
            a discrete outcome that no particle has. At the first time, `previous` is None.
        coarseness: `coarseness(states, t)` is the widest spacing of floats in units of a law's scale.
        length: How many times there are.
        has_simulator: Whether a random part of the transition has no density.
        has_density: Whether all its parts have one.
        is_informative: Whether the state is random at some time at which it is observed.
        status: The flags of the initial distribution.
    """

    start: Callable[[Array, Array], tuple[PyTree, Array]]
    propose: Callable[[Array, PyTree, Array], tuple[PyTree, Array]]
    log_correction: Callable[[PyTree, PyTree, Array], Array] | None
    log_initial: Callable[[PyTree], Array]
    log_transition: Callable[[PyTree, PyTree, Array], Array]
    log_observation: Callable[[PyTree, Array], Array]
    can_lead_to: Callable[[PyTree, PyTree, Array], Array]
    lacks_an_outcome: Callable[[PyTree, PyTree, Array], Array]
    coarseness: Callable[[PyTree, Array], Array]
    length: int
    has_simulator: bool
    has_density: bool
    is_informative: Array
    status: Array


def dynamics_of(model: Model, series: PyTree, proposal_fn: Callable[..., PyTree] | None) -> Dynamics:
    """Check the user's arguments, and vectorise them."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a jmc.filtering.Model; got {type(model).__name__}")
    initial, observations = Law.of("initial", model.initial), Observations.of(series)

    def transition(state: PyTree, t: Array) -> Law:
        return _law_from("transition_fn", model.transition_fn, state, t)

    def observation(state: PyTree, t: Array) -> Law:
        return _law_from("observation_fn", model.observation_fn, state, t)

    state_type, kinds = _read_transition(initial, transition)

    starts_at_random = any(map(is_random, initial.parts))

    def typed(drawn: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), drawn[0], state_type), drawn[1]

    def guarded(log_density: Array, law: Law) -> Array:
        return no_gradient(log_density, law.edges(), _MOVING_EDGE)

    def log_transition(previous: PyTree, state: PyTree, t: Array) -> Array:
        law = transition(previous, t)
        return guarded(law.log_density(state), law)

    def log_observation(state: PyTree, t: Array) -> Array:
        law = observation(state, t)
        return guarded(observations.log_density(law, t), law)

    def coarseness(state: PyTree, t: Array) -> Array:
        return jnp.maximum(transition(state, t).coarseness(), observation(state, t).coarseness())

    def lacks_an_outcome(previous: PyTree, states: PyTree, t: Array) -> Array:
        parent = jax.tree.map(lambda leaf: leaf[..., 0], previous)
        return (initial if previous is None else transition(parent, t)).lacks_an_outcome(states)

    bootstrap = Dynamics(
        start=lambda key, places: typed(draw_for_each(key, lambda _: initial, places)),
        propose=lambda key, previous, t: typed(draw_for_each(key, lambda x: transition(x, t), previous)),
        log_correction=None,
        log_initial=jax.vmap(lambda state: guarded(initial.log_density(state), initial), -1),
        log_transition=_for_each(log_transition),
        log_observation=_for_each(log_observation),
        can_lead_to=_for_each(lambda previous, state, t: transition(previous, t).agrees_with(state)),
        lacks_an_outcome=lacks_an_outcome,
        coarseness=_for_each(coarseness),
        length=observations.length,
        has_simulator="simulator" in kinds,
        has_density=kinds == {"density"},
        is_informative=observations.has_any(first=0 if starts_at_random else 1)
        & (starts_at_random or kinds != {"certain"}),
        status=jnp.bitwise_or.reduce(jnp.stack([adapter.status_of(part) for part in initial.parts])),
    )
    if proposal_fn is None:
        return bootstrap
    check_callable("proposal_fn", proposal_fn, "state, observation, t")
    if bootstrap.has_simulator:
        raise TypeError("proposal_fn needs the density of the transition, and a simulator has none")

    def proposal(state: PyTree, t: Array) -> Law:
        law = _law_from("proposal_fn", proposal_fn, state, observations.at(t), t)
        return _checked_proposal(law, transition(state, t), state_type)

    def propose(key: Array, previous: PyTree, t: Array) -> tuple[PyTree, Array]:
        guided_key, key = jax.random.split(key)
        guided = typed(draw_for_each(guided_key, lambda x: proposal(x, t), previous))
        if observations.is_missing is None:
            return guided
        plain = bootstrap.propose(key, previous, t)
        return jax.tree.map(lambda a, b: jnp.where(observations.has_gap_at(t), a, b), plain, guided)  # type: ignore[no-any-return]

    def log_correction(previous: PyTree, state: PyTree, t: Array) -> Array:
        log_ratio = transition(previous, t).log_density(state) - proposal(previous, t).log_density(state)
        return (
            log_ratio
            if observations.is_missing is None
            else jnp.where(observations.has_gap_at(t), 0, log_ratio)
        )

    return bootstrap._replace(propose=propose, log_correction=_for_each(log_correction))


def _law_from(name: str, fn: Callable[..., PyTree], *arguments: PyTree) -> Law:
    try:
        return Law.of(name, fn(*arguments))
    except jax.errors.TracerArrayConversionError as error:
        error.add_note(
            f"JAX traces {name}, t included: use jax.numpy, and jnp.asarray on tables that it indexes."
        )
        raise


def _for_each(fn: Callable[..., Array]) -> Callable[..., Array]:
    """A function of some states and then a time, for all particles."""

    def mapped(*arguments: Any) -> Array:
        *states, t = arguments
        return jax.vmap(avoid_small_matmul_bug(lambda states: fn(*states, t)), -1)(states)

    return mapped


def _read_transition(initial: Law, transition: Callable[[PyTree, Array], Law]) -> tuple[PyTree, set[str]]:
    """The type that holds the state at every time, and which kinds of part the transition has."""
    found: dict[str, Any] = {}

    def read(state: PyTree, t: Array) -> None:
        law = transition(state, t)
        found.update(draw=law.draw_type(), kinds=set(map(_kind_of, law.parts)))

    state_type = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), initial.draw_type())
    while True:  # an integer may turn into a float, which then spreads to other parts
        jax.eval_shape(lambda state, t: read(state, t), state_type, jnp.int32(1))
        _check_like("transition_fn", found["draw"], state_type)
        wider = jax.tree.map(_promoted, state_type, found["draw"])
        if wider == state_type:
            return state_type, found["kinds"]
        state_type = wider


def _kind_of(part: Any) -> str:
    return "density" if has_density(part) else "simulator" if is_random(part) else "certain"


def _promoted(one: Any, other: Any) -> jax.ShapeDtypeStruct:
    with jax.numpy_dtype_promotion("standard"):
        return jax.ShapeDtypeStruct(one.shape, jnp.promote_types(one.dtype, other.dtype))


def _check_like(name: str, draw: PyTree, state_type: PyTree) -> None:
    given, wanted = (jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (draw, state_type))
    if given != wanted:
        raise ValueError(f"{name} gives the law of a state of shape {given}, but that of initial is {wanted}")


def _checked_proposal(proposal: Law, transition: Law, state_type: PyTree) -> Law:
    """The proposal, with the transition's own values in the parts that are certain."""
    _check_like("proposal_fn", proposal.draw_type(), state_type)
    if "simulator" in map(_kind_of, proposal.parts):
        raise TypeError("proposal_fn must give distributions with a density")
    if _whole_leaves(proposal) != _whole_leaves(transition):
        raise TypeError(
            "proposal_fn and transition_fn must be discrete, continuous or certain in the same parts"
        )
    certain = iter([part for part in transition.parts if not is_random(part)])
    return proposal._replace(parts=[part if is_random(part) else next(certain) for part in proposal.parts])


def _whole_leaves(law: Law) -> list[bool | None]:
    """For each leaf of a draw, whether it is discrete; or None if it is certain."""
    return [x for part in law.parts for x in (adapter.whole_leaves(part) if is_random(part) else [None])]
