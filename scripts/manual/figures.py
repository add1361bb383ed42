"""Draw the pictures of the manual from real runs: all of them, or those whose functions are named as arguments.

The cases of the tutorials and guides are read from the pages themselves, so each picture shows what its reader gets.
"""

import io
import logging
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from browser import open_browser
from PIL import Image

import darcyx
from darcyx.case.shipped import copy_example
from darcyx.cli.main import cli
from darcyx.report.figures import Picture, chart_grid, style
from darcyx.report.legends import choose_legends, sample_values
from darcyx.report.maps import draw_maps
from darcyx.report.observations import read_observations
from darcyx.report.scene import Scene
from darcyx.report.shown import DisplayUnits
from darcyx.results import frames
from darcyx.results.files import read_columns, read_json
from darcyx.results.folder import FORMAT
from darcyx.results.landmarks import Landmarks

DOCS = Path(__file__).resolve().parents[2] / "docs"
HOUR, DAY, YEAR = 3600, 86400, 365.25 * 86400
SCRIPTS = {}


def script(function):
    """Register a function that draws one or more pictures."""
    SCRIPTS[function.__name__] = function
    return function


def save(name, *pictures):
    """Write pictures below one another as one PNG file. It is cropped, and has a palette to keep it small."""
    images = [
        Image.open(io.BytesIO(item.png() if isinstance(item, Picture) else item.read_bytes())).convert("RGB")
        for item in pictures
    ]
    sheet, top = (
        Image.new("RGB", (max(image.width for image in images), sum(image.height for image in images)), "white"),
        0,
    )
    for image in images:
        sheet.paste(image, (0, top))
        top += image.height
    left, top, right, bottom = sheet.point(lambda value: 255 - value).getbbox()
    sheet = sheet.crop((max(left - 8, 0), max(top - 8, 0), min(right + 8, sheet.width), min(bottom + 8, sheet.height)))
    sheet.quantize(192, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE).save(
        DOCS / "figures" / f"{name}.png", optimize=True
    )


def command(*arguments):
    cli.main(list(arguments), standalone_mode=False)


def case_on_page(page, name, values=None):
    """Save the case that a page of the manual prints under this file name, and return it."""
    text = re.search(rf"```toml\n(# {name}\n.*?)```", (DOCS / page).read_text(), re.DOTALL)[1]
    Path(name).write_text(text)
    return darcyx.load(name, values)


def example(name, values=None):
    if not Path(f"{name}.toml").exists():
        copy_example(name, Path())
    return darcyx.load(f"{name}.toml", values)


def maps_of(folder, *wanted, frame=-1):
    """Return some maps of a run. Each is named by its title and the number of its plane."""
    folder = Path(folder)
    chosen = frames.read_series(folder)[frame]
    summary = read_json(folder / "summary.json", FORMAT) | {"time": chosen.time}
    scene = Scene(frames.read_frame(folder, chosen), Landmarks.read(folder), summary)
    images = {plane: scene.scalars(scene.snapshot, plane) for plane in scene.planes}
    legends = {legend.title: legend for legend in choose_legends(scene, sample_values(images.values()))}
    return draw_maps(scene, [(legends[title], scene.planes[plane]) for title, plane in wanted], images)


def charts(*contents, width=10.4):
    """Return charts side by side. Each has its two labels, and its lines by name as x, y and a format."""
    picture, grid = chart_grid(len(contents), len(contents), width / len(contents), 3.5)
    for axes, (xlabel, ylabel, lines) in zip(grid, contents, strict=True):
        for name, (x, y, form) in lines.items():
            axes.plot(x, y, form, label=name, fillstyle="none", markersize=4)
        axes.set(xlabel=xlabel, ylabel=ylabel)
        axes.legend()
    return picture


def fitted_lines(name, time_unit):
    """Fit an example, print its estimates, and return the lines of its observed and fitted values."""
    found = darcyx.fit(example(name), output=f"{name}.fit")
    print(
        name, {key: (item["text"], item["standard_error"] / item["value"]) for key, item in found["parameters"].items()}
    )
    best, lines = Path(f"{name}.fit/best"), {}
    observed = read_observations(best, DisplayUnits.of(read_json(best / "summary.json", FORMAT)))
    for number, (column, rows) in enumerate(observed.items()):
        lines[f"{column.partition('.')[0]}, observed"] = rows[:, 0] / time_unit, rows[:, 1], f"C{number}o"
        lines[f"{column.partition('.')[0]}, fitted"] = rows[:, 0] / time_unit, rows[:, 2], f"C{number}-"
    return lines


