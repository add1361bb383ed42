"""The report of a run, a sweep or a fit, made from its folder alone."""

import os
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from darcyx.case.physics import MODELS
from darcyx.formats.errors import CaseError
from darcyx.formats.text import is_number
from darcyx.report.accuracy import accuracy_rows, parameter_rows, refinement_verdict
from darcyx.report.charts import sweep_figure, varies
from darcyx.report.histories import Comparison, fit_figure, history_figure
from darcyx.report.maps import field_figure
from darcyx.report.page import Page
from darcyx.report.refinement import history_of_refinement, mesh_figure
from darcyx.report.shown import DisplayUnits
from darcyx.results import frames
from darcyx.results.files import read_columns, read_json, read_rows
from darcyx.results.folder import FORMAT
from darcyx.results.landmarks import Landmarks
from darcyx.results.vtu import Piece

_MAX_TABLE_ROWS = 300
_MAX_PANELS = 4


def report(folder: str | os.PathLike[str]) -> Path:
    """Write the HTML report of a run, a sweep or a fit.

    Args:
        folder: The output folder. Nothing else is needed, not even the case's data files.

    Returns:
        The path of report.html in that folder.

    Raises:
        CaseError: If the folder holds no run, sweep or fit.
    """
    folder = Path(folder)
    for marker, write in (("summary.json", report_run), ("sweep.json", report_sweep), ("fit.json", report_fit)):
        if (folder / marker).exists():
            return write(folder)
    raise CaseError("holds no run, sweep or fit", file=str(folder))


def _page_and_case_text(folder: Path, kind: str) -> tuple[Page, str]:
    """Return an empty page with the case's title, and the text of the case."""
    case = (folder / "case.toml").read_text(encoding="utf-8") if (folder / "case.toml").exists() else ""
    keys = tomllib.loads(case)
    return Page(keys.get("title") or f"{keys.get('model', 'darcyx')} {kind}: {folder.resolve().name}"), case


def _has_wells(case: str) -> bool:
    return any(key.lower() == "well" and wells for key, wells in tomllib.loads(case).items())


def _read_observations(folder: Path, shown: DisplayUnits) -> Comparison:
    """Return the times and the observed and simulated values of each observed column, in the user's units."""
    rows = read_rows(folder / "observations.csv")[1:] if (folder / "observations.csv").exists() else []
    found = {}
    for column in dict.fromkeys(row[0] for row in rows):
        found[column] = np.array([[float(cell or "nan") for cell in row[1:4]] for row in rows if row[0] == column])
        found[column][:, 1:] = shown.value(shown.quantity(column), found[column][:, 1:])
    return found


def report_run(folder: Path) -> Path:
    """Write a run's report.html and fields.png, and return the report's path."""
    stored, (page, case) = read_json(folder / "summary.json", FORMAT), _page_and_case_text(folder, "run")
    shown = DisplayUnits.of(stored)
    summary = shown.summary(stored)
    units, seconds = summary["units"], summary.get("seconds", {}).get("total")
    page.text(
        f"Model {summary['model']}, {summary['status']}: {summary['cells']:,} cells, {summary['unknowns']:,} unknowns,"
        f" {summary['steps'] or 'no'} time steps, {summary['ranks']} rank(s)"
        + (f", {seconds:.3g} s." if seconds else ".")
    )
    page.warnings(filter(None, [summary.get("error"), *summary.get("warnings", [])]))
    landmarks, series = Landmarks.read(folder), frames.read_series(folder)
    pieces = frames.read_frame(folder, series[-1]) if series else []
    if series:
        page.heading("Fields")
        picture = field_figure(pieces, landmarks, stored | {"time": series[-1].time})
        page.image(picture.png(folder / "fields.png"), "The fields at the last output time")
    probes, budget, steps = (read_columns(folder / f"{name}.csv") for name in ("probes", "budget", "steps"))
    probes, budget, observed = shown.columns(probes), shown.columns(budget, "rate"), _read_observations(folder, shown)
    if steps["time"].size > 1:
        page.heading("Probes, budget and solver history")
        ends = list(landmarks.pipe_ends)
        histories = history_figure(stored, probes, budget, steps, observed, _has_wells(case), ends)
        page.image(histories.png(), "Histories in time")
    elif observed:
        page.heading("Observations")
        page.table(
            ["", "observed", "simulated"],
            [[column, *row[1:]] for column, rows in observed.items() for row in rows.tolist()],
        )
    if budget["time"].size:
        page.heading("Budget at the last time")
        page.table(
            ["", f"rate [{units['rate']}]"], [[name, float(rates[-1])] for name, rates in list(budget.items())[1:]]
        )
        if "budget" in summary:
            page.text(
                f"Inflow is positive. The whole run's budget closes to {summary['budget']['relative_error'] or 0:.1e}."
            )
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
    page.heading("Values at the last time")
    rows = [[f"{name}, lowest and highest", span, units[name]] for name, span in summary.get("range", {}).items()]
    rows += [
        [f"{name} at {probe}", value, units[name]]
        for probe, values in summary["probes"].items()
        for name, value in values.items()
    ]
    potential = next(iter(units))
    rows += [[f"{potential} in {name}", value, units[potential]] for name, value in summary["potential"].items()]
    rows += [["dry share of the area", summary["dry"]["share"], ""]] if "dry" in summary else []
    rows += [[f"{kind} Reynolds number", value, ""] for kind, value in summary.get("reynolds", {}).items()]
    rows += [
        [f"error of {name}, {norm}", value, ""]
        for name, norms in summary.get("errors", {}).items()
        for norm, value in norms.items()
    ]
    page.table(
        ["", "value", "unit"],
        rows
        + (
            [["RMSE of the observations", summary["rmse"], shown.unit(summary.get("rmse_of", ""))]]
            if "rmse" in summary
            else []
        ),
    )
    page.heading("Solver")
    counts = [*summary["iterations"].values(), summary["factorizations"], summary["rejected_steps"]]
    page.table(
        ["linear solver", "nonlinear iterations", "linear iterations", "factorisations", "rejected steps"],
        [[summary["linear_solver"], *counts]],
    )
    page.heading("The case as run")
    for note in summary["notes"]:
        page.text(f"Note: {note}")
    page.code(case)
    page.text(", ".join(f"{name} {version}" for name, version in summary["versions"].items()))
    return page.write(folder / "report.html")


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


