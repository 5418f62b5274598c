"""All that is there only for a compiler, a kind of hardware or a version of JAX.

Each function has the meaning of a line or two of plain JAX. No method asks what it is running on.
"""

from jmc.backend.batches import in_any_run, map_in_batches, vmap_in_batches, with_more_runs_under_vmap
from jmc.backend.devices import AXIS, compiling_for, flat_mesh, is_staging
from jmc.backend.due_runs import map_where, where_due
from jmc.backend.effort import compiler_options, seconds_on_a_core
from jmc.backend.float64 import inverse, require_bit_patterns, with_fft
from jmc.backend.fusion import (
    key_at,
    materialize,
    materialize_pair,
    rarely,
    repeat,
    repeat_until,
    steps_to_unroll,
)
from jmc.backend.hardware import (
    block_elements,
    equal_share,
    even,
    narrowest_index,
    narrowest_signed,
    on_cpu_else,
    traits,
)
from jmc.backend.indexing import (
    IN_RANGE,
    accumulate,
    as_rows,
    entries,
    fixed_point_sums,
    largest,
    last_where,
    look_up,
    reversed_between,
    row_at,
    running_count,
    written_at,
)
from jmc.backend.iteration import iterate
from jmc.backend.reductions import short_sum, sum_over_rows, sums, whole_chunks
from jmc.backend.short_sums import unroll_short_sums
from jmc.backend.stale_constants import with_own_constants, without_stale_constants
from jmc.backend.versions import (
    avoid_small_matmul_bug,
    keep_custom_rule,
    partitioning_philox,
    quick_compilation,
)
