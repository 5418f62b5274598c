"""Time the same tasks on an earlier commit and on the checkout: `python -m benchmarks --against COMMIT`."""
