"""What is known of JAX's operations. One that is on no list here may jump."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These give each number as it is, so they keep its sign.
COPIES = _names("""
    broadcast_in_dim broadcast_to concatenate convert_element_type copy device_put name pvary reshape reshard
    rev sharding_constraint slice split squeeze stack stage tile transpose unstack
""")
# Sums, products and choices by an index. They are finite if their inputs are, and only then.
ARITHMETIC = COPIES | _names("""
    add add_any complex conj conv_general_dilated cumprod cumsum dot_general dynamic_slice
    dynamic_update_slice fft fma fmuladd gather imag mul neg one_minus_square optimization_barrier pad
    polynomial real reduce_prod reduce_sum reduce_window_sum scatter scatter-add scatter-mul scatter-sub
    select_n square sub
""")
# Smooth inside their domains. A pole that they may have is listed below.
SMOOTH = ARITHMETIC | _names("""
    asinh atan atanh atanpi cos cosh cospi cumlogsumexp custom_linear_solve digamma div erf erf_inv erfc exp
    exp2 exp2m1 expm1 integer_pow lgamma log log1p log2 log2p1 logistic polygamma random_gamma sin sinh sinpi
    tan tanh tanpi triangular_solve zeta
""")
# As smooth, but where an argument touches the end of the domain they make a corner, as in sqrt(x * x).
ROOTS = _names("""
    acos acosh acospi asin asinpi cbrt cholesky igamma igammac pow regularized_incomplete_beta rsqrt sqrt
""")
# Continuous, but with corners.
KINKED = _names("""
    abs bessel_i0e bessel_i1e clamp cummax cummin max min reduce_max reduce_min reduce_window_max
    reduce_window_min scatter-max scatter-min
""")
# Of these, only the result with this index is continuous: the sorted values, not their order or vectors.
CONTINUOUS_RESULT = {"sort": 0, "top_k": 0, "svd": 0, "eigh": 1}
CONTINUOUS = SMOOTH | ROOTS | KINKED

# These are infinite where the operand with this index is zero, or singular. For a power, if it is negative.
POLES_AT_ZERO = {"div": 1, "rsqrt": 0, "integer_pow": 0, "pow": 0, "triangular_solve": 0}
# These have poles elsewhere.
POLES_ELSEWHERE = _names("tan tanpi digamma polygamma zeta")
# If an operand of these is infinite, the result is not finite. Of a quotient, that holds for the numerator.
KEEP_INFINITY = ARITHMETIC | _names("abs div integer_pow log log1p sqrt stop_gradient")
# Where these meet a pole with a corner, they can leave a jump, as in abs(x) * (1 / x).
CANCEL_POLES = _names("div dot_general mul reduce_prod cumprod fma fmuladd select_n add sub reduce_sum")

# These are finite wherever their operands are.
FINITE = ARITHMETIC | KINKED | _names("atan cos erf erfc logistic sin tanh")
POSITIVE = _names("cosh exp exp2 logistic")
STAIRCASES = _names("ceil floor round")
COMPARISONS = _names("ge gt le le_to lt lt_to")

# Functions whose branches meet, by their package and their name in its source. None calls one of the user's.
SMOOTH_FUNCTIONS = {
    "jax": _names("""
        _det _i0 _log_softmax _logsumexp _ndtr _ndtri _softmax _softmax_deprecated _t betaln i0 log1mexp
        log_ndtr log_softmax logaddexp logaddexp2 logit logsumexp ndtr ndtri sinc softmax squareplus
        xlog1py xlogy
    """),
    "numpyro": _names("binary_cross_entropy_with_logits"),
}
KINKED_FUNCTIONS = {"jax": _names("celu elu hard_tanh hypot leaky_relu soft_sign sparse_plus")}
