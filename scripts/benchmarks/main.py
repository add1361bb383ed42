"""Whole-process time and peak memory, with a warm form cache and one thread a rank. Run it on a quiet machine."""

import argparse
import json
import logging
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from itertools import product
from pathlib import Path
from unittest import mock

import adaptivity
import aquifers
import cave
import closed_forms
import combinations
import crowds
import draws
import estimates
import everyday
import fronts
import mesh_file
import numpy as np
import tomli_w
import water_tables
from plume import Plume

import darcyx

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
BIN = Path(sys.executable).parent
PEERS = {"ngsolve": ("ngsolve==6.2.2608", "numpy"), "ttim": ("ttim==0.8.0", "lmfit")}
# A process inherits the peak memory of its parent, so a small one starts each run.
METER = """
import resource, subprocess, sys, time
began = time.perf_counter()
status = subprocess.call(sys.argv[1:], stderr=subprocess.STDOUT)
print(status, time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)
"""
SCRATCH = Path(tempfile.mkdtemp(prefix="darcyx-benchmark-"))


def timed(*command):
    """Run a command, and return its seconds, the peak memory of its largest process in GB, and its output."""
    environment = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    done = subprocess.run(
        [sys.executable, "-c", METER, *map(str, command)], env=environment, capture_output=True, text=True
    )
    (status, seconds, memory), text = map(float, done.stderr.split()), done.stdout
    if status and "--set=mistake=1" not in command:
        sys.exit(f"{command} failed:\n{text}")
    return seconds, memory / 1e6, text


def run_darcyx(case, ranks=1, repeats=1):
    (SCRATCH / "case.toml").write_text(tomli_w.dumps(case))
    launcher = [BIN / "mpirun", "-n", ranks] if ranks > 1 else []
    command = [*launcher, BIN / "darcyx", "run", SCRATCH / "case.toml", "-o", SCRATCH / "out", "--overwrite"]
    seconds, memory, _ = sorted(timed(*command) for _ in range(repeats))[repeats // 2]
    return seconds, memory, json.loads((SCRATCH / "out" / "summary.json").read_text())


def steady(d, cells):
    return {
        "model": "darcy",
        "mesh": {"box": [[0] * d, [1] * d], "cells": [cells] * d},
        "material": {"conductivity": "exp(3*sin(9*x)*sin(11*y)" + ("*sin(7*z))" if d == 3 else ")")},
        "boundary": {"xmin": {"head": 1}, "xmax": {"head": 0}},
        "output": {"fields": False},
    }


def paper(name):
    def case(cells, steps):
        values = {"mesh.cells": [cells] * 2, "time.steps": steps, "output.fields": False}
        return darcyx.load(ROOT / "problems" / "papers" / f"{name}.toml", values).to_dict()

    return case


def unsteady_3d(cells, steps):
    pressure = {"pressure": "sin(pi*t)*(1 - x)*(1 + y*z)"}
    return {
        "model": "unsteady-darcy",
        "mesh": {"box": [[0] * 3, [1] * 3], "cells": [cells] * 3},
        "material": {"drag": "exp(sin(9*x)*sin(11*y)*sin(7*z))", "inertia": 1},
        "discretization": {"penalty": 2},
        "boundary": {"xmin": pressure, "rest": pressure},
        "time": {"end": 1, "steps": steps},
        "output": {"fields": False},
    }


def stokes_darcy_3d(cells, steps):
    return {
        "model": "stokes-darcy",
        "mesh": {"box": [[0] * 3, [1] * 3], "cells": [cells] * 3},
        "regions": {"conduit": "abs(y - 0.5) < 0.25 and abs(z - 0.5) < 0.25"},
        "material": {"conductivity": 0.01, "storage": 0.01, "kinematic_viscosity": 1, "gravity": 1},
        "interface": {"slip": 1},
        "boundary": {"xmin": {"head": "sin(2*t)"}, "xmax": {"head": 0}},
        "time": {"end": 1, "steps": steps},
        "output": {"fields": False},
    }


# The case, its answer, its sizes, and NGSolve's solvers for it.
RACES = {
    "cube48": ("cube", lambda cells, _: steady(3, cells), "inflow.xmin", 48, 0, ()),
    "cube32": ("cube", lambda cells, _: steady(3, cells), "inflow.xmin", 32, 0, ("h1amg",)),
    "square512": ("square", lambda cells, _: steady(2, cells), "inflow.xmin", 512, 0, ("cholesky", "h1amg")),
    "pre-darcy": ("pre_darcy", paper("choi-table6.1"), "errors.density.L2", 256, 54, ()),
    "gas": ("gas", paper("biswas-table5.1"), "errors.pseudo_pressure.L2", 128, 283, ()),
    "unsteady": ("unsteady", paper("qian-table1"), "errors.velocity.L2", 32, 1024, ()),
    "stokes-darcy": ("stokes_darcy", paper("cao-table2"), "errors.head.L2", 32, 1024, ()),
    "unsteady-3d": ("unsteady_3d", unsteady_3d, "inflow.xmin", 12, 20, ()),
    "stokes-darcy-3d": ("stokes_darcy_3d", stokes_darcy_3d, "budget.stored", 32, 20, ()),
}


def python_with(peer):
    python = Path(os.environ.get(f"{peer.upper()}_PYTHON", ROOT / f".venv-{peer}" / "bin" / "python"))
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *PEERS[peer]], check=True)
    return python


