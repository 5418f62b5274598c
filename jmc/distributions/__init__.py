"""Probability distributions, as pytrees with `sample` and `log_prob`."""
