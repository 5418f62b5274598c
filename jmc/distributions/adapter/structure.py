"""Taking apart a distribution that is made of others."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc.core.known import inspected
from jmc.core.trees import PyTree
from jmc.distributions.adapter.classes import DistributionLike, event_rank, is_users_own, kind_of, library_of
from jmc.distributions.adapter.families import names

# Independent copies of one distribution.
REPEATED = (
    names("numpyro", "ExpandedDistribution Independent")
    | names("tfp", "BatchBroadcast Independent Sample")
    | {"distrax.Independent"}
)
TRANSFORMED = frozenset(
    {"numpyro.TransformedDistribution", "distrax.Transformed", "tfp.TransformedDistribution"}
)
MIXTURES = (
    names("numpyro", "MixtureGeneral MixtureSameFamily")
    | names("distrax", "MixtureOfTwo MixtureSameFamily")
    | names("tfp", "Mixture MixtureSameFamily")
)
# A draw is a pytree, with a part from each of several distributions. In TFP they may depend on earlier parts.
JOINTS = names(
    "tfp",
    """JointDistributionCoroutine JointDistributionCoroutineAutoBatched JointDistributionNamed
    JointDistributionNamedAutoBatched JointDistributionSequential JointDistributionSequentialAutoBatched""",
) | {"distrax.Joint"}
WRAPPERS = REPEATED | TRANSFORMED | MIXTURES | JOINTS


def parts_of(dist: DistributionLike) -> list[DistributionLike]:
    """The distributions of which `dist` is directly made, as far as that is known."""
    kind = kind_of(dist)
    if kind in REPEATED | TRANSFORMED:
        return [base_of(dist)]
    if kind in MIXTURES:
        return list(inspected(_components, dist))
    if kind in JOINTS:
        return [part for part, _ in joint_parts(dist)]
    if library_of(dist) is not None:
        return []
    found: list[DistributionLike] = []
    for name in ("components", "dist", "base_dist", "distribution"):
        parts = getattr(dist, name, ())
        found += parts if isinstance(parts, tuple | list) else [parts]
    return found


def all_parts(dist: DistributionLike) -> list[DistributionLike]:
    """`dist`, and all that it is made of at any depth."""
    return [dist, *(inner for part in parts_of(dist) for inner in all_parts(part))]


def base_of(dist: DistributionLike) -> DistributionLike:
    """The distribution that another library's repeats or transforms."""
    if kind_of(dist) == "tfp.TransformedDistribution":
        # If the bijector has a batch of parameters, TFP draws from the base for each of them.
        return inspected(lambda dist: dist._maybe_broadcast_distribution_batch_shape(), dist)
    return dist.base_dist if library_of(dist) == "numpyro" else dist.distribution


def inner_axes(dist: DistributionLike) -> tuple[int, ...]:
    """The axes that TFP's `Sample` puts between its base's batch and event, counted from the end."""
    if kind_of(dist) != "tfp.Sample":
        return ()
    return tuple(range(-event_rank(dist), -event_rank(base_of(dist))))


class Mixed(NamedTuple):
    """Another library's mixture.

    Attributes:
        log_weights: They are normalised along the last axis.
        components: One for each weight; or if `is_batched`, one whose last batch axis is the weights'.
        is_batched: Which of those it is.
    """

    log_weights: Array
    components: list[DistributionLike]
    is_batched: bool


def mixed(dist: DistributionLike) -> Mixed | None:
    """The weights and components of `dist`, if it is another library's mixture."""
    kind = kind_of(dist)
    if kind not in MIXTURES:
        return None
    log_weights = jax.nn.log_softmax(inspected(lambda dist: lambda: _logits(dist), dist)())
    return Mixed(log_weights, parts_of(dist), kind.endswith("SameFamily"))


def _components(dist: Any) -> tuple[DistributionLike, ...]:
    match kind_of(dist):
        case "numpyro.MixtureGeneral":
            return tuple(dist.component_distributions)
        case "numpyro.MixtureSameFamily":
            return (dist.component_distribution,)
        case "distrax.MixtureOfTwo":
            return dist._component_a, dist._component_b
        case "tfp.Mixture":
            return tuple(dist.components)
    return (dist.components_distribution,)


def _logits(dist: Any) -> Any:
    if kind_of(dist) == "distrax.MixtureOfTwo":
        return jnp.log(jnp.stack([dist.prob_a, 1 - dist.prob_a], axis=-1))
    choice = _mixing(dist)
    return choice.logits_parameter() if library_of(choice) == "tfp" else choice.logits


def mixing_of(dist: DistributionLike) -> DistributionLike:
    """The distribution by which another library's mixture chooses a component; None if it has none."""
    return None if kind_of(dist) == "distrax.MixtureOfTwo" else inspected(_mixing, dist)


def _mixing(dist: Any) -> DistributionLike:
    if library_of(dist) == "numpyro":
        return dist.mixing_distribution
    return dist.cat if kind_of(dist) == "tfp.Mixture" else dist.mixture_distribution


def joint_parts(dist: DistributionLike, x: PyTree = None) -> list[tuple[DistributionLike, PyTree]]:
    """Each part of another library's joint distribution given the draw `x`, or some draw, with its value."""
    if library_of(dist) == "tfp":
        parts, x = dist.sample_distributions(value=x, seed=jax.random.key(0))
    else:
        parts = dist.distributions
    structure: Any
    found, structure = jax.tree.flatten(parts, is_leaf=lambda node: hasattr(node, "sample"))
    return list(zip(found, [None] * len(found) if x is None else structure.flatten_up_to(x), strict=True))


def hides_support(dist: DistributionLike) -> bool:
    """Whether `dist` or a part of it is a user's own, so that only its `log_prob` knows its support."""
    return any(is_users_own(part) or kind_of(part) == "jmc.InverseCdf" for part in all_parts(dist))


def has_path(dist: DistributionLike) -> bool:
    """Whether `dist` or a part of it is a `BrownianMotion`."""
    return library_of(dist) is None and (
        kind_of(dist) == "jmc.BrownianMotion" or any(map(has_path, parts_of(dist)))
    )