def race(name, alone):
    script, case, key, cells, steps, peers = RACES[name]
    run_darcyx(case(8, 8))
    seconds, memory, answer = run_darcyx(case(cells, steps), repeats=3)
    counts = answer["iterations"]
    for word in key.split("."):
        answer = answer[word]
    print(
        f"{name:13} darcyx            {seconds:7.2f} s {memory:5.2f} GB  {key} = {answer:.6e}, iterations {counts}",
        flush=True,
    )
    if alone:
        return
    timed(sys.executable, HERE / "textbook.py", script, 8, 8)
    rivals = {"textbook": (sys.executable, HERE / "textbook.py", script, cells, steps)}
    rivals |= {
        f"NGSolve {solver}": (python_with("ngsolve"), HERE / "peer.py", script, cells, solver) for solver in peers
    }
    for rival, command in rivals.items():
        their_seconds, their_memory, text = timed(*command)
        gap = abs(float(text.split()[-1]) / answer - 1)
        print(
            f"{'':13} {rival:17} {their_seconds:7.2f} s {their_memory:5.2f} GB"
            f"  {their_seconds / seconds:.1f}x the time, answers differ by {gap:.0e}",
            flush=True,
        )
        if gap > 1e-3:  # the quadrature rules differ
            sys.exit("the answers differ")


def show(label, case, repeats=1):
    seconds, memory, summary = run_darcyx(case, repeats=repeats)
    counts = (
        f"{summary['cells']:,} cells, {summary['unknowns']:,} unknowns, {summary['iterations']['linear']} iterations"
    )
    print(
        f"{label:31} {seconds:7.2f} s {memory:5.2f} GB  {counts}, budget {summary['budget']['relative_error']:.0e}",
        flush=True,
    )


def ranks():
    for name, case in (("cube48", steady(3, 48)), ("flat", aquifers.GRIDS["flat"].case(SCRATCH))):
        compare_ranks(name, case)


def compare_ranks(name, case):
    run_darcyx(case)
    # In turn, so that a drift of the machine's speed falls on both alike.
    pairs = [[run_darcyx(case, count) for count in (1, 2)] for _ in range(5)]
    (one, _, first), (two, _, second) = sorted(pairs, key=lambda pair: pair[0][0] / pair[1][0])[2]
    gap = abs(second["inflow"]["xmin"] / first["inflow"]["xmin"] - 1)
    print(f"{name} on 1 rank {one:.2f} s, on 2 ranks {two:.2f} s: {one / two:.2f}x, answers differ by {gap:.0e}")
    print(f"all pairs: {', '.join(f'{a[0] / b[0]:.2f}x' for a, b in pairs)}", flush=True)