def _usual_outputs(names: list[str], done: list[dict[str, Any]], summary: dict[str, Any]) -> list[str]:
    """Return the flows, errors and heads to plot by default, preferring those that the sweep changes."""
    potential = next(iter(summary["units"]))
    probes = [name for name in names if name.startswith("probes.") and name.endswith(potential)]
    usual = probes + [name for name in names if name.startswith(("potential.", "inflow.", "errors."))]
    ranges = [name for name in names if name.startswith("range.")]
    varying = [name for name in usual if varies(done, name)] or [name for name in ranges if varies(done, name)]
    return (varying or usual or ranges)[:_MAX_PANELS]


def _si_unit(key: str, summary: dict[str, Any]) -> str:
    """Return the SI unit of a key that was varied in bare numbers, or "" if it has none or none is known."""
    section, *_, name = key.lower().split(".") if "." in key else ("", "")
    if section == "material":
        forms = [physics for physics in MODELS.get(summary["model"], ()) if physics.potential in summary["units"]]
        return next((physics.materials[name].unit or "" for physics in forms if name in physics.materials), "")
    if section == "time":
        return "s" if name in ("start", "end", "step") else ""
    return str(summary["units"].get(name, "")) if section in ("boundary", "well", "initial") else ""


def report_sweep(folder: Path) -> Path:
    """Write a sweep's report.html and sweep.png, and return the report's path."""
    plan, (page, case) = read_json(folder / "sweep.json", FORMAT), _page_and_case_text(folder, "sweep")
    names, *cells = read_rows(folder / "sweep.csv") if (folder / "sweep.csv").exists() else [[]]
    rows: list[dict[str, Any]] = [
        {
            name: float(cell) if is_number(cell) and name != "run" else cell
            for name, cell in zip(names, row, strict=True)
            if cell
        }
        for row in cells
    ]
    done = [row for row in rows if row["status"] == "completed"]
    page.text(f"{len(done)} of {len(plan['members'])} members are complete.")
    page.warnings(
        [f"{row['run']}: {row.get('error') or row['warnings']}" for row in rows if "error" in row or "warnings" in row][
            :10
        ]
    )
    summary = read_json(folder / done[0]["run"] / "summary.json", FORMAT) if done else {"units": {"": ""}}
    outputs = [name for name in plan["plot"] if name in names] or _usual_outputs(names, done, summary)
    page.warnings(f"there is no output {name} to plot" for name in plan["plot"] if done and name not in names)
    if done and outputs:
        keys = ([key for key in plan["keys"] if varies(done, key)] or plan["keys"])[: 2 * _MAX_PANELS]
        picture = sweep_figure(
            done, keys, outputs, DisplayUnits.of(summary), {key: _si_unit(key, summary) for key in keys}
        )
        page.image(picture.png(folder / "sweep.png"), "Outputs against the varied keys")
    page.heading(
        "Members" if len(rows) <= _MAX_TABLE_ROWS else f"The first {_MAX_TABLE_ROWS} members; sweep.csv has all"
    )
    columns, shown = [*plan["keys"], "status", *outputs, "run"], DisplayUnits.of(summary)
    quantities = {name: shown.quantity(name) if name in outputs else "" for name in columns}
    page.table(
        [f"{name} [{shown.unit(kind)}]" if kind in shown.chosen else name for name, kind in quantities.items()],
        [[shown.value(kind, row.get(name)) for name, kind in quantities.items()] for row in rows[:_MAX_TABLE_ROWS]],
    )
    page.heading("The case")
    page.code(case)
    return page.write(folder / "report.html")


def report_fit(folder: Path) -> Path:
    """Write a fit's report.html and fit.png, and return the report's path."""
    fit, (page, case) = read_json(folder / "fit.json", FORMAT), _page_and_case_text(folder, "fit")
    if "parameters" not in fit:
        raise CaseError("the fit did not finish", file=str(folder))
    keys, shown = list(fit["parameters"]), DisplayUnits.of(read_json(folder / "best" / "summary.json", FORMAT))
    quantity = shown.quantity(list(fit["units"])[-1])
    page.text(
        f"{fit['observations']} observations,"
        f" RMSE {shown.difference(quantity, fit['rmse']):.4g} {shown.unit(quantity)},"
        f" {fit['runs']} runs: {fit['status']}."
    )
    page.warnings(fit["warnings"])
    for note in fit.get("notes", []):
        page.text(f"Note: {note}")
    header, *rows = parameter_rows(fit)
    page.table([*header, "start"], [[*row, fit["parameters"][row[0]]["start"]] for row in rows])
    page.text("The errors and the starting values are in SI units.")
    page.image(
        fit_figure(_read_observations(folder / "best", shown), shown, _has_wells(case)).png(folder / "fit.png"),
        "Fit and residuals",
    )
    page.heading("Correlations")
    page.table(["", *keys], [[key, *fit["correlation"][key].values()] for key in keys])
    if (picture := folder / "best" / "fields.png").exists():
        page.heading("Fields of the best fit")
        page.image(picture.read_bytes(), "The fields at the last output time")
    page.heading("The case with the fitted values")
    page.code(case)
    return page.write(folder / "report.html")
