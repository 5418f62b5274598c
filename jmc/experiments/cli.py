"""The `jmc` command: its arguments, and how it ends."""

import argparse
import contextlib
import gc
import io
import json
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import NoReturn

import jax

from jmc import __version__
from jmc.experiments import commands, compilation_cache, hosts
from jmc.experiments.display import say
from jmc.experiments.errors import Exit, InputError, printable
from jmc.experiments.plan import MAX_DAYS

_EXIT_CODES = """exit codes:
  0    every run is sound
  1    finished, but some runs set a flag
  2    bad input, or a folder that was refused
  3    could not finish, as on a full disk; the same command resumes
  130  interrupted; the same command resumes"""

_EXAMPLES = """examples:
  jmc run normal_tail --set runs=10000
  jmc run variable_selection --set path=players.csv --set response=salary
  jmc run experiment.toml --out results/first --plot"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


def _days(text: str) -> float:
    with contextlib.suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a positive number, or inf; got {text!r}")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jmc",
        description="Monte Carlo experiments on JAX. Try: jmc demo",
        epilog=_EXIT_CODES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jmc {__version__}")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.set_defaults(command=None, out=None, traceback=False, no_cache=True)
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")

    def add(name: str, command: object, summary: str, epilog: str | None = None) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(
            name, help=summary, description=summary, epilog=epilog, formatter_class=parser.formatter_class
        )
        sub.add_argument(
            "--json", action="store_true", default=argparse.SUPPRESS, help="print the result as JSON"
        )
        sub.set_defaults(command=command)
        return sub

    demo = add("demo", commands.demo, "do thousands of runs of three methods, beside the known answers")
    demo.add_argument("--runs", type=int, metavar="N", help="how many runs of each method")
    add("list", commands.list_problems, "show the built-in problems and their parameters")
    run = add(
        "run", commands.run, "run an experiment, resume it or extend it", f"{_EXAMPLES}\n\n{_EXIT_CODES}"
    )
    run.add_argument("target", metavar="CONFIG", help="a TOML file, a built-in problem, or file.py:function")
    run.add_argument("--out", metavar="DIR", help="store every run here; without it nothing is kept")
    run.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="set a parameter, a key of the config such as runs, or sweep.NAME=[...]; may be repeated",
    )
    run.add_argument("--plot", action="store_true", help="save the plots that fit the result in DIR/plots")
    run.add_argument("--traceback", action="store_true", help="show where in the code an input error arose")
    for command in (demo, run):
        command.add_argument(
            "--no-cache", action="store_true", help="keep no compiled program on disk, and use none"
        )
        command.add_argument(
            "--max-days",
            type=_days,
            default=MAX_DAYS,
            metavar="DAYS",
            help=f"refuse work that is guessed to take longer on a CPU (default {MAX_DAYS}; inf for any)",
        )
    cluster = run.add_argument_group("many hosts", "Start the same command on every host.")
    cluster.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    cluster.add_argument("--num-processes", type=int, metavar="N", help="how many processes there are")
    cluster.add_argument("--process-id", type=int, metavar="I", help="this one's number, from 0")
    cluster.add_argument(
        "--local-devices", metavar="I,J", help="the GPUs that this process takes, if others share its node"
    )
    cluster.add_argument(
        "--detect-cluster", action="store_true", help="let JAX find those three from Slurm, MPI or a TPU pod"
    )
    return parser


def _show_warning(message: str) -> None:
    if not compilation_cache.absorbs(message):
        say(f"jmc: warning: {message}")


def _show_traceback() -> None:
    for line in traceback.format_exc().rstrip().split("\n"):
        say(line)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code.

    Args:
        argv: The arguments. Without them the process is the command's own: it reads `sys.argv`, makes a CPU
            device of each core, keeps compiled programs on disk, and handles signals.
    """
    parser = _parser()
    try:
        options = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if options.command is None:
        parser.print_help()
        return Exit.BAD_INPUT
    options.owns_process = argv is None
    if options.owns_process:
        gc.freeze()  # tracing makes millions of objects, and each collection would visit all of JAX again
        gc.set_threshold(100_000, 20, 20)
        hosts.hush_compiler()
        compilation_cache.configure(not options.no_cache)
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # how a scheduler ends a job
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")

    resume = f" The finished runs are in {options.out}; the same command resumes." if options.out else ""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _show_warning(str(message))
            code: Exit = options.command(options)
        sys.stdout.flush()
        return int(code)
    except InputError as error:
        if options.traceback:
            _show_traceback()
        code, message = Exit.BAD_INPUT, f"error: {error}"
    except KeyboardInterrupt:
        code, message = Exit.INTERRUPTED, f"interrupted.{resume}"
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return int(Exit.UNFINISHED)
    except (OSError, MemoryError, jax.errors.JaxRuntimeError) as error:
        cause = str(error).partition("\n")[0].rstrip(".") or "out of memory"
        code, message = Exit.UNFINISHED, f"stopped: {cause}.{resume}"
    except Exception as error:  # left to Python, it would exit with the code of failed runs
        _show_traceback()
        code, message = Exit.UNFINISHED, f"stopped: {error!r}.{resume}"

    with contextlib.suppress(OSError):  # the log may be on the disk that is full
        say(f"jmc: {message}")
        if options.json:
            print(json.dumps({"error": message.removeprefix("error: "), "exit_code": int(code)}), flush=True)
    if code == Exit.INTERRUPTED and options.owns_process:
        os._exit(code)  # an orderly exit would wait for the batch in progress
    return int(code)