def many_ranks():
    """Show iteration counts and memory on many ranks. With more ranks than cores, the times mean nothing."""
    run_darcyx(mesh_file.case(SCRATCH, 4))
    case = mesh_file.case(SCRATCH, 70)
    for count in (1, 2, 4, 8):
        _, memory, summary = run_darcyx(case, count)
        print(
            f"{summary['cells']:,} cells on {count:2} rank(s): {memory:.2f} GB on the fullest,"
            f" {summary['iterations']['linear']} iterations, inflow {summary['inflow']['xmin']:.8f}",
            flush=True,
        )


def scale():
    run_darcyx(steady(3, 4))
    for cells in (37, 80):
        show(f"cube{cells}", steady(3, cells))

    def karst(cells):
        return {
            "model": "stokes-darcy",
            "mesh": {"box": [[0, 0, 0], [2, 1, 1]], "cells": [2 * cells, cells, cells]},
            "regions": {"conduit": "abs(y - 0.5) < 0.25 and abs(z - 0.5) < 0.25"},
            "material": {"conductivity": 1e-5, "kinematic_viscosity": 1e-6},
            "boundary": {"xmin": {"head": 1e-9}, "xmax": {"head": 0}, "ymax": {"head": 0.1}},
            "solver": {"linear": "iterative"},
            "output": {"fields": False},
        }

    run_darcyx(karst(4))
    show("Stokes-Darcy in 3D", karst(36))


def run_modflow(model):
    return timed(*model.command(Path(os.environ["MODFLOW"]).resolve()))[:2]


def darcyx_in_the_valley(valley, degree=0):
    run_darcyx(replace(valley, cells=20).case(SCRATCH, degree))
    seconds, memory, summary = run_darcyx(valley.case(SCRATCH, degree), repeats=3)
    error = valley.error([probe["head"] for probe in summary["probes"].values()])
    print(f"darcyx, {valley}, degree {degree}: {seconds:.2f} s, {memory:.2f} GB, {error:.1f} mm", flush=True)


def modflow_in_the_valley(valley):
    valley.write_modflow(folder := SCRATCH / "valley")
    command = "env", "-C", folder, Path(os.environ["MODFLOW"]).resolve()
    seconds = statistics.median(timed(*command)[0] for _ in range(3 if valley.cells <= 140 else 1))
    print(f"MODFLOW, {valley}: {seconds:.2f} s, {valley.error(valley.heads_of_modflow(folder)):.1f} mm", flush=True)


def everyday_valley():
    """Race on the same coarse grids, and then with each code's quickest way to an error of 3 mm."""
    valley = everyday.Valley
    for kind in ("unconfined", "confined"):
        for cells in (20, 100):
            darcyx_in_the_valley(valley(kind, cells))
        darcyx_in_the_valley(*((valley(kind, 200, 1.5),) if kind == "unconfined" else (valley(kind, 40), 2)))
        for grid in (
            ((20,), (100,), (260,), (140 if kind == "unconfined" else 180, 2)) if "MODFLOW" in os.environ else ()
        ):
            modflow_in_the_valley(valley(kind, *grid))


def diagonal_plume():
    """Race to an error of 2 % of the peak. Each of MODFLOW's schemes has about the cheapest grid that gets there."""
    plume = Plume(100, 26)
    run_darcyx(plume.case())
    seconds, memory, summary = run_darcyx(plume.case(), repeats=3)
    error = plume.error(plume.probes, [probe["concentration"] for probe in summary["probes"].values()])
    print(f"darcyx, {plume}: {seconds:.1f} s, {memory:.2f} GB, {error:.2%}", flush=True)
    for scheme, cells, steps in (("central", 150, 330), ("utvd", 160, 320)) if "MODFLOW" in os.environ else ():
        plume, program = Plume(100, cells), Path(os.environ["MODFLOW"]).resolve()
        plume.write_modflow(folder := SCRATCH / scheme, scheme, steps)
        seconds = statistics.median(
            sum(timed("env", "-C", folder / model, program)[0] for model in ("flow", "transport")) for _ in range(3)
        )
        error = plume.error_of_modflow(folder)
        print(f"MODFLOW, {plume}, {scheme}, {steps} steps: {seconds:.1f} s, {error:.2%}", flush=True)


