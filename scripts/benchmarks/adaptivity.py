"""How well `--accuracy` and a run's own check do, on the random models with several features and on singular ones.

The reference for a random model does not use the error indicator. Its cells are halved everywhere, and cut further at
wells, pipes and probes. What the last halving of the cells and of the steps changes is extrapolated.
"""

import time
from dataclasses import replace
from unittest import mock

import combinations
import numpy as np
from mpi4py import MPI

import darcyx
from darcyx.case.case import problem_of
from darcyx.results.record import Record
from darcyx.studies.adaptation import Target, refined_to
from darcyx.studies.estimate import with_finer_cells
from darcyx.studies.refining import with_step_times
from darcyx.studies.trials import Trials

STEP_PARTS = 16  # Euler's error is of first order, so two solutions with this many and twice as many parts remove it
BEYOND_LAST_HALVING = 0.5  # the share of the last change that is still to come, at an order between one and two
# A reference is made finer if a run seems to miss it, or if its last halving changed it by more than this and by enough
# to turn the verdict.
NEGLIGIBLE_CHANGE = 0.004


def figures(summary):
    """Return the flows, and the heads or pressures in wells, springs and probes."""
    field = next(iter(summary["units"]))
    found = {f"inflow.{name}": flow for name, flow in summary["inflow"].items()}
    found |= {f"level.{name}": level for name, level in summary["potential"].items()}
    return found | {f"level.{name}": fields[field] for name, fields in summary["probes"].items()}


def reference(case, extra=False):
    """Return the figures of a much finer solution, and by how much its last halving of the cells changed each.

    With `extra`, a plan view is cut four more times at its wells and pipes, and a 3D mesh is halved once more.
    """
    trials, problem = Trials(darcyx.Case.from_dict(case), MPI.COMM_WORLD), problem_of(darcyx.Case.from_dict(case))
    first = trials.solve(problem, "")

    def solved(problem, halvings, parts=2):
        timing = problem.timing and with_step_times(problem.timing, first.step_ends, parts)
        return trials.solve(replace(problem, refinements=halvings, timing=timing), "")

    is_plan = first.dimension == 2
    graded = with_finer_cells(trials, solved(problem, 2 if is_plan and not extra else 0))
    for _ in range(2 if is_plan and extra else 0):
        graded = with_finer_cells(trials, solved(graded, graded.refinements))
    least = graded.refinements - 1
    runs = [solved(graded, least + more + (extra and not is_plan)) for more in (1, 2)]
    runs += [solved(graded, least, parts) for parts in (2, STEP_PARTS, 2 * STEP_PARTS)] if problem.timing else []
    keys = list(figures(first.summary))
    fine, finest, *in_time = np.array([[figures(run.summary)[key] for key in keys] for run in runs])
    values = (
        finest + BEYOND_LAST_HALVING * (finest - fine) + (2 * in_time[2] - in_time[1] - in_time[0] if in_time else 0)
    )
    return dict(zip(keys, values.tolist(), strict=True)), dict(zip(keys, (finest - fine).tolist(), strict=True))


def largest_error(errors, right, plain):
    """Return the largest error, of a flow against the largest flow or of a level against their span."""
    levels = [*plain["range"][next(iter(plain["units"]))], *(x for key, x in right.items() if key.startswith("level"))]
    span = np.ptp(levels) + 1e-9 * np.abs(levels).max()
    flow = max(1e-12, *(abs(x) for key, x in right.items() if key.startswith("inflow")))
    return max(abs(error) / (span if key.startswith("level") else flow) for key, error in errors.items())


def outcome(summary, right, plain):
    """Return a run's largest error, and whether it has warned of its resolution."""
    errors = {key: value - right[key] for key, value in figures(summary).items()}
    signs = ("may be more than 5 % off", "was not reached", "depends on the size of its cell")
    return largest_error(errors, right, plain), any(sign in text for text in summary["warnings"] for sign in signs)


def outcomes(seed):
    """Return the outcome of a random model with no flag, and that with an accuracy of 1 %."""
    case = combinations.draw(seed)
    plain, refined = (darcyx.run(darcyx.Case.from_dict(case), accuracy=accuracy).summary for accuracy in (None, 0.01))
    right, last_changes = reference(case)
    error, doubt = outcome(refined, right, plain)[0], largest_error(last_changes, right, plain)
    if error > 0.01 or (doubt > NEGLIGIBLE_CHANGE and error + doubt > 0.01):
        right, _ = reference(case, extra=True)
    return outcome(plain, right, plain), outcome(refined, right, plain)


