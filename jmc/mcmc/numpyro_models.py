"""The posterior of a NumPyro model, in one call."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.autodiff.rules import no_gradient
from jmc.autodiff.thresholds import has_thresholds
from jmc.backend import vmap_in_batches
from jmc.core.arguments import check_key
from jmc.core.known import at_once
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree, first_of, pytree, replace, static
from jmc.execution.compilation import compiled
from jmc.mcmc import report, starts
from jmc.mcmc.assembly import chance_saturations
from jmc.mcmc.chains import Chains, with_flags
from jmc.mcmc.constrained import circles_of
from jmc.mcmc.hmc import hmc
from jmc.mcmc.sampling import sample
from jmc.supports import periodic
from jmc.supports.foreign import is_circular

_MOVING_SITE = (
    "a site's support, or a deterministic site, depends on a value that is being differentiated. Compute "
    "that quantity in the function that you pass to expectation, or use jmc.derivative"
)


def sample_numpyro(
    key: Array,
    model: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    **options: Any,
) -> Chains:
    """Sample the posterior of a NumPyro model with `hmc`.

    The chains move on NumPyro's unconstrained scale, from starts that are spread at random around one point.

    Args:
        key: A PRNG key.
        model: A NumPyro model, whose latent sites are all continuous.
        args: Its positional arguments.
        kwargs: Its keyword arguments.
        **options: Those of `sample`, with `num_samples=1000` by default. `keep` is given the dict of sites.
            `initial_position` is a dict with the start of some sites, or the `state` of an earlier result.

    Returns:
        Chains whose draws are a dict of the latent and deterministic sites, on the model's own scale. Unless
        `keep` is given, `to_arviz()` adds the observed data and their pointwise log-likelihoods.

    >>> import jax, jmc, numpyro
    >>> def model(count):
    ...     rate = numpyro.sample("rate", numpyro.distributions.Exponential(1.0))
    ...     numpyro.sample("count", numpyro.distributions.Poisson(rate), obs=count)
    >>> chains = jmc.mcmc.sample_numpyro(jax.random.key(0), model, (5,))
    >>> round(float(chains.expectation().value["rate"]))
    3
    """
    try:
        from numpyro import handlers, infer
    except ImportError as error:
        raise ImportError("sample_numpyro needs NumPyro: pip install numpyro") from error
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model, which is a function; got {type(model).__name__}")
    if not isinstance(args, tuple | list) or not isinstance(kwargs, Mapping | None):
        raise TypeError("args must be a tuple of the model's arguments, as in (data,), and kwargs a dict")
    key, args, kwargs = check_key(key), tuple(args), dict(kwargs or {})
    # NumPyro's search for a start works inside `shard_map` only if its key is a plain and concrete array.
    start_key = at_once(jax.random.PRNGKey, 0)

    given, keep = options.pop("initial_position", {}), options.pop("keep", None)
    feasible = handlers.substitute(handlers.seed(model, 0), substitute_fn=_feasible_value)
    trace = handlers.trace(feasible).get_trace(*args, **kwargs)
    latent = _latent_sites(trace)
    values = {} if starts.is_state(given) else given
    if not isinstance(values, Mapping) or not values.keys() <= latent:
        raise ValueError(
            f"initial_position must be a Chains.state, or a dict of some of the sites {sorted(latent)}"
        )

    # NumPyro would cut an angle's circle. So each is sampled as another site, which has no bounds.
    unwrapped = {name: f"{name}_unwrapped" for name in latent if is_circular(trace[name]["fn"].support)}
    circle = periodic(-math.pi, math.pi)
    whole = handlers.reparam(model, {name: infer.reparam.CircularReparam() for name in unwrapped})
    strategy = infer.init_to_value(values={unwrapped.get(name, name): x for name, x in values.items()})
    try:
        first, potential, constrain, _ = infer.util.initialize_model(
            start_key, whole, init_strategy=strategy, model_args=args, model_kwargs=kwargs
        )
    except RuntimeError as error:
        if "initial parameters" not in str(error):
            raise
        raise ValueError(
            "no start was found at which the model's density and its gradient are finite. Check the data, or "
            f"pass initial_position, a dict with values for some of the sites {sorted(latent)}"
        ) from error

    def sites(position: dict[str, Array]) -> dict[str, Array]:
        return {name: x for name, x in constrain(position).items() if name not in unwrapped.values()}

    bounded = _bounded_sites(trace, latent - unwrapped.keys())

    def kept(position: dict[str, Array]) -> tuple[PyTree, Array]:
        return keep(sites(position)), _is_near_last_float(bounded, jax.lax.stop_gradient(position))

    chains = sample(
        key,
        hmc(lambda position: -potential(position), support=dict.fromkeys(unwrapped.values(), circle) or None),
        given if starts.is_state(given) else first.z,
        keep=None if keep is None else kept,
        **{"num_samples": 1000, "per_chain": False, **options},
    )
    if keep is not None:
        values, is_near = chains._samples
        is_smooth = not has_thresholds(lambda position: keep(sites(position)), first.z)
        return replace(_with_float_check(chains, is_near), _samples=values, _is_kept_smoothly=is_smooth)
    angles = dict.fromkeys(unwrapped, circle) or None
    chains = compiled(
        _by_site,
        chains,
        sites,
        lambda position: _is_near_last_float(bounded, position),
        lambda position: {name: constrain(position[name]) for name, constrain in bounded.items()},
    )
    chains = replace(chains, _circles=circles_of(angles, chains._samples))
    call, arrays = _Call.of(model, args, kwargs)
    result: Chains = replace(object.__new__(NumPyroChains), **vars(chains), _call=call, _arrays=arrays)
    return result


def _by_site(
    chains: Chains,
    sites: Callable[[PyTree], dict[str, Array]],
    is_near_last_float: Callable[[PyTree], Array],
    bounded_values: Callable[[PyTree], dict[str, Array]],
) -> Chains:
    """The chains with their draws on the model's scale, and flagged if floats cannot hold those."""
    positions, shape = chains._pooled(), chains._logdensity.shape
    free = jax.lax.stop_gradient(positions)
    chains = _with_float_check(chains, jax.vmap(is_near_last_float)(free))
    for name, values in jax.vmap(bounded_values)(free).items():
        chains = with_flags(chains, flag(_is_on_a_coarse_grid(free[name], values), Status.INACCURATE))
    draws = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), vmap_in_batches(sites)(positions))
    return replace(
        chains,
        _samples=jax.lax.stop_gradient(draws),
        _logdensity=no_gradient(chains._logdensity, draws, _MOVING_SITE),
        _is_kept_smoothly=not has_thresholds(sites, first_of(positions)),
    )