def plume_warnings():
    """Count how often a run warns of the concentration at the plume's centre, on grids from coarse to fine."""
    logging.disable()
    outcomes = []
    for days, cells, cell, degree in product(
        (30, 100, 400), (7, 10, 14, 20, 28, 40), ("triangle", "quadrilateral"), (1, 2)
    ):
        plume = Plume(days, cells)
        values = {
            "mesh.cell": cell,
            "transport.degree": degree,
            "probe": [{"name": "p", "at": plume.probes[0].tolist()}],
        }
        summary = darcyx.run(darcyx.Case.from_dict(plume.case()).with_values(values)).summary
        error = plume.error(plume.probes[:1], summary["probes"]["p"]["concentration"])
        outcomes.append((error, any("may be more than 5 % off" in warning for warning in summary["warnings"])))
    count_warnings(*np.transpose(outcomes))


def count_warnings(errors, has_warned):
    for label, chosen in (("over 5 %", errors > 0.05), ("under 1 %", errors < 0.01)):
        print(f"With no flag, {has_warned[chosen].sum():.0f} of the {chosen.sum()} that are {label} off have a warning")


def catchment():
    case = ROOT / "problems" / "examples" / "catchment.toml"
    commands = [(BIN / "darcyx", name, case, "-o", SCRATCH / name, "--overwrite") for name in ("run", "fit")]
    run = statistics.median([timed(*commands[0])[0] for _ in range(4)][1:])
    print(f"catchment: run {run:.1f} s, fit {timed(*commands[1])[0]:.1f} s", flush=True)


def compiling():
    """Time the first run of some kinds of case, each with an empty cache, less the time of its second run."""
    valley = everyday.Valley("unconfined", 20).case(SCRATCH) | {"time": {"end": "2 d", "steps": 2}}
    wells = [well | {"radius": 0.2} for well in valley["well"]]
    law = {"model": "forchheimer", "material": valley["material"] | {"quadratic_resistance": 1e7}}
    cases = {
        "steady, confined": steady(2, 32),
        "the valley": valley,
        "the valley with wellbores and Forchheimer's law": valley | law | {"well": wells},
        "unsteady-darcy in 3D": unsteady_3d(4, 2),
        "stokes-darcy in 3D": stokes_darcy_3d(4, 2),
    }
    for number, (name, case) in enumerate(cases.items()):
        with mock.patch.dict(os.environ, DARCYX_CACHE=str(SCRATCH / f"cache{number}")):
            first, second = (run_darcyx(case)[0] for _ in range(2))
        print(f"{name:48} {first - second:5.1f} s", flush=True)


def steady_aquifers():
    for name, grid in aquifers.GRIDS.items():
        case = grid.case(SCRATCH)
        seconds, memory, summary = run_darcyx(case, repeats=3)
        found, count = grid.effective(summary["inflow"]["xmin"]), summary["iterations"]["linear"]
        print(f"{name}: darcyx {seconds:.1f} s, {memory:.2f} GB, K {found:.6f}, {count} iterations", flush=True)
        for split in (1, 2) if "MODFLOW" in os.environ else ():
            seconds, memory = run_modflow(model := grid.modflow(SCRATCH / f"{name}{split}", split))
            print(
                f"  MODFLOW, cells/{split}: {seconds:.1f} s, {memory:.2f} GB, K {grid.found_by(model):.4f}", flush=True
            )