@script
def pumping_test():
    page = "tutorials/pumping-test.md"
    case = case_on_page(page, "aquifer.toml")
    result = darcyx.run(case)
    hours, flows = result.budget["time"] / HOUR, {name: DAY * rates for name, rates in result.budget.items()}
    head = {"piezometer": (result.probes["time"] / HOUR, result.probes["piezometer.head"], "-")}
    budget = {
        "pump": (hours, flows["pump"], "-"),
        "river": (hours, flows["river"], "-"),
        "from storage": (hours, -flows["storage"], "--"),
    }
    save("pumping-test", charts(("time [h]", "head [m]", head), ("time [h]", "inflow [m³/d]", budget)))
    Path("record.csv").write_text(re.search(r"record.csv <<END\n(.*?)END", (DOCS / page).read_text(), re.DOTALL)[1])
    fit = {"fit.parameters": ["material.conductivity", "material.storage"]}
    darcyx.fit(
        case.with_values(fit | {"probe.piezometer.observed": {"file": "record.csv", "time_unit": "min"}}), output="fit"
    )
    save("pumping-test-fit", Path("fit/fit.png"))
    command(
        "sweep",
        "aquifer.toml",
        "--vary",
        "material.conductivity=5 m/d:80 m/d:5:log",
        "--plot",
        "budget.total_inflow.river",
    )
    save("sweep", Path("aquifer.sweep/sweep.png"))


@script
def valley():
    case = case_on_page("tutorials/valley.md", "valley.toml")
    print(
        "yield",
        darcyx.run(case, "valley").summary["inflow"],
        darcyx.run(case.with_values({"well.farm.limit": 95})).summary["inflow"],
    )
    save("valley", maps_of("valley", ("head", 0)))
    pumping = {"times": [0, 10], "values": [0, -1.5], "time_unit": "d", "unit": "L/s"}
    steps = {"end": "5 yr", "step": "10 d", "growth": 1.1}
    budget = darcyx.run(case.with_values({"initial.steady": True, "time": steps, "well.farm.rate": pumping})).budget
    years, pumped = budget["time"][1:] / YEAR, -budget["farm"][1:] / 100
    from_river = (budget["river"][1:] - budget["river"][0]) / pumped
    print("half from the river after", np.interp(50, from_river, years), "years; least rate", pumped.min())
    lines = {"from storage": (years, -budget["storage"][1:] / pumped, "-"), "from the river": (years, from_river, "-")}
    save("valley-depletion", charts(("time [years]", "share of the pumped water [%]", lines), width=8))


@script
def karst_spring():
    budget = darcyx.run(case_on_page("tutorials/karst-spring.md", "spring.toml")).budget
    hours, signs = budget["time"] / HOUR, {"sinkhole": 1e3, "spring": -1e3, "exchange": 1e3}
    lines = {name: (hours, sign * budget[name], "-") for name, sign in signs.items()}
    save("karst-spring", charts(("time [h]", "flow [L/s]", lines), width=8))


@script
def spill():
    case = case_on_page("tutorials/spill.md", "wellfield.toml")
    darcyx.run(case, "wellfield")
    darcyx.run(case.with_values({"transport.time": {"end": "2 years", "steps": 4}}), "zone")
    save("capture-zone", maps_of("wellfield", ("capture.supply", 0)))
    save("protection-zone", maps_of("zone", ("capture.supply", 0)))
    exec(re.search(r"```python\n(.*?)```", (DOCS / "tutorials/spill.md").read_text(), re.DOTALL)[1], {})
    curves = {name: read_columns(Path(name) / "breakthrough.csv") for name in ("inert", "reactive")}
    contents = [
        (
            "time [years]",
            f"at the {place} [mg/L]",
            {n: (c["time"] / YEAR, 1e3 * c[column], "-") for n, c in curves.items()},
        )
        for place, column in (("well", "supply"), ("sentinel", "sentinel.concentration"))
    ]
    save("spill", maps_of("inert", ("concentration", 0), frame=4), charts(*contents, width=9.4))


