"""Parts for a kernel, a move, a distribution or an estimator of your own. jmc's are made of the same."""

from jmc.autodiff.rules import no_gradient
from jmc.autodiff.vouching import continuous
from jmc.core.arguments import check_size, scalar_valued
from jmc.core.status import flag
from jmc.core.trees import invalidate, pytree
from jmc.distributions.adapter import draw, log_density, status_of
from jmc.distributions.noise import exponential, normal, uniform
from jmc.execution.compilation import sampler
from jmc.extend.kernel import Info, Kernel, State, accept, key_noise, normal_noise
from jmc.extend.proposals import symmetric_move
from jmc.extend.scales import initial_scale, scaled, shifted
from jmc.particles.feynman_kac import FeynmanKac, Population, run_particles
from jmc.streaming.means import iid_estimate

__all__ = [
    "FeynmanKac",
    "Info",
    "Kernel",
    "Population",
    "State",
    "accept",
    "check_size",
    "continuous",
    "draw",
    "exponential",
    "flag",
    "iid_estimate",
    "initial_scale",
    "invalidate",
    "key_noise",
    "log_density",
    "no_gradient",
    "normal",
    "normal_noise",
    "pytree",
    "run_particles",
    "sampler",
    "scalar_valued",
    "scaled",
    "shifted",
    "status_of",
    "symmetric_move",
    "uniform",
]