def five_layers():
    aquifer = aquifers.FiveLayers()
    reference = aquifer.reference()

    def report(label, seconds, memory, heads):
        error = 1e3 * np.sqrt(np.mean((heads - reference) ** 2))
        print(f"five layers, {label:12} {seconds:6.1f} s {memory:5.2f} GB  RMS error {error:.2f} mm", flush=True)

    run_darcyx(aquifer.case(40))
    for cells in (40, 80, 120, 160, 200):
        seconds, memory, summary = run_darcyx(aquifer.case(cells))
        report(f"darcyx {cells}", seconds, memory, [probe["head"] for probe in summary["probes"].values()])
    for cells in (120, 200) if "MODFLOW" in os.environ else ():
        model = aquifer.modflow(SCRATCH / f"layers{cells}", cells)
        report(f"MODFLOW {cells}", *run_modflow(model), aquifer.found_by(model))


def well_test():
    """Fit the Oude Korendijk test with each code from the same start.

    Only the fits are timed, inside their processes.
    """
    if not (data := os.environ.get("DARCYX_PUBLIC_DATA")):
        print("well-test: DARCYX_PUBLIC_DATA does not name the folder of public data")
        return
    folder = Path(data).resolve() / "pumping"
    rivals = {
        "TTim": (python_with("ttim"), HERE / "ttim_fit.py", folder),
        "darcyx, BDF2": (sys.executable, HERE / "darcyx_fit.py", folder, "bdf2", 1.25),
        "darcyx, Euler": (sys.executable, HERE / "darcyx_fit.py", folder, "euler", 1.03),
    }
    rounds = [{name: timed(*command) for name, command in rivals.items()} for _ in range(4)][1:]  # one compiles
    for name in rivals:
        whole = statistics.median(runs[name][0] for runs in rounds)
        alone, conductivity, rmse = sorted(list(map(float, runs[name][2].split()[-3:])) for runs in rounds)[1]
        print(f"{name:14} process {whole:5.1f} s, fit alone {alone:5.1f} s: {conductivity:.2f} m/d, RMSE {rmse:.4f} m")


def flood():
    if not (data := os.environ.get("DARCYX_PUBLIC_DATA")):
        print("flood: DARCYX_PUBLIC_DATA does not name the folder of public data")
        return
    folder = Path(data).resolve() / "karst"
    run_darcyx(cave.case(folder, (26, 24, 20), 2))
    show("a flood through the Sakany cave", cave.case(folder))


def latency():
    small = steady(2, 32) | {"output": {}}
    stepped = small | {"material": small["material"] | {"storage": 1}, "time": {"end": 1, "steps": 10}}
    for label, case in (
        ("steady, no fields", steady(2, 32)),
        ("steady, with report", small),
        ("10 steps, with report", stepped),
    ):
        show(f"small: {label}", case, repeats=9)
    for label, arguments in (
        ("--help", ["--help"]),
        ("a schema mistake", ["run", SCRATCH / "case.toml", "--set=mistake=1"]),
    ):
        print(f"{label:31} {sorted(timed(BIN / 'darcyx', *arguments)[0] for _ in range(5))[2]:7.2f} s")


def robustness():
    logging.disable()
    iterations, shifts, cuts = [], [], 0
    for seed in range(200):
        case = draws.draw(seed)
        first, second = darcyx.run(case).summary, darcyx.run(draws.tightened(case)).summary
        iterations.append(first["iterations"]["nonlinear"] / max(first["steps"], 1))
        shifts.append(draws.shift(case, first, second))
        cuts += first["rejected_steps"]
    print(
        f"200 draws, no failure, {cuts} cut step(s);"
        f" iterations a step: mean {sum(iterations) / 200:.1f}, most {max(iterations):.0f}"
    )
    print(
        f"tightening moves a figure by at most {max(shifts):.0e};"
        f" by more than 1e-5 in seeds {[i for i, s in enumerate(shifts) if s > 1e-5]}"
    )