@script
def column():
    case = case_on_page("how-to/transport.md", "column.toml")
    dead_ends = {"transport.porosity": 0.25, "transport.immobile_porosity": 0.1, "transport.exchange_rate": "0.2 1/d"}
    lines = {}
    for name, values in {"all water mobile": {}, "with immobile water": dead_ends}.items():
        curves = darcyx.run(case.with_values(values)).breakthrough
        lines[name] = curves["time"] / HOUR, 1e3 * curves["xmax"], "-"
    save("column", charts(("time [h]", "concentration [mg/L]", lines), width=8))


@script
def guides():
    for page, name in (("cases", "strip"), ("conduits", "slab")):
        darcyx.run(case_on_page(f"how-to/{page}.md", f"{name}.toml"), name)
        save(name, maps_of(name, ("head", 0)))


@script
def meshes():
    def draw(axes, case, title, **options):
        darcyx.run(case, "mesh", overwrite=True, **options)
        (piece,) = frames.read_frame(Path("mesh"), frames.read_series(Path("mesh"))[-1])
        rings = piece.points[np.column_stack([piece.cells, piece.cells[:, 0]])]
        axes.plot(rings[..., 0].T, rings[..., 1].T, color="#44505e", linewidth=0.4)
        axes.set(aspect="equal", title=title, xlabel="x [m]", ylabel="y [m]")
        axes.grid(False)

    case = case_on_page("how-to/accuracy.md", "riverside.toml")
    picture, (axes,) = chart_grid(1, 1, 7.5, 4.8)
    draw(axes, case, "", accuracy=0.01)
    save("refined-mesh", picture)
    Path("lake.geojson").write_text(
        '{"type": "Polygon", "coordinates": [[[0, 0], [900, 0], [1000, 700], [0, 600], [0, 0]],'
        " [[400, 200], [650, 250], [700, 400], [550, 480], [380, 380], [400, 200]]]}"
    )
    outline = {"outline": [[0, 0], [900, 0], [1000, 700], [0, 600]], "size": 100, "size_at_wells": 3}
    kinds = {
        "edges": {
            "edges": [[0, 150, 230, 280, 320, 370, 450, 600, 800, 1000], [0, 150, 230, 280, 320, 370, 480, 700]],
            "cell": "quadrilateral",
        },
        "outline, with a well": outline,
        "outline from a map, with a hole": {"outline": {"file": "lake.geojson"}, "size": 60, "size_at_wells": 60},
    }
    picture, grid = chart_grid(3, 3, 3.5, 2.9)
    for axes, (title, mesh) in zip(grid, kinds.items(), strict=True):
        draw(axes, case.with_values({"mesh": mesh, "well.pump.at": [300, 300]}), title)
    save("meshes", picture)


@script
def flow_laws():
    column = case_on_page("models/pre-darcy.md", "clay.toml")
    laws = {
        "darcy": {},
        "pre-darcy": {"exponent": 0.4, "reference_flux": 1e-3},
        "threshold-gradient": {"threshold": 0.3},
        "forchheimer": {"quadratic_resistance": 1e6},
    }
    gradients, lines = np.linspace(0, 1, 21), {}
    for model, keys in laws.items():
        case = column.with_values({"model": model, "material": {"conductivity": 1e-3} | keys})
        runs = (darcyx.run(case.with_values({"boundary.xmin.head": 10 * float(i)})) for i in gradients)
        lines[model] = gradients, [1e3 * run.summary["inflow"]["xmin"] for run in runs], "-"
    save("flow-laws", charts(("hydraulic gradient", "Darcy flux [mm/s]", lines), width=6.5))


@script
def convergence():
    for table in ("qian-table1", "biswas-table5.1", "cao-table1", "choi-table6.1"):
        command("verify", "--only", table)
        save(f"convergence-{table}", Path(f"verification/{table}.png"))