def _with_float_check(chains: Chains, is_near_last_float: Array) -> Chains:
    """The chains, flagged if more of their draws are near a last float than chance explains."""
    is_frequent = jnp.sum(is_near_last_float) >= chance_saturations(is_near_last_float.size)
    return with_flags(chains, flag(is_frequent, Status.INACCURATE))


def _is_on_a_coarse_grid(free: Array, values: Array) -> Array:
    """Whether a site's values often stay the same while its free coordinates move, as within wide bounds.

    The share of such steps is about the mass of one value, by which the chance of an event may be off.
    """
    num_ties = jnp.sum((values[1:] == values[:-1]) & (free[1:] != free[:-1]), axis=0)
    return jnp.any(num_ties > 4 + math.sqrt(len(free)))


def _bounded_sites(
    trace: Mapping[str, dict[str, Any]], names: set[str]
) -> dict[str, Callable[[Array], Array]]:
    """For each named site with bounds, the map from its free coordinates to values that may round."""
    from numpyro.distributions import biject_to, constraints

    def map_of(support: Any) -> Callable[[Array], Array] | None:
        entries = support
        while hasattr(entries, "base_constraint"):
            entries = entries.base_constraint
        if entries == constraints.simplex:  # each free coordinate gives a share of what is left
            return cast(Callable[[Array], Array], biject_to(constraints.unit_interval))
        return (
            biject_to(support) if hasattr(entries, "lower_bound") or hasattr(entries, "upper_bound") else None
        )

    maps = {name: map_of(trace[name]["fn"].support) for name in sorted(names)}
    return {name: constrain for name, constrain in maps.items() if constrain is not None}