def share_of_check(case):
    """Return the share of a run's time that its own check takes, within one process that has run the case before."""
    check, seconds = Record.check_resolution, []

    def timed_check(record):
        began = time.perf_counter()
        check(record)
        seconds.append(time.perf_counter() - began)

    with mock.patch.object(Record, "check_resolution", timed_check):
        totals = [darcyx.run(darcyx.Case.from_dict(case)).summary["seconds"]["total"] for _ in range(4)]
    return min(seconds[1:]) / min(totals[1:])


SINGULAR_CASES = {
    "a well near a river": {
        "model": "darcy",
        "mesh": {"box": [[-2050, -2050], [2050, 2050]], "cells": [21, 21], "thickness": 20},
        "material": {"conductivity": "10 m/d"},
        "boundary": {"river": {"path": [[30, -2050], [30, 2050]], "head": 0}},
        "well": [{"name": "w", "at": [60, 0], "radius": 0.15, "rate": "-1000 m3/d"}],
    },
    # Half of the section: by symmetry, the head below the tip is the mean of those on the two sides.
    "a sheet pile's tip": {
        "model": "darcy",
        "mesh": {"box": [[0, -10], [40, 0]], "cells": [16, 4]},
        "material": {"conductivity": 1e-5},
        "boundary": {"ymax": {"head": 1}, "below": {"where": "x == 0 and y < -5", "head": 0}},
    },
    "a conduit with a corner": {
        "model": "stokes-darcy",
        "mesh": {"box": [[0, 0], [0.5, 0.5]], "cells": [5, 5]},
        "regions": {"conduit": "(x > 0.2 and x < 0.4 and y < 0.3) or (x > 0.2 and y > 0.1 and y < 0.3)"},
        "material": {"conductivity": 1e-4, "kinematic_viscosity": 1e-6},
        "interface": {"conduit": "conduit", "slip": 1.0},
        "boundary": {
            "inlet": {"where": "y == 0 and x > 0.2 and x < 0.4", "head": 1e-9},
            "outlet": {"where": "x == 0.5 and y > 0.1 and y < 0.3", "head": 0},
        },
    },
    # Most of the energy is dissipated at the wells, whose rates are given, and far from the one output that can be off.
    "a probe by a corner, far from nine wells": {
        "model": "darcy",
        "mesh": {"box": [[0, 0], [4000, 1000]], "cells": [32, 8], "thickness": 20},
        "material": {"conductivity": "10 m/d"},
        "boundary": {"lake": {"where": "x == 0 and y < 500", "head": 0}},
        "well": [{"at": [2100 + 200 * i, 130 + 90 * i], "rate": f"{(-1) ** i * 1000} m3/d"} for i in range(9)],
        "probe": [{"at": [300, 700]}],
    },
}
SINGULAR_CASES["that conduit in a matrix of ten widths"] = SINGULAR_CASES["a conduit with a corner"] | {
    "mesh": {"box": [[-1.5, 0], [0.5, 2]], "cells": [20, 20]}
}


def rounds_of(case, method, accuracy=0.005, max_cells=300_000):
    """Return the history of a refinement by one method, up to an accuracy or a limit of cells."""
    case = darcyx.Case.from_dict(case)
    refined = refined_to(Target(accuracy, max_cells, method), Trials(case, MPI.COMM_WORLD), problem_of(case))
    return refined.accuracy_entries["refinement_history"]


def unknowns_needed(case, method, accuracy=0.005):
    """Return, as text, the unknowns with which one method's error falls to an accuracy.

    They are interpolated between two rounds, or extrapolated from the last two if the limit of cells comes first.
    """
    rounds = rounds_of(case, method, accuracy)
    last = next((index for index, row in enumerate(rounds) if row["error"] <= accuracy), len(rounds) - 1)
    errors, counts = (np.log([row[name] for row in rounds[last - 1 : last + 1]]) for name in ("error", "unknowns"))
    if errors[1] > errors[0] - 0.1 and rounds[last]["error"] > accuracy:
        return f"over {rounds[last]['unknowns']:,}"
    count = np.exp(counts[1] + (np.log(accuracy) - errors[1]) * np.diff(counts)[0] / np.diff(errors)[0])
    return f"{'about ' * (rounds[last]['error'] > accuracy)}{float(f'{count:.2g}'):,.0f}"
