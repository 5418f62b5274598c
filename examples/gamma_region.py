"""Three answers to "which gamma distributions fit these 20 observations?", saved as gamma_region.png.

The exact 90% likelihood-ratio region, the Wald ellipse that approximates it, and posterior draws.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.special import digamma

import jmc
from jmc.distributions import Gamma

x = np.random.default_rng(3).gamma(7.0, 13.0, 20)
region_key, posterior_key = jax.random.split(jax.random.key(0, impl="philox4x32"))


# In shape and scale the region is a banana, which a ray can cross twice. Work in log shape and log mean.
def natural(theta):
    return jnp.exp(theta[0]), jnp.exp(theta[1] - theta[0])


def loglikelihood(x, shape, scale):
    return jnp.sum(jax.scipy.stats.gamma.logpdf(x, shape, scale=scale))


def fit(x):
    """The maximum likelihood estimate. Its shape solves log(a) - digamma(a) = gap."""
    gap = jnp.log(jnp.mean(x)) - jnp.mean(jnp.log(x))
    shape = 0.5 / gap + 1 / 6
    shape *= (jnp.log(shape) - digamma(shape)) / gap
    return jnp.log(jnp.stack([shape, jnp.mean(x)]))


def likelihood_ratio(x, theta):
    return 2 * (loglikelihood(x, *natural(fit(x))) - loglikelihood(x, *natural(theta)))


def simulate(key, theta):
    return Gamma(*natural(theta)).sample(key, 20)


estimate = fit(x)
shape, scale = map(float, natural(estimate))
rough_covariance = np.diag([2, 1 / shape]) / 20
region = jmc.confidence_region(
    region_key,
    likelihood_ratio,
    simulate,
    x,
    estimate,
    num_steps=3000,
    level=0.9,
    num_directions=48,
    covariance=rough_covariance,
)
exact = natural(jmc.check(region).value.T)

information = -jax.jit(jax.hessian(lambda p: loglikelihood(x, *p)))(jnp.array([shape, scale]))
angles = np.linspace(0, 2 * np.pi, 200)
circle = np.sqrt(-2 * np.log(0.1)) * np.stack([np.cos(angles), np.sin(angles)])
wald = np.array([[shape], [scale]]) + np.linalg.cholesky(np.linalg.inv(information)) @ circle

# A prior that is flat in log shape and log mean.
kernel = jmc.mcmc.random_walk(lambda theta: loglikelihood(x, *natural(theta)))
chains = jmc.mcmc.sample(posterior_key, kernel, estimate, num_samples=400, thin=10)
draws = natural(chains.samples.reshape(-1, 2).T)

print(f"estimate: shape {shape:.2f}, scale {scale:.2f}")
for name, (shapes, scales) in {"exact region": exact, "Wald ellipse": wald}.items():
    print(f"{name}: shape {shapes.min():.1f}-{shapes.max():.1f}, scale {scales.min():.1f}-{scales.max():.1f}")

fig, ax = plt.subplots(layout="constrained")
ax.plot(*draws, ".", color="0.6", markersize=2, label="posterior draws")
ax.fill(*exact, fill=False, color="C0", linewidth=2, zorder=3, label="exact 90% region")
ax.plot(*wald, "--", color="C1", label="Wald 90% ellipse")
ax.plot(shape, scale, "o", color="black", label="estimate")
ax.plot(7, 13, "x", color="C3", markeredgewidth=2, label="truth")
ax.set(xlabel="shape", ylabel="scale")
ax.legend()
fig.savefig("gamma_region.png", dpi=120)