def drying():
    logging.disable()
    iterations, failures, cuts, worst = [], [], 0, 0.0
    for seed in range(200):
        try:
            summary = darcyx.run(darcyx.Case.from_dict(water_tables.draw(seed, SCRATCH))).summary
        except darcyx.SolverError:
            failures.append(seed)
            continue
        iterations.append(summary["iterations"]["nonlinear"] / max(summary["steps"], 1))
        cuts, worst = cuts + (summary["rejected_steps"] > 0), max(worst, summary["budget"]["relative_error"])
    print(f"200 draws, failures: {failures or 'none'}; {cuts} with a cut step; the worst budget closes to {worst:.0e}")
    median, most_of_them, most = np.quantile(iterations, [0.5, 0.9, 1])
    print(f"iterations a solve: median {median:.0f}, nine in ten under {most_of_them:.0f}, most {most:.0f}")


def in_combination():
    """Check the random combinations of features, and that one rank and two give the same answers."""
    logging.disable()
    seeds, refined, failed = range(300), [], {}
    code = f"import combinations; combinations.print_answers({seeds})"
    on_two_ranks = timed(
        BIN / "mpirun", "-n", 2, sys.executable, "-c", f"import sys; sys.path.insert(0, {str(HERE)!r}); {code}"
    )
    for seed, in_parallel in zip(seeds, json.loads(on_two_ranks[2]), strict=True):
        if faults := combinations.faults(combinations.draw(seed, has_solute=True), in_parallel, refined):
            failed[seed] = faults
    print(f"{len(seeds)} draws; changes that needed finer cells: {dict(Counter(refined))}")
    if failed:
        sys.exit(f"these draws do not hold: {failed}")


def set_up():
    for make, count in crowds.CROWDS.items():
        run_darcyx(make(count, SCRATCH))
        for size in (count, 10 * count):
            _, memory, summary = run_darcyx(make(size, SCRATCH))
            print(f"{size:6,} {make.__name__:8} set-up {summary['seconds']['setup']:6.1f} s, {memory:4.2f} GB")


def stepping():
    logging.disable()
    cases = {f"pre-Darcy front, α = {alpha}": fronts.pre_darcy(alpha) for alpha in (0.5, 0.8)} | {
        "gas front": fronts.GAS
    }
    for label, case in cases.items():
        summary = darcyx.run(darcyx.Case.from_dict(case)).summary
        error = summary["errors"]["density"]["relative_L2"]
        print(
            f"{label}: {summary['iterations']['nonlinear'] / summary['steps']:.2f} iterations a step, error {error:.2%}"
        )
    for settings in (
        {"scheme": "bdf2", "tolerance": fronts.SHUT_IN_TOLERANCE},
        *({"steps": n} for n in (1200, 2400, 4800)),
    ):
        error, steps = fronts.shut_in_error(settings)
        print(f"shut-in, {settings}: {steps} steps, error {error:.3%}")


def accuracy():
    logging.disable()
    draws_made = [closed_forms.draw(seed) for seed in range(500)]
    outcomes = [(draw, *closed_forms.outcome(draw, SCRATCH)) for draw in draws_made]
    failed = [seed for seed, outcome in enumerate(outcomes) if not closed_forms.holds(*outcome)]
    for label, chosen in (
        ("well shaped", [error for draw, error, _ in outcomes if draw.is_well_shaped]),
        ("others, no warning", [error for draw, error, warned in outcomes if not (draw.is_well_shaped or warned)]),
        ("others, with a warning", [error for draw, error, warned in outcomes if warned and not draw.is_well_shaped]),
    ):
        missed = sum(error > closed_forms.TOLERANCE for error in chosen)
        print(
            f"{label:23} {len(chosen):3} draws; median error {statistics.median(chosen):.2%},"
            f" largest {max(chosen):.1%}, {missed} beyond the tolerance"
        )
    if failed:
        sys.exit(f"these draws do not hold: {failed}")


