"""The map that a transformed distribution applies to the draws of its base."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc.core.known import inspected
from jmc.distributions.adapter.classes import DistributionLike, draw_type, kind_of, library_of
from jmc.distributions.adapter.families import names

# Increasing functions of one number, which have no parameters.
INCREASING: dict[str, Callable[[Array], Array]] = {
    "exp": jnp.exp,
    "sigmoid": jax.nn.sigmoid,
    "softplus": jax.nn.softplus,
    "tanh": jnp.tanh,
}
_ACTIONS = {
    **dict.fromkeys(("numpyro.ExpTransform", "tfp.Exp"), "exp"),
    **dict.fromkeys(("numpyro.SigmoidTransform", "distrax.Sigmoid", "tfp.Sigmoid"), "sigmoid"),
    **dict.fromkeys(("numpyro.SoftplusTransform", "tfp.Softplus"), "softplus"),
    **dict.fromkeys(("distrax.Tanh", "tfp.Tanh"), "tanh"),
    **dict.fromkeys(("numpyro.StickBreakingTransform", "tfp.SoftmaxCentered"), "simplex"),
    **dict.fromkeys(
        names("numpyro", "CorrCholeskyTransform LowerCholeskyTransform OrderedTransform")
        | names("tfp", "Ascending CorrelationCholesky NormalCDF"),
        "fixed",
    ),
    **dict.fromkeys(
        names(
            "numpyro", "InverseAutoregressiveTransform LowerCholeskyAffine PermuteTransform ReshapeTransform"
        )
        | names(
            "distrax",
            """DiagLinear DiagPlusLowRankLinear LowerUpperTriangularAffine RationalQuadraticSpline
            TriangularLinear UnconstrainedAffine""",
        )
        | names(
            "tfp",
            """Permute RationalQuadraticSpline Reshape ScaleMatvecDiag ScaleMatvecLU ScaleMatvecLinearOperator
            ScaleMatvecTriL SinhArcsinh""",
        ),
        "onto",
    ),
}
# The options with which these bijectors are no longer the plain function.
_OPTIONS = {"tfp.Sigmoid": ("low", "high"), "tfp.Softplus": ("low", "hinge_softness")}


class Step(NamedTuple):
    """One of the maps that are applied in turn.

    Attributes:
        action: "shift" or "scale", by `value`; a key of `INCREASING`; "onto" for a bijection of the whole
            space; "simplex" or "fixed" for a map without parameters onto that or another set; or "unknown".
        value: The amount of a shift or a scale.
    """

    action: str
    value: Any = None


def steps_of(dist: DistributionLike) -> list[Step]:
    """What the map of a transformed distribution is made of, first step first."""
    return inspected(_all_steps, dist)


def _all_steps(dist: Any) -> list[Step]:
    parts = dist.transforms if library_of(dist) == "numpyro" else [dist.bijector]
    return [step for part in parts for step in _steps(part, dist)]


def _steps(bijector: Any, dist: Any) -> list[Step]:
    match kind := kind_of(bijector):
        case "numpyro.IdentityTransform" | "tfp.Identity":
            return []
        case "numpyro.ComposeTransform":
            return [step for part in bijector.parts for step in _steps(part, dist)]
        case "distrax.Chain" | "tfp.Chain":
            return [step for part in reversed(bijector.bijectors) for step in _steps(part, dist)]
        case "numpyro.IndependentTransform":
            return _steps(bijector.base_transform, dist)
        case "distrax.Block":
            return _steps(bijector.bijector, dist)
        case "distrax.BijectorFromTFP":
            return _steps(bijector._tfp_bijector, dist)
        case "distrax.Inverse" | "tfp.Invert":
            return [Step("onto" if _is_onto(bijector.bijector, dist) else "unknown")]
        case "numpyro.AffineTransform":
            return [Step("scale", bijector.scale), Step("shift", bijector.loc)]
        case "distrax.ScalarAffine":
            return [Step("scale", bijector.scale), Step("shift", bijector.shift)]
        case "distrax.Shift" | "tfp.Shift":
            return [Step("shift", bijector.shift)]
        case "tfp.Scale":
            return [Step("scale", jnp.exp(bijector.log_scale) if bijector.scale is None else bijector.scale)]
        case "tfp.MaskedAutoregressiveFlow" | "tfp.RealNVP":
            return [Step("onto" if bijector.parameters["bijector_fn"] is None else "unknown")]
        case "distrax.MaskedCoupling" | "distrax.SplitCoupling":
            return [Step("onto" if _is_coupling_onto(bijector, dist) else "unknown")]
    has_options = any(getattr(bijector, option) is not None for option in _OPTIONS.get(kind, ()))
    return [Step("unknown" if has_options else _ACTIONS.get(kind, "unknown"))]


def _is_onto(bijector: Any, dist: Any) -> bool:
    return all(step.action in ("shift", "scale", "onto") for step in _steps(bijector, dist))


def _is_coupling_onto(coupling: Any, dist: Any) -> bool:
    """Whether the bijector that a coupling layer builds from its conditioner's output is onto."""
    answers = []

    def build(x: Array) -> None:
        if hasattr(coupling, "split_index"):
            x = jnp.split(x, [coupling.split_index], coupling.split_axis)[int(coupling.swap)]
        answers.append(_is_onto(coupling.bijector(coupling.conditioner(x)), dist))

    try:
        jax.eval_shape(build, draw_type(dist))
    except (TypeError, ValueError):  # the layer works on another shape than that of a draw
        return False
    return answers[0]


def forward(dist: DistributionLike, y: Array) -> Array:
    """The draw that a transformed distribution makes of its base's draw `y`."""
    # The call cache sees what a function reads only if it is handed the function, and traces it.
    return jnp.asarray(inspected(lambda dist: functools.partial(_forward, dist), dist)(y))


def _forward(dist: Any, y: Array) -> Any:
    if library_of(dist) == "numpyro":
        return functools.reduce(lambda value, transform: transform(value), dist.transforms, y)
    return dist.bijector.forward(y)


def backward(dist: DistributionLike, x: Array) -> tuple[Array, Array]:
    """The y that `forward` takes to `x`, and log |det dy/dx| for each event in `x`."""
    y, log_det = inspected(lambda dist: functools.partial(_backward, dist), dist)(x)
    return y, log_det


def _backward(dist: Any, x: Array) -> tuple[Array, Array]:
    event_rank = len(dist.event_shape)
    batch_rank = x.ndim - event_rank
    if library_of(dist) == "tfp":
        return dist.bijector.inverse(x), dist.bijector.inverse_log_det_jacobian(x, event_ndims=event_rank)
    if library_of(dist) == "distrax":
        y, log_det = dist.bijector.inverse_and_log_det(x)
        return y, summed_to(batch_rank, log_det)
    log_det = jnp.zeros((), x.dtype)
    for transform in reversed(dist.transforms):
        y = transform.inv(x)
        log_det -= summed_to(batch_rank, transform.log_abs_det_jacobian(y, x))
        x = y
    return x, log_det


def summed_to(rank: int, terms: Array) -> Array:
    """`terms`, summed over all axes after the first `rank`."""
    return jnp.sum(terms, axis=tuple(range(rank, jnp.ndim(terms))))
