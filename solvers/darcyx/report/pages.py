"""The reports of sweeps and fits, and the choice of the report that suits a folder."""

import os
from pathlib import Path
from typing import Any

from darcyx.case.physics import MODELS
from darcyx.formats.errors import CaseError
from darcyx.formats.text import is_number
from darcyx.report.accuracy import parameter_rows
from darcyx.report.charts import sweep_figure, varies
from darcyx.report.histories import fit_figure
from darcyx.report.observations import read_observations
from darcyx.report.page import Page
from darcyx.report.run_page import add_observations, report_run
from darcyx.report.shown import DisplayUnits
from darcyx.report.stored_case import StoredCase
from darcyx.results.files import read_json, read_rows
from darcyx.results.folder import FORMAT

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
    plan, case = read_json(folder / "sweep.json", FORMAT), StoredCase.read(folder)
    page = Page(case.title("sweep"))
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
    page.code(case.compact_text)
    return page.write(folder / "report.html")


def report_fit(folder: Path) -> Path:
    """Write a fit's report.html and fit.png, and return the report's path."""
    fit, case = read_json(folder / "fit.json", FORMAT), StoredCase.read(folder)
    page = Page(case.title("fit"))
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
    observed = read_observations(folder / "best", shown)
    page.image(fit_figure(observed, shown, case.has_wells).png(folder / "fit.png"), "Fit and residuals")
    add_observations(page, observed, shown)
    page.heading("Correlations")
    page.table(["", *keys], [[key, *fit["correlation"][key].values()] for key in keys])
    if (picture := folder / "best" / "fields.png").exists():
        page.heading("Maps of the best fit")
        page.text("The report in the folder best has all output times of this run.")
        page.image(picture.read_bytes(), "The fields at the last output time")
    page.heading("The case with the fitted values")
    page.code(case.compact_text)
    return page.write(folder / "report.html")
