"""What `jmc run`, `jmc demo` and `jmc list` do."""

import argparse
import contextlib
import dataclasses
import json
import pathlib
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jmc import problems
from jmc.experiments import display, figures, hosts, progress, provenance, resuming, runner
from jmc.experiments.config import Config, read_config
from jmc.experiments.errors import Exit, InputError
from jmc.experiments.plan import Plan
from jmc.experiments.reader import count_stored, plain, read_manifest
from jmc.experiments.sources import Sources
from jmc.experiments.summary import Summary, as_csv, summarize
from jmc.experiments.writer import Store

# Each problem of the demo, with its method and its number of runs.
DEMO = {
    "normal_tail": ("importance sampling", 4096),
    "eight_schools": ("Metropolis-Hastings", 2048),
    "variable_selection": ("simulated annealing", 2048),
}


@dataclasses.dataclass(frozen=True)
class Outcome:
    """A finished experiment, with the speed of the runs that this command added, if any."""

    summaries: list[Summary]
    runs_per_second: float | None
    plots: list[str]


def run(options: argparse.Namespace) -> Exit:
    """Run one experiment, or finish it."""
    config, folder = read_config(options.target, options.set)
    out = None if options.out is None else pathlib.Path(options.out).expanduser().absolute()
    if options.plot:
        figures.check_possible(out)
    cluster = (options.coordinator, options.num_processes, options.process_id)
    if options.detect_cluster or cluster != (None, None, None) or options.local_devices:
        hosts.connect(*cluster, options.detect_cluster, options.local_devices)
    elif options.owns_process:
        useful = min(filter(None, [hosts.count_cores(), config.runs, config.batch_size]))
        hosts.use_cores(_cpu_devices_on_record(out) or useful)

    results = sys.stdout
    with _planned(config, folder, options.max_days) as plan:
        if jax.process_index() > 0:
            return runner.follow(plan)
        code = Exit.UNFINISHED

        def show(summaries: list[Summary]) -> None:
            with contextlib.redirect_stdout(results):
                display.print_summaries(summaries, plan.expected_flag)
            results.flush()

        try:
            outcome = _complete(plan, out, options.plot, None if options.json else show)
            code = Exit.FAILED_RUNS if any(summary.failed for summary in outcome.summaries) else Exit.SUCCESS
        except InputError:
            code = Exit.BAD_INPUT
            raise
        finally:
            runner.dismiss(code)

    if options.json:
        display.print_json(
            {
                "config": plan.config.model_dump(),
                "environment": provenance.environment(plan.batch_size),
                "out": options.out,
                "runs_per_second": outcome.runs_per_second,
                "points": [dataclasses.asdict(summary) for summary in outcome.summaries],
                "plots": outcome.plots,
            }
        )
    sys.stdout.flush()
    if outcome.runs_per_second:
        set_up = f"{display.devices()}, {config.precision}, {config.key_impl}"
        display.say("")
        display.say(f"{display.rate(outcome.runs_per_second)} runs per second ({set_up}).")
    kept = "every run, summary.csv and plots/" if outcome.plots else "every run and summary.csv"
    display.say(f"{options.out} holds {kept}." if out else "To keep the runs, add --out DIR.")
    return code


def demo(options: argparse.Namespace) -> Exit:
    """Do thousands of runs of each of three methods, and set the results beside the known answers."""
    if options.owns_process:
        hosts.use_cores(hosts.count_cores())
    settings = {
        name: [f"runs={runs if options.runs is None else options.runs}"] for name, (_, runs) in DEMO.items()
    }
    configs = {name: read_config(name, settings[name]) for name in DEMO}
    display.say(f"Compiling three methods for {display.devices()} ...")
    with contextlib.ExitStack() as stack:
        # Compiling takes longer than the runs do, so the largest program starts while the others are traced.
        with ThreadPoolExecutor() as threads:
            plans, jobs = {}, []
            for name in sorted(DEMO, key=lambda name: name != "eight_schools"):
                plans[name] = plan = stack.enter_context(_planned(*configs[name], options.max_days))
                jobs.append(threads.submit(plan.compile, plan.points[0], is_brief=True))
            with display.spinner("compiling"):
                for job in jobs:
                    job.result()
        rows = [_demo_row(plans[name], _complete(plans[name], None, plot=False)) for name in DEMO]
    if options.json:
        display.print_json(rows)
    else:
        display.print_demo(rows)
    return Exit.SUCCESS


