"""Whether a distribution's draws are whole numbers, can lie anywhere, and can be differentiated."""

import jax

from jmc.core.known import inspected, surely
from jmc.core.trees import is_float
from jmc.distributions.adapter.classes import DistributionLike, draw_type, is_users_own, kind_of, library_of
from jmc.distributions.adapter.families import NOT_PATHWISE, family_of
from jmc.distributions.adapter.maps import Step, steps_of
from jmc.distributions.adapter.structure import JOINTS, MIXTURES, REPEATED, TRANSFORMED, base_of, parts_of

# Every library's classes of these names have a positive density everywhere.
_UNBOUNDED = (
    "Normal",
    "MultivariateNormal",
    "StudentT",
    "MultivariateStudentT",
    "Cauchy",
    "Laplace",
    "Logistic",
    "Gumbel",
)
# And those of these names have one on all positive numbers.
_POSITIVE = ("LogNormal", "Gamma", "InverseGamma", "Weibull")


def whole_leaves(dist: DistributionLike) -> list[bool]:
    """For each leaf of a draw, whether it is shown to hold whole numbers, which TFP stores as floats."""
    kind = kind_of(dist)
    if (family := family_of(dist)) is not None:
        return [family.is_whole]
    if kind in JOINTS | REPEATED | {"jmc.Joint", "jmc.Truncated"}:
        return [is_whole for part in parts_of(dist) for is_whole in whole_leaves(part)]
    if kind in MIXTURES | {"jmc.Mixture"}:
        return [all(leaf) for leaf in zip(*map(whole_leaves, parts_of(dist)), strict=True)]
    if kind in TRANSFORMED and is_discrete(base_of(dist)) and all(map(_keeps_whole, steps_of(dist))):
        return [True]
    return [not is_float(leaf) for leaf in jax.tree.leaves(draw_type(dist))]


def _keeps_whole(step: Step) -> bool:
    return step.action in ("shift", "scale") and surely(lambda value: value % 1 == 0, step.value)


def is_discrete(dist: DistributionLike) -> bool:
    """Whether all of every draw is whole numbers."""
    return all(whole_leaves(dist))


def has_integers(dist: DistributionLike) -> bool:
    """Whether any part of a draw is whole numbers."""
    return any(whole_leaves(dist))


def covers_everything(dist: DistributionLike) -> bool:
    """Whether every array of floats that has the shape of a draw is shown to be a possible draw."""
    return _is_made_of(_UNBOUNDED, dist)


def has_open_tails(dist: DistributionLike) -> bool:
    """Whether each coordinate of a draw is shown to be free to take any value, or any positive one."""
    return _is_made_of(_UNBOUNDED + _POSITIVE, dist)


def _is_made_of(names: tuple[str, ...], dist: DistributionLike) -> bool:
    kind = kind_of(dist)
    if kind in JOINTS | REPEATED | {"jmc.Joint"}:
        return all(_is_made_of(names, part) for part in parts_of(dist))
    if kind == "jmc.Mixture":
        return any(_is_made_of(names, part) for part in parts_of(dist))
    return not is_users_own(dist) and kind.partition(".")[2] in names


def may_collapse(dist: DistributionLike) -> bool:
    """Whether draws might fall on so few floats that an estimate from them has to be checked for it."""
    return not (getattr(dist, "_is_finely_spaced", False) or is_discrete(dist))


def is_reparameterized(dist: DistributionLike) -> bool:
    """Whether differentiating through a draw is shown to give the right derivative in the parameters."""
    kind, library = kind_of(dist), library_of(dist)
    if library is None:
        return bool(
            getattr(dist, "has_rsample", "FULLY" in repr(getattr(dist, "reparameterization_type", "")))
        )
    # A bijector is differentiable by definition: it has a Jacobian.
    if kind in REPEATED | TRANSFORMED | JOINTS:
        return all(map(is_reparameterized, parts_of(dist)))
    family = family_of(dist)
    if family is None or family.is_whole or kind in NOT_PATHWISE:
        return False
    if library == "numpyro":
        return bool(dist.has_rsample)
    return library == "distrax" or _is_flagged_pathwise(dist)


def _is_flagged_pathwise(dist: DistributionLike) -> bool:
    return inspected(lambda dist: "FULLY" in repr(dist.reparameterization_type), dist)
