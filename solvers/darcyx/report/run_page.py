"""The report of one run, made from its folder alone."""

from pathlib import Path
from typing import Any

from darcyx.case.transport import AGE
from darcyx.report.accuracy import accuracy_rows, refinement_verdict
from darcyx.report.figures import with_superscripts
from darcyx.report.histories import history_figure
from darcyx.report.maps import scene_figure
from darcyx.report.observations import Comparison, misfit_rows, paired, read_observations, scatter_figure
from darcyx.report.page import Page
from darcyx.report.refinement import history_of_refinement, mesh_figure
from darcyx.report.scene import Scene
from darcyx.report.shown import DisplayUnits
from darcyx.report.solutes import add_solutes
from darcyx.report.stored_case import StoredCase
from darcyx.report.viewer import choose_frames, make_views
from darcyx.results import frames
from darcyx.results.files import Columns, read_columns, read_json
from darcyx.results.folder import FORMAT
from darcyx.results.landmarks import Landmarks
from darcyx.results.vtu import Piece


def report_run(folder: Path) -> Path:
    """Write a run's report.html and fields.png, and return the report's path."""
    stored, case = read_json(folder / "summary.json", FORMAT), StoredCase.read(folder)
    page, shown = Page(case.title("run")), DisplayUnits.of(stored)
    summary, landmarks, series = shown.summary(stored), Landmarks.read(folder), frames.read_series(folder)
    page.text(_overview(summary))
    page.warnings(filter(None, [summary.get("error"), *summary.get("warnings", [])]))
    pieces = frames.read_frame(folder, series[-1]) if series else []
    if series:
        _add_maps(page, folder, series, Scene(pieces, landmarks, stored | {"time": series[-1].time}))
    probes, budget, steps = (read_columns(folder / f"{name}.csv") for name in ("probes", "budget", "steps"))
    probes, budget, observed = shown.columns(probes), shown.columns(budget, "rate"), read_observations(folder, shown)
    if budget["time"].size > 1:
        page.heading("Histories")
        histories = history_figure(stored, probes, budget, steps, observed, case.has_wells, list(landmarks.pipe_ends))
        page.image(histories.png(), "The probes, the water budget and the solver's work against time")
    if budget["time"].size:
        _add_budget(page, stored, budget, steps)
    if "transport" in stored:
        add_solutes(page, folder, stored, observed)
    add_observations(page, observed, shown)
    if "accuracy" in summary:
        page.heading("Estimated errors")
        page.text(
            "They come from solving again with each cell halved and, in a transient run, with each step halved. They"
            " hold at the last time, unless a row names another."
        )
        header, *estimates = accuracy_rows(stored)
        page.table(header, estimates)
    if summary.get("refinement_history"):
        _add_refinement(page, stored, pieces, landmarks)
    page.heading("Values at the last time" if summary["steps"] else "Values")
    page.table(["", "value", "unit"], _value_rows(summary, shown))
    page.heading("Solver")
    counts = [*summary["iterations"].values(), summary["factorizations"], summary["rejected_steps"]]
    page.table(
        ["linear solver", "nonlinear iterations", "linear iterations", "factorisations", "rejected steps"],
        [[summary["linear_solver"], *counts]],
    )
    page.heading("The case as run")
    for note in summary["notes"]:
        page.text(f"Note: {note}")
    page.code(case.compact_text)
    page.text(", ".join(f"{name} {version}" for name, version in summary["versions"].items()))
    return page.write(folder / "report.html")


def _overview(summary: dict[str, Any]) -> str:
    steps, ranks, seconds = summary["steps"], summary["ranks"], summary.get("seconds", {}).get("total")
    return (
        f"Model {summary['model']}, {summary['status']}: {summary['cells']:,} cells, {summary['unknowns']:,} unknowns,"
        f" {steps or 'no'} time step{'s' * (steps != 1)}, {ranks} rank{'s' * (ranks != 1)}"
        + (f", {seconds:.3g} s." if seconds else ".")
    )


def _add_maps(page: Page, folder: Path, series: list[frames.Frame], scene: Scene) -> None:
    """Write fields.png, and add the maps to a run's page: that picture, or a viewer if there are several times."""
    last = scene_figure(scene).png(folder / "fields.png")
    page.heading("Maps")
    chosen = choose_frames(series, scene.summary["cells"])
    if len(chosen) == 1 or not (views := make_views(scene, folder, chosen)):
        page.image(last, "The fields at the last output time")
        return
    page.viewer([scene.time_text(frame.time) for frame in chosen], views)
    if len(chosen) < len(series):
        page.text(f"The slider offers {len(chosen)} of the {len(series)} output times. The field files have them all.")