def _is_near_last_float(maps: Mapping[str, Callable[[Array], Array]], position: dict[str, Array]) -> Array:
    """Whether a little beyond this position, some site's value would no longer change.

    NumPyro's density may end there, which chains would take for a wall and not report.
    """
    is_near = jnp.array(False)
    for name, constrain in maps.items():
        for side in (1, -1):
            is_near |= jnp.any(constrain(position[name] + side) == constrain(position[name] + 2 * side))
    return is_near


def _feasible_value(site: dict[str, Any]) -> Any:
    """A value for a continuous latent site, whose prior may be improper and so have no draws."""
    from numpyro.infer import init_to_feasible

    return init_to_feasible(site) if site["type"] == "sample" and not site["fn"].support.is_discrete else None


def _latent_sites(trace: Mapping[str, dict[str, Any]]) -> set[str]:
    """Their names. A site that `hmc` would get wrong is refused."""
    latent = {name for name, site in trace.items() if site["type"] == "sample" and not site["is_observed"]}
    for name, site in trace.items():
        if name in latent and site["fn"].support.is_discrete:
            raise ValueError(
                f"the latent site {name!r} is discrete, and hmc moves only real numbers. Sum it out, as "
                "MixtureSameFamily does, or use mcmc.gibbs. If it is meant to be observed, pass its data"
            )
        if site["type"] == "plate" and len(site["value"]) < site["args"][0]:
            raise ValueError(f"the plate {name!r} takes a subsample, which would give another posterior")
    if not latent:
        raise ValueError("model has no latent site to sample")
    return latent


@dataclasses.dataclass(frozen=True)
class _Call:
    """A model and its arguments, with None in the place of each array."""

    model: Callable[..., Any]
    structure: Any
    fixed: tuple[Any, ...]

    @staticmethod
    def of(model: Callable[..., Any], args: Any, kwargs: Any) -> tuple["_Call", list[Array]]:
        """The call, and its arrays."""
        leaves, structure = jax.tree.flatten((args, kwargs))
        is_array = [isinstance(x, Array | np.ndarray) and x.dtype.kind in "biuf" for x in leaves]
        fixed = tuple(None if holds else leaf for holds, leaf in zip(is_array, leaves, strict=True))
        return _Call(model, structure, fixed), [x for holds, x in zip(is_array, leaves, strict=True) if holds]

    def arguments(self, arrays: list[Array]) -> Any:
        """The positional and the keyword arguments."""
        remaining = iter(arrays)
        return self.structure.unflatten([next(remaining) if leaf is None else leaf for leaf in self.fixed])


@pytree
class NumPyroChains(Chains):
    """Chains that remember their model."""

    _arrays: PyTree = None
    _call: Any = static(default=None)

    def to_arviz(self) -> Any:
        """As for `Chains`, with the groups "observed_data" and "log_likelihood", which `arviz.loo` needs."""
        from numpyro import handlers, infer

        self._require_one_run("to_arviz")
        model, (args, kwargs) = self._call.model, self._call.arguments(self._arrays)
        one_draw = jax.tree.map(lambda leaf: leaf[0, 0], self.samples)
        trace = handlers.trace(handlers.substitute(model, one_draw)).get_trace(*args, **kwargs)
        # A `numpyro.factor` is an observed site with no data.
        observed = {
            name: site["value"]
            for name, site in trace.items()
            if site.get("is_observed") and not site["infer"].get("is_auxiliary")
        }
        terms = infer.log_likelihood(model, self.samples, *args, batch_ndims=2, **kwargs)
        groups: dict[str, dict[str, Any]] = {"observed_data": {}, "log_likelihood": {}}
        for name, data in observed.items():
            groups["observed_data"][name], groups["log_likelihood"][name] = _unmasked(data, terms[name])
        return report.to_arviz(self.samples, self._sample_stats, groups if observed else {})


def _unmasked(data: Any, terms: Array) -> tuple[Any, Any]:
    """A site's data and log-likelihoods. If some points are masked, and so always 0, the others in a row."""
    is_seen = np.any(np.asarray(terms) != 0, axis=(0, 1))
    if is_seen.all():
        return data, terms
    is_one_each = np.shape(data)[: is_seen.ndim] == is_seen.shape
    return np.asarray(data)[is_seen] if is_one_each else data, np.asarray(terms)[:, :, is_seen]
