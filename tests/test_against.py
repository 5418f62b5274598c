"""The logic of `python -m benchmarks --against`. No test here depends on how long anything takes."""

import shutil
import subprocess
import sys

import pytest

from benchmarks import __main__ as benchmarks_command
from benchmarks.against import commits, report, sides, verdicts, worker
from benchmarks.against.tasks import Task
from benchmarks.against.verdicts import Measurement, Times

needs_git = pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")


def measurement(first=1.0, later=(1.0,)):
    """A measurement in which the checkout takes these multiples of the commit's time."""
    return Measurement(Times(2.0, 2.0 * first), [Times(0.5, 0.5 * ratio) for ratio in later])


@pytest.mark.parametrize(
    ("measurements", "slower"),
    [
        pytest.param([measurement(1.05, [0.5])], [], id="level"),
        pytest.param([measurement(later=[1.0, 9.0, 1.0, 3.0, 1.0])], [], id="two noisy turns"),
        pytest.param([measurement(later=[1.5])] * 3, ["later calls"], id="slower later"),
        pytest.param([measurement(first=1.2)] * 3, ["first call"], id="slower to compile"),
        pytest.param([measurement(1.14, [1.14])] * 3, [], id="just under the limit"),
        pytest.param([measurement(x) for x in (2.0, 2.0, 1.0, 1.0, 1.0)], [], id="a noisy spell"),
        pytest.param([measurement(x) for x in (1.12, 1.3, 1.3, 0.9, 1.3)], ["first call"], id="half hidden"),
    ],
)
def test_a_suspect_is_measured_again_before_it_is_named(measurements, slower):
    remaining = iter(measurements)
    assert verdicts.slower_columns(verdicts.settle(remaining.__next__)) == slower
    assert not list(remaining)


@pytest.mark.parametrize(
    ("result", "code", "verdict"),
    [
        (lambda old: measurement(), 0, "| ok |"),
        (lambda old: measurement(later=[1.5]), 1, "- smc: SLOWER: later calls 1.50x"),
        (lambda old: sides.TaskError(old, "no smc"), 0, "absent at the commit: no smc"),
        (lambda old: sides.TaskError(old, "found 0", is_wrong=True), 0, "wrong at the commit: found 0"),
        (lambda old: sides.TaskError(sides.CHECKOUT, "no smc"), 1, "- smc: FAILED in the checkout: no smc"),
        (lambda old: sides.WorkerDied("it ended"), 1, "- smc: FAILED: it ended"),
    ],
)
def test_only_a_slower_or_failing_checkout_is_a_fault(monkeypatch, capsys, result, code, verdict):
    def measure(old_folder, task_name, rounds):
        if isinstance(found := result(old_folder), Exception):
            raise found
        return found

    monkeypatch.setattr(commits, "export", lambda *_: None)
    monkeypatch.setattr(sides, "measure", measure)
    assert report.compare("a-commit", ["smc"], rounds=1) == code
    assert verdict in capsys.readouterr().out


@pytest.mark.parametrize("output", [1.2, float("nan"), (1.0, 0.0)])
def test_a_wrong_answer_is_not_timed(key, output):
    task = Task(lambda key: output, lambda output: output, answer=1.0, tolerance=0.1, jit=False)
    with pytest.raises(worker.WrongAnswer):
        next(worker.timings(task, key))


@needs_git
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--against no-such-commit", "cannot export jmc from 'no-such-commit'"),
        ("--against=--list", "cannot export jmc from '--list'"),
        ("--against HEAD -k nonsense", "no task's name contains 'nonsense'"),
        ("--against HEAD --rounds 0", "--rounds must be at least 1"),
        ("--against HEAD mcmc", "takes no GROUP"),
    ],
)
def test_bad_arguments_are_explained(monkeypatch, capsys, arguments, message):
    monkeypatch.setattr(sys, "argv", ["benchmarks", *arguments.split()])
    with pytest.raises(SystemExit, match="2"):
        benchmarks_command.main()
    assert message in capsys.readouterr().err


@needs_git
@pytest.mark.slow
def test_a_worker_has_the_commits_jmc_and_not_the_checkouts(tmp_path):
    repository, exported = tmp_path / "repository", tmp_path / "exported"
    (repository / "jmc").mkdir(parents=True)
    (repository / "jmc" / "__init__.py").write_text("")
    git = ["git", "-c", "user.name=a", "-c", "user.email=a@example.org", "-c", "commit.gpgsign=false"]
    for arguments in (["init", "-q"], ["add", "jmc"], ["commit", "-qm", "Add an empty package"]):
        subprocess.run([*git, *arguments], cwd=repository, check=True)
    commits.export(repository, "HEAD", exported)

    outcome = report.compare_task(exported, "gamma draws", rounds=1)
    assert outcome.verdict.startswith("absent at the commit: AttributeError") and not outcome.is_fault


@pytest.mark.slow
def test_a_worker_that_would_fall_back_on_another_jmc_stops(tmp_path, capfd):
    with pytest.raises(sides.WorkerDied), sides.ready_worker(tmp_path, "gamma draws"):
        pass
    assert "jmc came from" in capfd.readouterr().err
