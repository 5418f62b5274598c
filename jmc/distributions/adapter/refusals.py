"""Refusing, by name, another library's distribution that is not shown to have what a method needs."""

import math

import jax

from jmc.distributions.adapter.bounds import is_on_simplex
from jmc.distributions.adapter.classes import (
    DistributionLike,
    draw_type,
    event_rank,
    is_users_own,
    kind_of,
    library_of,
)
from jmc.distributions.adapter.families import family_of
from jmc.distributions.adapter.structure import JOINTS, TRANSFORMED, WRAPPERS, all_parts, base_of, parts_of
from jmc.distributions.adapter.traits import has_integers


def check_density(name: str, dist: DistributionLike) -> None:
    """Require a density that can be trusted away from the distribution's own draws."""
    for part in all_parts(dist):
        if library_of(part) is not None and not is_users_own(part) and not _has_checked_density(part):
            raise TypeError(
                f"{name} needs a density that is zero outside its support, or whole numbers with their "
                f"probabilities, and jmc cannot tell that of {kind_of(part)}. Build it from jmc's "
                "distributions, or wrap it in a class of your own whose log_prob is -inf outside the support"
            )


def _has_checked_density(dist: DistributionLike) -> bool:
    kind = kind_of(dist)
    if kind not in WRAPPERS:
        return family_of(dist) is not None
    if kind in JOINTS:
        return True
    if kind in TRANSFORMED and kind_of(base_of(dist)) in JOINTS:
        return False
    # A mixture of counts and reals has atoms among its reals, and so has a count times a fraction.
    return all(has_integers(part) == has_integers(dist) for part in parts_of(dist))


def check_volume(name: str, dist: DistributionLike) -> None:
    """Require a support inside which small steps can stay: a solid region, the simplex or whole numbers."""
    family, kind = family_of(dist), kind_of(dist)
    is_thin = family is not None and family.is_thin
    if kind in TRANSFORMED:
        base = base_of(dist)
        is_thin = (_size(base) != _size(dist) or is_on_simplex(base)) and not is_on_simplex(dist)
    if kind in JOINTS:  # jmc does not map their parts to the simplex
        is_thin = any(map(is_on_simplex, parts_of(dist)))
    if is_thin:
        raise TypeError(
            f"{name} must not be confined to a surface, which a step would leave, and the draws of {kind} "
            "are. Write the model in free coordinates, such as normals that it transforms"
        )
    for part in parts_of(dist):
        check_volume(name, part)


def _size(dist: DistributionLike) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(draw_type(dist)))


def check_coordinatewise(name: str, dist: DistributionLike) -> None:
    """Require that another library's `cdf` is that of each coordinate, and not of a whole vector."""
    if library_of(dist) is not None and event_rank(dist):
        raise TypeError(
            f"{name} must have a cdf for each coordinate, and that of {kind_of(dist)} is for a whole vector. "
            "Pass a batch of scalar distributions"
        )
