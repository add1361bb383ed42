"""The command `darcyx run`."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from darcyx.case.case import Case
from darcyx.case.transport import CONCENTRATION, is_transported
from darcyx.cli.failures import RESUMABLE
from darcyx.cli.launch import Interrupts
from darcyx.cli.messages import print_notes, progress, say, say_table
from darcyx.cli.setting_up import watched_setup
from darcyx.report.accuracy import accuracy_rows, refinement_verdict
from darcyx.report.shown import DisplayUnits

if TYPE_CHECKING:
    from darcyx.simulation import Simulation

_REFINEMENT_NEWS_INTERVAL = 15  # seconds


def run_case(
    case: Case,
    output: Path,
    resume: bool,
    overwrite: bool,
    deadline: float,
    estimate: bool,
    accuracy: float | None,
    max_cells: int | None,
) -> int:
    """Run a case with a display of its progress, print its summary, and return the exit code."""
    interrupted = Interrupts()
    from darcyx.assembly.parallel import world
    from darcyx.simulation import parts_of
    from darcyx.studies.running import start_simulation, target_of
    from darcyx.studies.trials import Trials

    def must_stop() -> bool:
        return interrupted() or time.monotonic() > deadline

    print_notes()
    trials, target = Trials(case, world(), _say_now_and_then(), must_stop), target_of(accuracy, max_cells)
    simulation = start_simulation(trials, output, resume, overwrite, target, partial(watched_setup, interrupted))
    run = parts_of(simulation)
    model, timing, shown = run.model, run.problem.timing, DisplayUnits.for_problem(run.problem)
    say(
        f"{model.problem.model}: {model.domain.cell_count:,} cells, {model.unknown_count():,} unknowns,"
        f" {model.domain.comm.size} rank(s)"
    )
    if steps := run.loop.clock.steps:
        say(f"resuming after step {steps}, at {shown.moment(run.loop.time)}")
    if interrupted():
        simulation.stop()
    before, longest = time.monotonic(), 0.0
    with progress() as show:
        for state in simulation:
            if timing:
                show(
                    (state.time - timing.start) / (timing.end - timing.start),
                    f"step {state.step}, {shown.moment(state.time)}",
                )
            now = time.monotonic()
            before, longest = now, max(longest, now - before)
            if interrupted() or now + 2 * longest > deadline:
                simulation.stop()
    summary = simulation.result().summary
    if summary["status"] != "completed":
        say(f"stopped at {shown.moment(summary['time'])} with a checkpoint in {output}; add --resume to go on")
        return RESUMABLE
    _print_summary(DisplayUnits.of(summary).summary(summary))
    if "accuracy" in summary:
        _print_errors(summary)
    elif estimate and not _estimate_errors(simulation, must_stop):
        say(f"the run in {output} is complete, but its error estimate was stopped; add --resume to make it")
        return RESUMABLE
    report = f"; open {output / 'report.html'}" if (output / "report.html").exists() else ""
    seconds = (
        summary["seconds"]["total"]
        + summary["seconds"].get("estimate", 0)
        + summary.get("refinement", {}).get("seconds", 0)
    )
    say(f"completed in {seconds:.3g} s; results in {output}{report}")
    return 0


def _estimate_errors(simulation: "Simulation", interrupted: Callable[[], bool]) -> bool:
    """Estimate a finished run's errors and print them. Return False if the estimate was interrupted."""
    from darcyx.studies.estimate import add_estimate

    say("estimating the errors, by solving again more finely")
    with progress() as show:
        finished = add_estimate(simulation, show, interrupted)
    if finished:
        _print_errors(simulation.result().summary)
    return finished


def _say_now_and_then() -> Callable[[float, str], None]:
    """Return a function that prints what a refinement is doing, if nothing has been printed for a while."""
    last = time.monotonic()

    def show(_: float, words: str) -> None:
        nonlocal last
        if time.monotonic() > last + _REFINEMENT_NEWS_INTERVAL:
            last = time.monotonic()
            say(f"refining: {words}")

    return show


def _print_errors(summary: dict[str, Any]) -> None:
    say_table(accuracy_rows(summary))
    if "reached" in summary.get("refinement", {}):
        say(refinement_verdict(summary))


def _print_summary(summary: dict[str, Any]) -> None:
    units = summary["units"]
    potential = next(iter(units))
    rows = [[f"inflow.{name}", flow, units["rate"]] for name, flow in summary["inflow"].items()]
    rows += [[f"potential.{name}", value, units[potential]] for name, value in summary["potential"].items()]
    rows += [[f"{name}.{potential}", values[potential], units[potential]] for name, values in summary["probes"].items()]
    rows += [
        [f"errors.{name}.{norm}", value, ""]
        for name, norms in summary["errors"].items()
        for norm, value in norms.items()
    ]
    rows += [[f"range.{potential}", summary["range"][potential], units[potential]]]
    rows += [["dry.share", summary["dry"]["share"], "of the area"]] if "dry" in summary else []
    rows += [["rmse", summary["rmse"], units.get(summary.get("rmse_of"), "")]] if "rmse" in summary else []
    rows += [["budget.relative_error", f"{summary['budget']['relative_error']:.1e}", ""]]
    say_table(rows + (_transport_rows(summary) if "transport" in summary else []))


def _transport_rows(summary: dict[str, Any]) -> list[list[Any]]:
    """Return the rows of the transport's values at the probes, of the ages at the outlets, and of its budget."""
    units, transport = summary["units"], summary["transport"]
    has_solute = any(summary["range"][CONCENTRATION]) or any(transport.get("total_inflow", {}).values())
    fields = [name for name in units if is_transported(name) and (has_solute or not name.endswith(CONCENTRATION))]
    rows = [
        [f"{probe}.{name}", values[name], units[name]]
        for probe, values in summary["probes"].items()
        for name in fields
        if name in values
    ]
    rows += [
        [f"transport.{name}.{outlet}", value, units[name]]
        for name in fields
        for outlet, value in transport.get(name, {}).items()
        if summary["inflow"][outlet] < 0
    ]
    if has_solute:
        kind, unit = ("total_inflow", "kg") if "total_inflow" in transport else ("inflow", "kg/s")
        rows += [[f"transport.{kind}.{name}", amount, unit] for name, amount in transport[kind].items() if amount]
        rows += [["transport.stored", transport["stored"], "kg"]] * (kind == "total_inflow")
        rows += [["transport.relative_error", f"{transport['relative_error']:.1e}", ""]]
    return rows
