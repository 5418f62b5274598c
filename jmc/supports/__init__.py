"""Where a parameter may lie, for the argument `support=`.

A sampler moves in free coordinates u, and gives the user's density x = f(u) on the natural scale. The density
of u is p(f(u)) |det df/du|, and jmc adds that Jacobian. The maps f are:

- `real`: u.
- `positive`: exp(u).
- `interval(low, high)`: low + (high - low) / (1 + exp(-u)), shifted so that f(0) = 0 if 0 lies inside.
- `simplex`: the softmax of a vector with sum 0.
- `ordered`: the running sum of u_1, exp(u_2), exp(u_3), ...
- `periodic(low, high)`: u, less as many periods as bring it between the bounds.
- `covariance`: D Z Z^T D, where D is diagonal with exp of some of u, and Z is triangular with ones on its
  diagonal and the rest of u below.

A NumPyro constraint, or a bijector of NumPyro, distrax or TFP, may stand in the place of any of these.
"""

from jmc.supports.circles import periodic
from jmc.supports.covariance_matrices import covariance
from jmc.supports.sets import interval, ordered, positive, real, simplex

__all__ = ["covariance", "interval", "ordered", "periodic", "positive", "real", "simplex"]
