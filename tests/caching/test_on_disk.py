"""The manual's script finds its programs in JAX's persistent cache, whatever its data."""

import pytest

from benchmarks.calls.on_disk import run_script


@pytest.mark.thorough
def test_a_second_process_with_other_data_compiles_nothing(tmp_path):
    # Each run checks its own answer. The script stores every program that it compiles, so a miss adds a file.
    first, second = (run_script(tmp_path, seed) for seed in (1, 2))
    assert first.programs
    assert second.programs == first.programs