def _demo_row(plan: Plan, outcome: Outcome) -> dict[str, Any]:
    (summary,) = outcome.summaries
    output = next(row for row in summary.outputs.values() if row["known"] is not None)
    return {
        "problem": plan.problem.name,
        "method": DEMO[plan.problem.name][0],
        "summary": plan.problem.summary,
        "runs": summary.runs,
        "failed": summary.failed,
        "estimate": output["mean"],
        **{column: output[column] for column in ("stderr", "known", "coverage")},
        "device": display.devices(),
        "runs_per_second": outcome.runs_per_second,
        "report": summary.report,
    }


def list_problems(options: argparse.Namespace) -> Exit:
    """Show the built-in problems."""
    found = [problems.get(name) for name in sorted(problems.names())]
    if options.json:
        display.print_json(
            [{"name": p.name, "summary": p.summary, "runs": p.runs, "params": p.defaults} for p in found]
        )
    else:
        display.print_problems(found)
    return Exit.SUCCESS


@contextlib.contextmanager
def _planned(config: Config, folder: pathlib.Path, max_days: float) -> Iterator[Plan]:
    """Set the precision and build the plan, on all hosts or none. What a user's code prints is no result."""
    with (
        jax.enable_x64(config.precision == "float64"),
        contextlib.redirect_stdout(sys.stderr),
        Sources(folder) as sources,
    ):
        try:
            with display.spinner(f"{config.problem}: tracing"):
                plan = Plan(config, sources, display.say, max_days)
        except InputError:
            hosts.all_agree("")
            raise
        if not hosts.all_agree(json.dumps([plan.identity, plan.batch_size])):
            raise InputError("the hosts disagree; give each the same config, problem file and data")
        yield plan


def _complete(
    plan: Plan, out: pathlib.Path | None, plot: bool, show: Callable[[list[Summary]], None] | None = None
) -> Outcome:
    """Do the runs that the folder lacks, summarise them all, and `show` that before any plot is drawn."""
    with contextlib.ExitStack() as stack:
        folder = out or pathlib.Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="jmc-")))
        store = Store(folder, is_kept=out is not None)
        slots = resuming.slots_for(plan, folder, store.manifest, display.say)
        runner.check_space(plan, folder, slots)
        stack.enter_context(store)
        speed, seconds_per_run = _add_runs(plan, store, slots)
        summaries = summarize(plan, folder, seconds_per_run)
        with store.writing(folder / "summary.csv") as file:
            file.write(as_csv(summaries))
        if show:
            show(summaries)
        if plot:
            display.say(f"{plan.config.problem}: drawing ...")
        return Outcome(summaries, speed, figures.save(plan, store, summaries) if plot else [])


def _add_runs(plan: Plan, store: Store, slots: list[int]) -> tuple[float | None, dict[int, float]]:
    """Returns how many were done in a second, if any were missing; and what `runner.lead` does."""
    name, total, old = plan.config.problem, plan.runs * len(slots), store.manifest
    if done := sum(count_stored(store.folder, slot) for slot in slots):
        display.say(f"{name}: {done:,} of {total:,} runs are already stored.")
    if old and done == total:
        layout = [
            plan.runs,
            *(plain([point.swept, slot]) for point, slot in zip(plan.points, slots, strict=True)),
        ]
        if layout != [old["config"]["runs"], *([point["swept"], point["folder"]] for point in old["points"])]:
            runner.describe(plan, store, slots)
        return None, {}
    if old and done and provenance.environment(plan.batch_size) not in old["environments"]:
        display.say("The versions, devices or batch size have changed, and with them the rounding may.")
    state = progress.Progress(name, done, total, plan.seconds_per_run)
    with progress.showing(state, plan.points[0].program.is_compiled):
        seconds_per_run = runner.lead(plan, store, slots, state)
    return (total - done) / max(state.seconds, 1e-9), seconds_per_run


def _cpu_devices_on_record(out: pathlib.Path | None) -> int | None:
    """How many CPU devices last added to the folder: the same number gives the same rounding."""
    with contextlib.suppress(OSError, InputError, LookupError):
        last = read_manifest(out)["environments"][-1] if out else {}
        if last["platform"] == "cpu" and last["hosts"] == 1:
            return int(last["devices"])
    return None