def error_bars():
    logging.disable()
    for name in estimates.FORMS:
        pairs = [estimates.errors(name, fineness, SCRATCH) for fineness in estimates.FINENESS]
        print(f"{name:43} estimated over true error:", *(f"{found / true:5.2f}" for true, found in pairs), flush=True)
    ratios = estimates.ratios_at_random_probes(SCRATCH)
    print(
        f"{ratios.size} random probes: {(ratios < 1 / 3).mean():.0%} below a third of the true error,"
        f" {(ratios > 3).mean():.0%} above three times it"
    )


def refinement():
    """Compare the unknowns that each way of refining needs for an error of 0.5 %."""
    logging.disable()
    for name, case in adaptivity.SINGULAR_CASES.items():
        counts = {method: adaptivity.unknowns_needed(case, method) for method in ("adjoint", "energy", "uniform")}
        print(f"{name:42}", *(f"{method} {text:>12}" for method, text in counts.items()), flush=True)


def refined_draws():
    """Hold plain runs and an accuracy of 1 % against much finer solutions of 200 random models."""
    logging.disable()
    # The factors of a run's own check were fitted to the first 400 seeds.
    plain, refined = np.transpose([adaptivity.outcomes(seed) for seed in range(400, 600)], (1, 2, 0))
    errors, has_warned = refined
    print(
        f"With --accuracy 1%, {(errors <= 0.01).sum()} of {errors.size} are within 1 %, with a median of"
        f" {np.median(errors):.2%}; {((errors > 0.03) & (has_warned == 0)).sum()} are beyond 3 % without a warning"
    )
    count_warnings(*plain)


def self_check():
    """Time a run's own check."""
    logging.disable()
    for name, case in {
        "square of 512²": steady(2, 512),
        "cube of 32³": steady(3, 32),
        "random model": combinations.draw(5),
    }.items():
        print(f"{name}: the check takes {adaptivity.share_of_check(case):.1%} of the run", flush=True)


def members():
    marks = []
    values = {"boundary.xmin.head": "1:2:1000"}
    rows = darcyx.sweep(
        darcyx.Case.from_dict(steady(2, 8)),
        values,
        progress=lambda _: marks.append(
            (time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
        ),
    )
    completed = sum(row["status"] == "completed" for row in rows)
    print(
        f"{completed} members, {(marks[-1][0] - marks[99][0]) / 0.9:.0f} ms each;"
        f" {marks[99][1] / 1e6:.0f} MB after 100, {marks[-1][1] / 1e6:.0f} MB after 1000"
    )


def long_tests():
    """Run the long tests, which `scripts/test` leaves out."""
    subprocess.run([HERE.parent / "test", "--long", "-m", "long"], check=True)


def main():
    studies = (
        diagonal_plume,
        plume_warnings,
        catchment,
        compiling,
        steady_aquifers,
        five_layers,
        ranks,
        many_ranks,
        scale,
        well_test,
        flood,
        latency,
        robustness,
        drying,
        in_combination,
        set_up,
        stepping,
        members,
        accuracy,
        error_bars,
        refinement,
        refined_draws,
        self_check,
        long_tests,
    )
    others = {function.__name__.replace("_", "-"): function for function in studies}
    others = {"everyday": everyday_valley} | others
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", choices=[[], *RACES, *others], metavar="NAME", help=", ".join([*RACES, *others])
    )
    parser.add_argument("--alone", action="store_true", help="leave out the textbook scripts and NGSolve")
    parser.add_argument("--modflow", metavar="MF6", help="the executable of MODFLOW 6, to race it on the aquifers")
    arguments = parser.parse_args()
    os.environ |= {"MODFLOW": arguments.modflow} if arguments.modflow else {}
    for name in arguments.names or [*RACES, *others]:
        race(name, arguments.alone) if name in RACES else others[name]()


if __name__ == "__main__":
    try:
        main()
    finally:
        subprocess.run(["rm", "-rf", SCRATCH], check=False)
