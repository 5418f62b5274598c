"""What is too large is refused in one line, long work says how long, and no control character gets out."""

import time

import pytest

from jmc.experiments import progress


def assert_one_line(done, text):
    assert done.code == 2 and done.err.count("\n") == 1 and text in done.err, done.err[:500]


@pytest.mark.parametrize(
    "line",
    ["x = " + "[" * 40 + "]" * 40, "x = " + "[" * 9999, "x = " + "{a = " * 5000, "a." * 99_999 + "a = 1"],
    ids=["lists", "open lists", "tables", "dotted key"],
)
def test_deep_nesting(command, folder, line):
    (folder / "c.toml").write_text(f'problem = "darts"\n[params]\n{line}')
    assert_one_line(command("run c.toml"), "the limit is 32 levels")
    assert_one_line(command("run darts", num_samples="[" * 9999), "the limit is 32 levels")


@pytest.mark.parametrize(
    ("line", "limit"),
    [
        ("run big.toml", "4 MB"),
        ("run variable_selection --set path=big.toml", "100 MB"),
        ("run shortest_tour --set path=big.toml", "100 MB"),
    ],
)
def test_huge_files(command, folder, line, limit):
    with (folder / "big.toml").open("wb") as file:
        file.truncate(10**9)
    assert_one_line(command(line), f"the limit of {limit}")


@pytest.mark.parametrize(
    "problem", ["darts", "poisson_test", "normal_tail_draws", "eight_schools", "normal_tail", "lepage_peaks"]
)
@pytest.mark.slow
def test_a_trillion_draws(command, problem):
    done = command(f"run {problem}", num_samples="1e12", runs=1000)
    assert_one_line(done, "num_samples = 1000000000000")
    assert "OverflowError" not in done.err


def test_the_first_batch_has_an_estimate_and_later_ones_a_measure(capsys, monkeypatch):
    monkeypatch.setattr(progress, "FIRST_WAIT", 0)
    state = progress.Progress("slow", 0, 100, guess=360.0)
    with progress.showing(state, is_compiled=True), state.batch(50):
        for _ in range(600):
            if logged := capsys.readouterr().err:
                break
            time.sleep(0.1)
    assert "about 10 h left, by a rough count" in logged and state.outlook().endswith(" s left")


def test_control_characters_are_escaped(command, folder):
    (folder / "c.toml").write_text(
        'problem = "mine.py:wait"\nruns = 2\n[sweep]\nlabel = ["a\\u001b[2J", "\\u009b\\u202e"]'
    )
    done, refused = command("run c.toml --out out"), command("run mine.py:wait", **{"\x1b]0;x\x07": 1})
    text = done.out + done.err + refused.err + (folder / "out" / "summary.csv").read_text()
    assert done.code == 0 and "\\x9b\\u202e" in text and not set(text) & set("\x1b\x07\x9b\u202e")


def test_the_user_can_overrule_the_guess_at_the_work(command, monkeypatch):
    monkeypatch.setattr("jmc.backend.seconds_on_a_core", lambda program: 30 * 86_400)
    line = "run mine.py:wait --set runs=1"
    refused = command(line)
    assert refused.code == 2 and "the limit is 14 days" in refused.err and "--max-days inf" in refused.err
    assert "the limit is 20 days" in command(f"{line} --max-days 20").err
    assert "must be a positive number" in command(f"{line} --max-days nan").err
    assert command(f"{line} --max-days inf").code == 0
