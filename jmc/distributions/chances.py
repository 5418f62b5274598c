"""The probabilities and rates with which a distribution chooses among outcomes, and copies with others."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmc.core.known import inspected
from jmc.core.trees import pytree, replace, static
from jmc.distributions import adapter
from jmc.distributions.adapter import DistributionLike
from jmc.distributions.adapter.classes import event_rank, kind_of, library_of
from jmc.distributions.adapter.structure import REPEATED, WRAPPERS, all_parts, base_of, inner_axes, mixing_of
from jmc.distributions.base import PROBABILITY, SampleShape, check_shape, within
from jmc.distributions.binomial import Binomial
from jmc.distributions.discrete import Categorical, choose, normalized

_TWO_WAY = frozenset({"numpyro.BernoulliProbs", "distrax.Bernoulli", "tfp.Bernoulli"})
_MANY_WAY = frozenset({"numpyro.CategoricalProbs", "distrax.Categorical", "tfp.Categorical"})


def with_chances(dist: DistributionLike, change: Callable[[Array], Array]) -> DistributionLike:
    """A distribution with draws of the same type, with `change` applied to each array of chances.

    Those are the probabilities of all outcomes of a finite choice, a mixture's weights, and the expected
    counts of a Poisson or a binomial. A part that is not known to have any is left as it is.
    """
    if (table := _table(dist)) is not None:
        return _Choice(change(table), adapter.draw_type(dist).dtype)
    kind = kind_of(dist)
    if kind == "jmc.Poisson":
        return replace(dist, rate=change(dist.rate))
    if kind == "jmc.Binomial":
        trials, is_flipped = jnp.maximum(dist.n, 1).astype(dist.p.dtype), dist.p > 0.5
        expected = change(trials * jnp.where(is_flipped, 1 - dist.p, dist.p))
        return _Trials(replace(dist, p=expected / trials), is_flipped)
    if kind == "jmc.Mixture":
        dist = replace(dist, weights=change(normalized(dist.weights)))
    if kind in ("jmc.Mixture", "jmc.Joint"):
        return replace(dist, components=tuple(with_chances(part, change) for part in dist.components))
    if (mixture := adapter.mixed(dist)) is not None and adapter.draw_type(dist).ndim == event_rank(dist):
        weights = _table(mixing_of(dist))
        return _Reweighted(change(jnp.exp(mixture.log_weights) if weights is None else weights), dist)
    return dist


def chances_of(dist: DistributionLike) -> list[Array]:
    """The arrays of chances that `with_chances` would change."""
    found: list[Array] = []

    def note(chances: Array) -> Array:
        found.append(chances)
        return chances

    with_chances(dist, note)
    return found


def unchangeable_chances(dist: DistributionLike) -> list[Array]:
    """For the discrete parts that `with_chances` leaves alone: how often a draw has each of their events."""
    parts = [x for x in all_parts(dist) if library_of(x) and kind_of(x) not in WRAPPERS and _table(x) is None]
    return [x for part in parts if adapter.is_discrete(part) for x in inspected(_event_rates, part)]


def _event_rates(dist: Any) -> list[Any]:
    given = {name.lstrip("_"): value for name, value in vars(dist).items() if value is not None}
    if kind_of(dist).endswith("Logits"):
        return []
    chances = [jnp.asarray(given[name], float) for name in ("probs", "gate") if name in given]
    trials = jnp.max(jnp.asarray(given.get("total_count", 1), float))
    rates = [jnp.asarray(given["rate"], float)] if "rate" in given else []
    return [trials * jnp.minimum(chance, 1 - chance) for chance in chances] + rates


def _table(dist: DistributionLike) -> Array | None:
    """If each coordinate of a draw is a choice among 0, 1, ...: their probabilities, along a last axis."""
    kind = kind_of(dist)
    if kind in REPEATED:
        if (table := _table(base_of(dist))) is None:
            return None
        table = jnp.expand_dims(table, [axis - 1 for axis in inner_axes(dist)])
        return jnp.broadcast_to(table, adapter.draw_type(dist).shape + table.shape[-1:])
    if kind in ("jmc.Bernoulli", "jmc.Categorical"):
        probs = dist.p if kind == "jmc.Bernoulli" else dist.probs
    else:
        probs = inspected(_given_probabilities, dist) if kind in _TWO_WAY | _MANY_WAY else None
    if probs is None:
        return None
    probs = jnp.asarray(probs, jnp.result_type(probs, float))
    if kind in _MANY_WAY | {"jmc.Categorical"}:
        return normalized(probs)
    probs = within(PROBABILITY, probs)
    return jnp.stack([1 - probs, probs], axis=-1)


def _given_probabilities(dist: Any) -> Any:
    """None if it was given logits, in which the derivative of a rare outcome is as small as its chance."""
    return dist.probs if kind_of(dist).startswith("numpyro.") else dist._probs


@pytree
class _Choice:
    """A `Categorical` whose draws have this dtype."""

    probs: Array
    dtype: Any = static()

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        return Categorical(self.probs).sample(key, sample_shape).astype(self.dtype)

    def log_prob(self, x: Array) -> Array:
        return Categorical(self.probs).log_prob(x.astype(int))


@pytree
class _Trials:
    """A binomial, as that of its rarer outcome, whose chance keeps its digits. That may be the failures."""

    rarer: Binomial
    is_flipped: Array

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        return self._flipped(self.rarer.sample(key, sample_shape))

    def log_prob(self, x: Array) -> Array:
        return self.rarer.log_prob(self._flipped(x))

    def _flipped(self, counts: Array) -> Array:
        is_flipped, n, counts = jnp.broadcast_arrays(self.is_flipped, self.rarer.n, counts)
        return jnp.where(is_flipped, n.astype(counts.dtype) - counts, counts)


@pytree
class _Reweighted:
    """The components of another library's mixture, with these weights. `log_prob` takes one draw."""

    weights: Array
    original: DistributionLike

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> Array:
        mixture, shape = adapter.mixed(self.original), check_shape(sample_shape)
        assert mixture is not None
        choice_key, *keys = jax.random.split(key, 1 + len(mixture.components))
        draws = [adapter.draw(part, own, shape) for part, own in zip(mixture.components, keys, strict=True)]
        options = draws[0] if mixture.is_batched else jnp.stack(draws, axis=len(shape))
        choice = choose(choice_key, shape, self.weights)
        choice = jnp.expand_dims(choice, range(len(shape), options.ndim))
        return jnp.take_along_axis(options, choice, axis=len(shape)).squeeze(len(shape))

    def log_prob(self, x: Array) -> Array:
        mixture = adapter.mixed(self.original)
        assert mixture is not None
        terms = jnp.concatenate([jnp.ravel(adapter.log_prob(part, x)) for part in mixture.components])
        return jax.nn.logsumexp(terms + jnp.log(normalized(self.weights)))