@script
def catchment():
    lines = fitted_lines("catchment", DAY)
    best = Path("catchment.fit/best")
    budget = read_columns(best / "budget.csv")
    print("overflow days", (budget["overflow"] < 0).sum(), read_json(best / "summary.json", FORMAT)["budget"])
    lines = {name: (x, -y, form) for name, (x, y, form) in lines.items()}
    lines["spring, fitted"] = budget["time"] / DAY, -budget["spring"], "k-"
    lines["overflow"] = budget["time"] / DAY, -budget["overflow"], "C1-"
    save("catchment", maps_of(best, ("head", 0)))
    save("catchment-spring", charts(("days since 1 October", "discharge [m³/s]", lines)))
    dye, release = read_columns(best / "breakthrough.csv"), 45 * DAY
    hours, transport = (dye["time"] - release) / HOUR, read_json(best / "summary.json", FORMAT)["transport"]
    print("dye", hours[dye["spring"].argmax()], dye["spring"].max(), transport["recovered"])
    shown, places = (hours >= 0) & (hours < 10), {"junction": "junction.concentration", "spring": "spring"}
    lines = {name: (hours[shown], 1e3 * dye[column][shown], "-") for name, column in places.items()}
    save("catchment-dye", charts(("hours since the release", "dye [mg/L]", lines), width=8))
    with open_browser(1150, 940) as browser:
        browser.get((best / "report.html").resolve().as_uri())
        browser.save_screenshot("report.png")
    save("report", Path("report.png"))


@script
def well_tests():
    save("step-drawdown", charts(("time [h]", "head [m]", fitted_lines("step-drawdown", HOUR)), width=8))
    save("pulse-decay", charts(("time [min]", "pressure [barg]", fitted_lines("pulse-decay", 60)), width=8))
    picture = charts(("time [h]", "head [m]", fitted_lines("tight-well", HOUR)), width=8)
    picture.axes[0].set_xscale("log")
    save("tight-well", picture)


@script
def dam():
    summary = darcyx.run(example("dam"), "dam").summary
    print("dam", summary["inflow"], summary["probes"])
    save("dam", maps_of("dam", ("head", 0), ("flow", 0)))


@script
def layered_aquifer():
    result = darcyx.run(example("layered-aquifer"), "layered")
    print("layered", {name: np.ptp(values) for name, values in result.probes.items()}, result.budget["supply"].min())
    save("layered-aquifer", maps_of("layered", ("head", 0), ("head", 1), frame=-5))


@script
def gas_blowdown():
    result = darcyx.run(example("gas-blowdown"), "gas")
    print("gas", result.summary["probes"], result.summary["budget"])
    save("gas-blowdown", maps_of("gas", ("pressure", 0)))


@script
def gravel_waves():
    probes = darcyx.run(example("gravel-waves")).probes
    times, scaled = probes["time"], {name: values / np.abs(values[100:]).max() for name, values in probes.items()}
    lines = {"pressure": (times, scaled["middle.pressure"], "-"), "velocity": (times, scaled["middle.velocity_x"], "-")}
    print("lag", [times[200:][values[200:].argmax()] for _, values, _ in lines.values()])
    save("gravel-waves", charts(("time [s]", "value over its amplitude", lines), width=8))


@script
def resolved_conduits():
    budget = darcyx.run(example("karst"), "karst").budget
    print("karst", -budget["spring"].min(), budget["exchange"].max())
    hours, signs = budget["time"] / HOUR, {"sinkhole": 1e3, "spring": -1e3, "exchange": 1e3}
    lines = {name: (hours, sign * budget[name], "-") for name, sign in signs.items()}
    save("karst", maps_of("karst", ("head", 0), frame=3), charts(("time [h]", "flow [L/s]", lines), width=9.4))
    print("conduit-3d", darcyx.run(example("conduit-3d"), "tube").summary["inflow"])
    save("conduit-3d", maps_of("tube", ("flow", 1)))


def main():
    logging.getLogger("darcyx").setLevel(logging.ERROR)
    scratch = tempfile.mkdtemp(prefix="darcyx-figures-")
    os.chdir(scratch)
    try:
        for name in sys.argv[1:] or SCRIPTS:
            with style():
                SCRIPTS[name]()
    finally:
        shutil.rmtree(scratch)


if __name__ == "__main__":
    main()
