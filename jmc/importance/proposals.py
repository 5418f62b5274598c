"""Normal and Student t proposals over pytrees, and defensive mixtures."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmc.core.arguments import check_number, require
from jmc.core.results import Result
from jmc.core.status import Status
from jmc.core.trees import PyTree, any_leaf, pytree, ravel, replace, select, static
from jmc.distributions import Mixture, MultivariateNormal, MultivariateStudentT, adapter
from jmc.distributions.adapter import DistributionLike
from jmc.distributions.base import SampleShape, each_draw
from jmc.execution.compilation import each_run
from jmc.streaming.means import shaped_like
from jmc.supports.transform import Transform


@pytree
class EllipticalProposal(Result):
    """A normal or Student t distribution over a pytree, as `laplace_proposal` and `refit_proposal` give.

    Attributes:
        flat: The same distribution over vectors, which hold the leaves end to end. After `support=` these
            are the free coordinates, as they are for `scale_matrix`.
        status: The flags of the fit, which every sampler that uses it passes on.
    """

    flat: MultivariateNormal | MultivariateStudentT
    status: Array
    _structure: Any = static()
    _shapes: tuple[tuple[int, ...], ...] = static()
    _transform: Transform | None = None

    reported = ("loc", "scale_matrix")
    _messages: ClassVar = {
        Status.NOT_A_PEAK: (
            "The search ended at a saddle or on a flat direction, or float32 is too coarse to tell.",
            "Enable float64. Failing that, start elsewhere, or add a prior that identifies every parameter.",
        ),
        Status.NOT_CONVERGED: (
            "The fit did not settle, as can happen in float32; or refit_proposal lost a separate mode.",
            "Enable float64, start closer or take more rounds. For several modes, use a Mixture.",
        ),
    }
    has_rsample = True

    @staticmethod
    def of(
        like: PyTree, loc: Array, factor: Array, df: ArrayLike | None, status: Array
    ) -> "EllipticalProposal":
        """The distribution of loc + factor z over pytrees `like` this one, for a lower triangular factor."""
        # The factor is put in as it is, because multiplying it out would square its condition number.
        identity = jnp.eye(loc.size, dtype=loc.dtype)
        unit = MultivariateNormal(loc, identity) if df is None else MultivariateStudentT(df, loc, identity)
        leaves, structure = jax.tree.flatten(like)
        shapes = tuple(jnp.shape(leaf) for leaf in leaves)
        return EllipticalProposal(replace(unit, scale_tril=factor), status, structure, shapes)

    @property
    def loc(self) -> PyTree:
        """The centre, shaped like a draw."""
        return self._unflatten(self.flat.mean if isinstance(self.flat, MultivariateNormal) else self.flat.loc)

    @property
    def scale_matrix(self) -> Array:
        """The covariance of a normal, or the scale matrix of a t, over the leaves laid end to end."""
        return self.flat.covariance if isinstance(self.flat, MultivariateNormal) else self.flat.scale_matrix

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> PyTree:
        """Independent draws, along new leading axes of shape `sample_shape`."""
        return self._unflatten(self.flat.sample(key, sample_shape))

    def log_prob(self, x: PyTree) -> Array:
        """The log-density of each whole draw; `x` may have leading axes."""
        if self._transform is None:
            return self._free_log_prob(x)
        transform = self._transform

        def one(x: PyTree) -> Array:
            is_inside = transform.contains(x) | any_leaf(jnp.isnan, x)
            free = transform.unconstrain(select(is_inside, x, jax.lax.stop_gradient(self.loc)))
            return jnp.where(is_inside, self._free_log_prob(free) - transform.constrain(free)[1], -jnp.inf)

        return each_draw(one, self.loc, x)

    @property
    def _bounds(self) -> list[Array]:
        return jax.tree.leaves(self._transform)

    def _free_log_prob(self, x: PyTree) -> Array:
        parts = []
        for leaf, shape in zip(map(jnp.asarray, self._structure.flatten_up_to(x)), self._shapes, strict=True):
            leading = leaf.shape[: leaf.ndim - len(shape)]
            if leading + shape != leaf.shape:
                raise ValueError(f"x must end in the shape of one draw, {shape}; got shape {leaf.shape}")
            parts.append(leaf.reshape(*leading, math.prod(shape)))
        return self.flat.log_prob(jnp.concatenate(parts, axis=-1))

    def _from_uniforms(self, u: PyTree) -> PyTree:
        return self._unflatten(
            adapter.from_uniforms(self.flat, ravel(u)[0][: sum(map(math.prod, self._shapes))])
        )

    def _unflatten(self, vectors: Array) -> PyTree:
        shapes = (jax.ShapeDtypeStruct(shape, vectors.dtype) for shape in self._shapes)
        free = shaped_like(jax.tree.unflatten(self._structure, shapes))(vectors)
        if self._transform is None:
            return free
        # After vmap the bounds have the same leading axes as the vectors.
        num_runs = jnp.ndim(self.status)
        constrain = each_run(
            lambda transform, x: each_run(transform.constrain, vectors.ndim - 1 - num_runs)(x)[0], num_runs
        )
        return constrain(self._transform, free)


def check_df(df: ArrayLike | None) -> None:
    """Require the degrees of freedom of a proposal to be None or positive."""
    if df is not None:
        require(
            lambda x: (x > 0) & (x < math.inf), "df must be positive and finite, or None for a normal", df=df
        )


def defensive_mixture(proposal: DistributionLike, wide: DistributionLike, share: ArrayLike = 0.1) -> Mixture:
    """Mix a little of a wide distribution into a proposal: q = (1 - share) proposal + share wide.

    No weight is then above 1 / share times what `wide` alone would give, nor 1 / (1 - share) times what
    `proposal` would. With the prior as `wide`, the weights are bounded if the likelihood is.

    Args:
        proposal: A proposal that fits the bulk of the target.
        wide: A distribution with tails at least as heavy as the target's, and draws of the same shape.
        share: The probability of drawing from `wide`.

    >>> import jmc
    >>> from jmc.distributions import Cauchy, Normal
    >>> print(f"{jmc.defensive_mixture(Normal(0.0, 1.0), Cauchy(0.0, 1.0)).log_prob(10.0):.2f}")
    -8.06

    Reference: Hesterberg (1995), Weighted average importance sampling and defensive mixture distributions.
    """
    adapter.check_distribution("proposal", proposal, "log_prob")
    adapter.check_distribution("wide", wide, "log_prob")
    check_number("share", share)
    require(lambda p: (p > 0) & (p < 1), "share must lie strictly between 0 and 1", share=share)
    return Mixture([1 - share, share], [proposal, wide])
