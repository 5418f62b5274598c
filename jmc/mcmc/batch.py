"""Many chains of one kernel, laid out as the hardware likes, on one device or shared among several."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jmc import backend
from jmc.backend import unroll_short_sums
from jmc.core.status import Status
from jmc.core.trees import PyTree, first_of
from jmc.extend.kernel import Info, Kernel, State

T = TypeVar("T")

# Noise is drawn for groups of at most this many chains, each with a key of its own. So a device can draw the
# noise of its share alone, and a chain's noise does not depend on the devices.
MAX_GROUP = 512
COUNTED = (Status.NAN_DENSITY, Status.DIVERGENT, Status.INACCURATE)


class Counts(NamedTuple):
    """What each chain's steps have reported so far: flags, acceptances, and how often three flags were set.

    They are the rows of one array, because with few chains a step costs as much as it has arrays to update.
    """

    rows: Array

    @staticmethod
    def zeros(num_chains: int) -> "Counts":
        """The counts before any step."""
        return Counts(jnp.zeros((len(COUNTED) + 2, num_chains), jnp.int32))

    def add(self, info: Info) -> "Counts":
        """The counts after one more step."""
        accepted: Any = sum(leaf.astype(jnp.int32) for leaf in jax.tree.leaves(info.is_accepted))
        index, bits = np.arange(len(self.rows))[:, None], np.array([0, 0, *COUNTED], np.int32)[:, None]
        counts = self.rows + jnp.where(index == 1, accepted[None], jnp.minimum(info.status[None] & bits, 1))
        return Counts(jnp.where(index == 0, self.rows | info.status[None], counts))

    def merged(self, other: "Counts") -> "Counts":
        """The counts of both runs of steps."""
        return Counts((self.rows + other.rows).at[0].set(self.status | other.status))

    @property
    def status(self) -> Array:
        """Every flag that was set."""
        return self.rows[0]

    @property
    def accepted(self) -> Array:
        """How many proposals were accepted."""
        return self.rows[1]

    def times(self, bit: Status) -> Array:
        """How many steps set one of the `COUNTED` flags."""
        return self.rows[2 + COUNTED.index(bit)]


@dataclasses.dataclass(frozen=True)
class ChainBatch:
    """`num_chains` chains of `kernel`, or this device's share of them.

    Between `pack` and `unpack`, states have their chain axis at `kernel.chain_axis`. Step t draws its noise
    from `fold_in` of t, so draws do not depend on the thinning, the block size or the devices.

    Attributes:
        template: One chain's state.
        num_devices: If given, this runs inside a `shard_map` over `backend.AXIS`. The last shares may then
            hold chains that only pad them.
        has_own_scales: Whether each chain has a `scale` of its own. Otherwise they hold one between them.
    """

    kernel: Kernel
    key: Array
    template: PyTree
    num_chains: int
    num_devices: int | None = None
    has_own_scales: bool = False

    @property
    def size(self) -> int:
        """How many chains are on this device."""
        return -(-self.num_chains // (self.num_devices or 1))

    @property
    def numbers(self) -> Array:
        """The number of each of them among all chains."""
        return self._first + jnp.arange(self.size, dtype=jnp.int32)

    @property
    def is_real(self) -> Array:
        """Which of them do more than pad this device's share."""
        return self.numbers < self.num_chains

    def of(self, kernel: Kernel, template: PyTree) -> "ChainBatch":
        """The same chains under another kernel."""
        return dataclasses.replace(self, kernel=kernel, template=template)

    def pooled(self, sums: PyTree) -> PyTree:
        """Sums over this device's chains, as sums over all."""
        return sums if self.num_devices is None else jax.lax.psum(sums, backend.AXIS)

    def mean(self, values: Array, where: Array) -> Array:
        """The mean along a last axis of chains, over those on all devices for which `where` holds."""
        sums = jnp.sum(values, axis=-1, where=jnp.expand_dims(where, range(values.ndim - 1)))
        sums, count = self.pooled((sums, jnp.sum(where, dtype=values.dtype)))
        return cast(Array, sums / jnp.maximum(count, 1))

    def gather(self, values: Array, count: int) -> Array:
        """On every device, the values of the first `count` of all chains, along the last axis."""
        if self.num_devices is None:
            return values[..., :count]
        is_own = jnp.arange(count)[:, None] == self.numbers[None, :count]
        own = jnp.where(jnp.expand_dims(is_own, range(values.ndim - 1)), values[..., None, :count], 0)
        return cast(Array, self.pooled(jnp.sum(own, axis=-1)))

    def on_all_devices(self, values: Array) -> Array:
        """On every device, the values of all chains, along the first axis."""
        if self.num_devices is None:
            return values
        return cast(Array, jax.lax.all_gather(values, backend.AXIS, tiled=True)[: self.num_chains])

    def broadcast(self, states: State, number: Array) -> State:
        """Every chain at the state of the one with this number."""
        axis, place = self.kernel.chain_axis, number - self._first

        def spread(leaf: Array) -> Array:
            one = jax.lax.dynamic_index_in_dim(leaf, place, axis)
            if self.num_devices is not None:
                is_own = (place >= 0) & (place < self.size)
                one = self.pooled(jnp.where(is_own, one, 0).astype(jnp.result_type(one, 0))).astype(
                    leaf.dtype
                )
            return jnp.broadcast_to(one, leaf.shape)

        spread_out: State = jax.tree.map(spread, states._replace(scale=None))
        return spread_out._replace(scale=states.scale)

    def pack(self, states: PyTree) -> PyTree:
        """Lay out states whose chain axis is first."""
        if self._shares_scale:
            scale = first_of(states.scale)
            return jax.vmap(lambda state: state._replace(scale=scale), 0, self._axes)(states)
        return jax.vmap(lambda state: state, 0, self._axes)(states)

    def unpack(self, states: PyTree) -> PyTree:
        """The inverse of `pack`."""
        return self.each(lambda state: state, states, 0)

    def copies(self) -> PyTree:
        """Every chain at the `template`, packed."""
        return jax.vmap(lambda: self.template, out_axes=self._axes, axis_size=self.size)()

    def each(self, fn: Callable[[Any], PyTree], states: PyTree, axis: int | None = None) -> PyTree:
        """`fn` of each chain's state, along `axis`: by default that of the states."""
        axis = self.kernel.chain_axis if axis is None else axis
        return jax.vmap(fn, [self._axes], axis, axis_size=self.size)(states)

    def where(self, condition: Array, on_true: State, on_false: State) -> State:
        """For each chain, one state or the other. A scale that they share is that of `on_true`."""

        def choose(holds: Array, a: State, b: State) -> State:
            parts: State = jax.tree.map(lambda x, y: jnp.where(holds, x, y), a, b)
            return parts._replace(scale=a.scale) if self._shares_scale else parts

        chosen: State = jax.vmap(choose, (0, self._axes, self._axes), self._axes)(
            condition, on_true, on_false
        )
        return chosen

    def noise(self, step: Array) -> PyTree:
        """The noise of one step, with the chain axis last."""
        num_groups = -(-self.num_chains // MAX_GROUP)
        width = self.num_chains if num_groups == 1 else backend.even(-(-self.num_chains // num_groups))

        def of_group(group: Array | int) -> PyTree:
            key = backend.key_at(jax.random.fold_in(self.key, group), step)
            return self.kernel.noise(key, self.template, width)

        if num_groups == 1 and self.num_devices is None:
            return of_group(0)
        straddles = self.num_devices is not None and self.size % width != 0
        groups = self._first // width + jnp.arange(-(-self.size // width) + straddles)

        def own(leaf: Array) -> Array:
            first = self._first % width if straddles else 0
            return jax.lax.dynamic_slice_in_dim(leaf.reshape(*leaf.shape[:-2], -1), first, self.size, -1)

        return jax.tree.map(own, jax.vmap(of_group, out_axes=-2)(groups))

    def step(
        self, noise: PyTree, states: PyTree, kernel_fn: Callable[..., Kernel] | None = None, *own: Array
    ) -> tuple[PyTree, Info]:
        """One step of every chain.

        Args:
            noise: From `noise`.
            states: Packed states.
            kernel_fn: For a target that changes or differs among chains: a chain moves by `kernel_fn(*own)`,
                which takes the same noise as `kernel`.
            *own: Each with a value for every chain, such as its temperature, along the last axis.
        """

        def move(noise: PyTree, state: Any, own: tuple[Array, ...]) -> tuple[Any, Info]:
            return (self.kernel if kernel_fn is None else kernel_fn(*own)).move(noise, state)

        each = backend.vmap_in_batches(unroll_short_sums(move), (-1, self._axes, -1), (self._axes, 0))
        return cast(tuple[PyTree, Info], each(noise, states, own))

    def counted_step(self, both: tuple[Any, Counts], noise: PyTree) -> tuple[Any, Counts]:
        """`step`, for states and their counts."""
        states, info = self.step(noise, both[0])
        return states, both[1].add(info)

    @property
    def _first(self) -> Array | int:
        return 0 if self.num_devices is None else jax.lax.axis_index(backend.AXIS) * self.size

    @property
    def _shares_scale(self) -> bool:
        return isinstance(self.template, State) and not self.has_own_scales

    @property
    def _axes(self) -> Any:
        axis: Any = self.kernel.chain_axis
        return State(axis, axis, axis, None) if self._shares_scale else axis


def on_devices(
    run: Callable[[ChainBatch, PyTree], T], kernel: Kernel, key: Array, states: PyTree, mesh: Mesh | None
) -> T:
    """`run(batch, states)` on each device's share of the chains. The chain axis comes first, in and out."""
    num_chains = len(jax.tree.leaves(states)[0])
    devices = None if mesh is None else backend.flat_mesh(mesh)

    def run_share(key: Array, states: PyTree) -> T:
        template = first_of(states)
        return run(
            ChainBatch(kernel, key, template, num_chains, None if devices is None else devices.size), states
        )

    if devices is None:
        return run_share(key, states)
    if spare := -num_chains % devices.size:
        states = jax.tree.map(lambda leaf: jnp.concatenate([leaf, *[leaf[:1]] * spare]), states)
    whole, split = PartitionSpec(), PartitionSpec(backend.AXIS)
    shared = jax.shard_map(run_share, mesh=devices, in_specs=(whole, split), out_specs=split, check_vma=False)
    return cast(T, jax.tree.map(lambda leaf: leaf[:num_chains], shared(key, states)))
