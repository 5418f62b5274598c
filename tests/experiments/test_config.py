import json

import pytest

from jmc.experiments.config import read_config

WAIT = 'problem = "mine.py:wait"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WAIT + "rnus = 5", "rnus: no such key; did you mean 'runs'?"),
        (WAIT + "[Parameters]\nn = 5", "Parameters: no such key; did you mean 'params'?"),
        (WAIT + "n = 5", "n: no such key; put parameters under [params]"),
        (WAIT + "[params]\nruns = 5", "params.runs: mine.py:wait has no such parameter; runs is a key"),
        (
            WAIT + "[params]\nrtae = 2.0",
            "params.rtae: mine.py:wait has no such parameter; did you mean 'rate'",
        ),
        (WAIT + 'runs = "100"', "runs: must be a valid integer, not '100'; remove the quotes"),
        (WAIT + "runs = 0", "runs: must be greater than or equal to 1, not 0"),
        (WAIT + "runs = true", "runs: must be a valid integer"),
        (WAIT + "runs = 1e12", "runs: must be less than"),
        (WAIT + "batch_size = 2.5", "batch_size: must be a valid integer, not 2.5"),
        (WAIT + "seed = -1", "seed: must be greater"),
        (WAIT + 'key_impl = "threefry"', "did you mean 'threefry2x32'?"),
        (
            WAIT + "precision = 64",
            "precision: must be 'float32' or 'float64', not 64; did you mean 'float64'",
        ),
        (WAIT + "[params]\nn = 2.5", "params.n: must be a valid integer"),
        (WAIT + "[params]\nn = [1, 2]", "list them under [sweep]"),
        (WAIT + '[params]\nrate = "fast"', "params.rate: must be a valid number"),
        (WAIT + "[params]\nrate = nan", "params.rate: must be a number, not nan"),
        (WAIT + "[sweep]\nrate = 2.0", "sweep.rate: must be a valid list, not 2.0; write [2.0, ...]"),
        (WAIT + "[sweep]\nrate = []", "sweep.rate: the list is empty"),
        (WAIT + "[sweep]\nrate = [1, 1.0]", "sweep.rate: a value is listed twice"),
        (WAIT + "[sweep]\nn = [1, -2]", "with n = -2"),
        (WAIT + "[params]\nn = 1\n[sweep]\nn = [2]", "sweep.n: it is also under [params]"),
        (WAIT + "[known]\ntiem = 1", "known.tiem: the runs have no such output; did you mean 'time'?"),
        (WAIT + "[known]\ntime = [1, 2]", "known.time: must be one number"),
        (
            WAIT + "[params]\nrate = 1,5",
            "(at line 3, column 9) in 'rate = 1,5'; write numbers with a decimal",
        ),
        ("problem = normal_tail", "put text in quotes"),
        ("problem = \u201cnormal_tail\u201d", "use straight quotes"),
        ('problem = "C:\\work\\mine.py:wait"', "forward slashes"),
        ("runs = 5", "problem: missing"),
        ('problem = "normal_tale"', "did you mean 'normal_tail'?"),
        ('problem = "mien.py:wait"', "did you mean 'mine.py'?"),
        ('problem = "mine.py:wiat"', "did you mean 'wait'?"),
        ('problem = "mine.py"', 'as in "mine.py:run"'),
        ('problem = "absent:run"', "No module named 'absent'"),
        ('problem = "mine.py:sized"', "params.n: missing"),
        ('problem = "mine.py:sized"\n[params]\nn = 1e13', "n = 10000000000000: MemoryError: a batch needs"),
        ('problem = "mine.py:broken"', "ZeroDivisionError: division by zero (mine.py, line"),
        ('problem = "mine.py:wordy"', "the output 'x' must be a number or an array"),
        ('problem = "variable_selection"\n[params]\npath = "t.csv"', "params.path: there is no file"),
    ],
)
def test_a_fault_gets_one_line_before_any_work(command, folder, text, message):
    (folder / "c.toml").write_text(text, encoding="utf-8")
    done = command("run c.toml --out out")
    (line,) = (line for line in done.err.splitlines() if line != "tracing")
    assert message in line
    assert done.code == 2
    assert not (folder / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_reads_the_same_however_it_was_saved(folder, encoding):
    text = WAIT + 'runs\xa0= 1e3\n[params]\nlabel = "Größe"\n'
    (folder / "c.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    config, _ = read_config("c.toml")
    assert (config.runs, config.params) == (1000, {"label": "Größe"})


def test_settings_override_the_file_and_take_the_parameters_types(command, folder):
    (folder / "c.toml").write_text(WAIT + "runs = 50\n[sweep]\nrate = [1.0, 2.0]")
    config = json.loads(command("run c.toml --json", runs=3, rate=4, n="1e1", label=2024).out)["config"]
    assert (config["runs"], config["sweep"]) == (3, {})
    assert repr(config["params"]) == repr({"rate": 4.0, "n": 10, "label": "2024"})


def test_an_integer_default_admits_floats_and_counts(command, folder):
    (folder / "loose.py").write_text("def run(key, rate=1, n=1): return rate * 1.0")
    config = json.loads(command("run loose.py:run --json", runs=1, rate=2.0, n="1e4").out)["config"]
    assert repr(config["params"]) == repr({"rate": 2.0, "n": 10000})


def test_json_reports_errors_too(command):
    done = command("run absent.toml --json")
    assert json.loads(done.out) == {
        "error": "cannot read absent.toml: No such file or directory",
        "exit_code": 2,
    }
