"""One way to use any distribution: jmc's own, a user's, or one from NumPyro, distrax or TFP.

Nothing is presumed of another library's class. `families` lists those that have been checked against their
own draws, and `structure` and `maps` take apart those that wrap others. A class in none of these lists is
only drawn from and evaluated at its own draws: any of its parameters may move its support, and a method that
needs more refuses it by name.
"""

from jmc.distributions.adapter.bounds import edges, is_on_simplex, support
from jmc.distributions.adapter.classes import DistributionLike, check_distribution, draw, draw_type, status_of
from jmc.distributions.adapter.density import has_density, log_density, log_prob
from jmc.distributions.adapter.inverse import from_normals, from_uniforms, has_fine_tails, has_own_inverse
from jmc.distributions.adapter.refusals import check_coordinatewise, check_density, check_volume
from jmc.distributions.adapter.structure import has_path, hides_support, mixed
from jmc.distributions.adapter.traits import (
    covers_everything,
    has_integers,
    has_open_tails,
    is_discrete,
    is_reparameterized,
    may_collapse,
    whole_leaves,
)

__all__ = [
    "DistributionLike",
    "check_coordinatewise",
    "check_density",
    "check_distribution",
    "check_volume",
    "covers_everything",
    "draw",
    "draw_type",
    "edges",
    "from_normals",
    "from_uniforms",
    "has_density",
    "has_fine_tails",
    "has_integers",
    "has_open_tails",
    "has_own_inverse",
    "has_path",
    "hides_support",
    "is_discrete",
    "is_on_simplex",
    "is_reparameterized",
    "log_density",
    "log_prob",
    "may_collapse",
    "mixed",
    "status_of",
    "support",
    "whole_leaves",
]
