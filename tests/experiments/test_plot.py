import importlib.util
import json

import jax.numpy as jnp
import numpy as np
import pytest

import jmc
from jmc import plot
from jmc.annealing.results import AnnealingTrace
from jmc.roots.results import RootTrace

Figure = pytest.importorskip("matplotlib.figure").Figure


@pytest.fixture
def ax():
    return Figure().add_subplot()


def drawn(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def bell(x):
    return -x * x / 2


def test_running_estimate_has_its_band_and_names_a_flag(ax):
    value, stderr, counts = np.array([2.0, 1.0]), np.array([1.0, 0.1]), np.array([10, 1000])
    assert plot.running_estimate(jmc.Estimate(value, stderr, counts, counts, 16), known=1.5, ax=ax) is ax
    np.testing.assert_array_equal(drawn(ax)["estimate"], [counts, value])
    assert drawn(ax)["known"][1, 0] == 1.5
    band = np.unique(ax.collections[0].get_paths()[0].vertices[:, 1])
    np.testing.assert_allclose(band, [0.04, 0.804, 1.196, 3.96], atol=1e-3)
    assert "HEAVY_TAILS" in ax.get_title()


def test_envelope_is_the_bound_times_the_proposal(ax, key):
    proposal = jmc.distributions.Laplace(0.0, 1.0)
    draws = jmc.rejection_sample(key, bell, proposal, num_samples=20, log_bound=np.log(2) + 0.6)
    curves = drawn(plot.envelope(draws, bell, proposal=proposal, log_squeeze_fn=lambda x: bell(x) - 1, ax=ax))
    x = curves["target"][0]
    for name, expected in [("envelope", 0.6 - abs(x)), ("target", bell(x)), ("squeeze", bell(x) - 1)]:
        np.testing.assert_allclose(curves[name][1], expected, atol=1e-5)
    with pytest.raises(ValueError, match="proposal is needed"):
        plot.envelope(draws, bell, ax=ax)


def test_weights_fall_and_leave_out_zeros(ax):
    sample = jmc.WeightedSample(jnp.arange(4.0), jnp.log(jnp.array([1.0, 0.0, 5.0, 2.0])))
    np.testing.assert_allclose(
        drawn(plot.weights(sample, ax=ax))["weights"], [[1, 2, 3], [2.5, 1, 0.5]], 1e-6
    )


def test_annealing_path_follows_the_best_of_all_runs(ax):
    energy, step = np.array([[3.0, 4.0, 1.0], [5.0, 2.0, 6.0]]), np.array([[1, 2, 3]] * 2)
    trace = AnnealingTrace(step, energy, energy, np.minimum.accumulate(energy, axis=1), energy)
    plot.annealing_path(jmc.Optimum(0, energy.min(1), np.ones(2), np.zeros(2, int), trace), ax=ax)
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], [*energy, [3, 2, 1]])


def test_root_path_has_a_line_for_each_element(ax):
    path = np.array([[0.0, 5.0], [1.0, 4.0]])
    root = jmc.Root({"b": path[-1]}, {"b": np.ones(2)}, 0, RootTrace(np.array([1, 2]), {"b": path}))
    np.testing.assert_array_equal(drawn(plot.root_path(root, ax=ax))["b[1]"], [[1, 2], [5, 4]])


def test_confidence_region_joins_the_points_that_were_found(ax):
    corners = np.array([[0.0, 0.0], [2.0, 0.0], [2.0, 30.0], [np.nan, np.nan], [0.0, 30.0]])
    plot.confidence_region(jmc.Root(corners, np.ones((5, 2)) * [0.1, 1], 0), ax=ax)
    x, y = ax.patches[0].get_xy().T
    assert abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 == 60  # the area
    np.testing.assert_allclose(ax.collections[0].get_segments()[0], [[-0.196, 0], [0.196, 0]], atol=1e-3)


def test_the_wrong_result_is_refused(ax):
    root = jmc.Root(1.0, 0.1, 0)
    with pytest.raises(TypeError, match="sample must be a jmc WeightedSample"):
        plot.weights(root, ax=ax)
    with pytest.raises(ValueError, match="pass trace_every"):
        plot.root_path(root, ax=ax)
    with pytest.raises(ValueError, match="running_expectation"):
        plot.running_estimate(jmc.Estimate(1.0, 0.1, 9, 9.0, 0), ax=ax)


RESULTS = """
import jax, jmc

def run(key):
    first, second = jax.random.split(key)
    bell = lambda x: -x * x / 2
    kernel = jmc.mcmc.random_walk(bell, 2.0)
    draws = jmc.adaptive_rejection_sample(first, bell, num_samples=20, initial_points=[-1.0, 1.0])
    chains = jmc.mcmc.sample(second, kernel, 0.0, num_samples=30, num_chains=2, num_warmup=0)
    return {"x": draws.samples[0], "exact": draws, "walk": chains}
"""


@pytest.mark.slow
def test_the_command_stores_whole_samples_and_saves_the_plots_that_fit(command, folder, monkeypatch):
    (folder / "results.py").write_text(RESULTS)
    pictures, savefig = [], Figure.savefig

    def record(figure, *args, **options):
        pictures.append(drawn(figure.axes[0]))
        savefig(figure, *args, **options)

    monkeypatch.setattr(Figure, "savefig", record)
    done = command("run results.py:run --out out --plot --json", runs=12, batch_size=5, **{"known.x": 0})
    files, stored = json.loads(done.out)["plots"], jmc.load("out")
    assert files == [f"plots/00000-{name}.png" for name in ("runs", "exact.envelope", "walk.traces")]
    assert all((folder / "out" / file).read_bytes().startswith(b"\x89PNG") for file in files)
    assert (stored["exact.samples"].shape, stored["walk.samples"].shape) == ((12, 20), (12, 2, 30))

    runs, envelope, traces = pictures
    counts, means = runs["estimate"]
    np.testing.assert_allclose(means, [stored["x"][: int(n)].mean(dtype=float) for n in counts])
    assert counts[-1] == 12
    x, upper = envelope["envelope"]
    assert np.all((envelope["squeeze"][1] <= bell(x) + 1e-4) & (bell(x) <= upper + 1e-4))
    np.testing.assert_allclose(traces["chain 1"][1], stored["walk.samples"][0, 1], atol=1e-4)


def test_the_command_refuses_plots_that_it_could_not_save(command, monkeypatch):
    assert "add --out" in command("run mine.py:wait --plot").err
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert 'pip install ".[plot]"' in command("run mine.py:wait --plot --out out").err


@pytest.mark.slow
def test_a_filters_band_is_two_standard_deviations_and_a_collapse_is_marked(key):
    normal, series = jmc.distributions.Normal, np.array([0.0, 1.0, 30.0])
    model = jmc.filtering.Model(normal(), lambda x, t: normal(x), lambda x, t: normal(x))
    ax = jmc.plot.filtered(jmc.filtering.particle_filter(key, model, series, num_particles=4096), series)
    corners = ax.collections[0].get_paths()[0].vertices
    assert corners[corners[:, 0] == 0, 1].max() == pytest.approx(2 * 0.5**0.5, abs=0.1)
    assert ax.lines[-1].get_xdata()[0] == 2 and "LOW_ESS" in ax.get_title()