def _add_budget(page: Page, stored: dict[str, Any], budget: Columns, steps: Columns) -> None:
    """Add the rates at the last time, which `budget` has in the user's unit, and the totals over a transient run."""
    shown, totals = DisplayUnits.of(stored), stored.get("budget", {})
    unit, amount = with_superscripts(shown.unit("rate")), with_superscripts(shown.si["rate"].removesuffix("/s"))
    page.heading("Mass budget" if amount == "kg" else "Water budget")
    header, rows = ["", f"rate [{unit}]"], [[name, float(rates[-1])] for name, rates in list(budget.items())[1:]]
    if "total_inflow" in totals and (duration := steps["step"].sum()):
        amounts = totals["total_inflow"] | {"storage": totals["stored"]}
        amounts["imbalance"] = sum(totals["total_inflow"].values()) - totals["stored"]
        header = ["", f"last rate [{unit}]", f"mean rate [{unit}]", f"total over the run [{amount}]"]
        for row in rows:
            total = amounts.get(str(row[0]))
            row += ["", ""] if total is None else [shown.value("rate", total / float(duration)), total]
    page.table(header, rows)
    page.text(
        "Inflows are positive, and add up to the gain in storage."
        + (" The exchange from the conduits into the matrix is not part of that sum." if "exchange" in totals else "")
        + (f" The whole run's budget closes to {totals['relative_error'] or 0:.1e}." if totals else "")
    )


def add_observations(page: Page, observed: Comparison, shown: DisplayUnits) -> None:
    """Add a chart of the simulated against the observed values, and a table of their differences."""
    if compared := paired(observed):
        page.heading("Observed and simulated values")
        if sum(map(len, compared.values())) > 1:
            page.image(scatter_figure(compared, shown).png(), "The simulated values against the observed ones")
        header, *rows = misfit_rows(compared, shown)
        page.table(header, rows)
        page.text("An error is the simulated minus the observed value. RMSE is the root-mean-square error.")


def _value_rows(summary: dict[str, Any], shown: DisplayUnits) -> list[list[Any]]:
    """Return the name, the value and the unit of each result in a summary that is in the user's units."""
    units = summary["units"]
    potential = next(iter(units))
    rows = [[f"{name}, lowest and highest", span, units[name]] for name, span in summary.get("range", {}).items()]
    for probe, values in summary["probes"].items():
        rows += [[f"{name} at {probe}", value, units[name]] for name, value in values.items()]
    rows += [[f"{potential} in {name}", value, units[potential]] for name, value in summary["potential"].items()]
    for name, age in summary.get("transport", {}).get(AGE, {}).items():
        rows += [[f"age of the water at {name}", age, units[AGE]]] * (summary["inflow"][name] < 0)
    if "dry" in summary:
        rows.append(["dry share of the area", summary["dry"]["share"], ""])
    rows += [[f"{kind} Reynolds number", value, ""] for kind, value in summary.get("reynolds", {}).items()]
    for name, norms in summary.get("errors", {}).items():
        rows += [[f"error of {name}, {norm}", value, ""] for norm, value in norms.items()]
    if "rmse" in summary:
        rows.append(["RMSE of the observations", summary["rmse"], shown.unit(summary.get("rmse_of", ""))])
    return rows


def _add_refinement(page: Page, summary: dict[str, Any], pieces: list[Piece], landmarks: Landmarks) -> None:
    """Add the final mesh and the history of a refinement to a run's page."""
    page.heading("Refinement")
    if "reached" in summary["refinement"]:
        page.text(refinement_verdict(summary))
    if pieces:
        page.image(mesh_figure(pieces, landmarks, summary).png(), "The final mesh")
    if any(row["error"] for row in summary["refinement_history"]):
        page.image(history_of_refinement(summary).png(), "The largest error in each round of refinement")
    page.table(
        ["round", "cells", "unknowns", "steps", "largest error", "in"],
        [
            [number, row["cells"], row["unknowns"], row["steps"], f"{100 * row['error']:.2g} %", row["worst"]]
            for number, row in enumerate(summary["refinement_history"], 1)
        ],
    )
