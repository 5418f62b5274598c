import functools

import jax

# Compilation takes most of these tests' time, and the machine code's last polish takes most of that.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
