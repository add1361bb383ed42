"""The check that every run makes of itself: warnings about outputs that its cells or its steps have probably spoilt."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from darcyx.case.problem import Timing
from darcyx.models.discretisations.model import Model
from darcyx.numerics.errors import SolverError
from darcyx.numerics.time.loop import TimeLoop
from darcyx.results.errors.cell_check import CellCheck, Suspect
from darcyx.results.errors.histories import errors_from_cells, errors_from_steps
from darcyx.results.errors.reported import Reported
from darcyx.results.probes import Probes

# The estimates from which an output may well be more than 5 % off. Those at the last time scatter by a factor of two,
# and those from a history less.
_SUSPICIOUS_AT_END = 0.028
_SUSPICIOUS_IN_HISTORY = 0.04


def resolution_warnings(model: Model, loop: TimeLoop, probes: Probes, outputs: dict[str, Reported]) -> list[str]:
    """Return a warning if the cells, and one if the steps, have probably put an output more than 5 % off.

    All ranks must call it, after the last solve of a run and while its Jacobian is still there.
    """
    timing, comm, responsive = model.problem.timing, model.domain.comm, _flows_that_respond(model)
    outputs = {
        key: output
        for key, output in outputs.items()
        if output.kind == "head" or (output.kind == "flow" and (output.is_probe or output.name in responsive))
    }
    if not outputs:
        return []
    of_cells, of_steps, at_end, at_wells = {}, [], [], probes.names_at_wells
    with np.errstate(all="ignore"):
        check = CellCheck(model, loop, probes)
        with suppress(SolverError):  # the run stands without its adjoints
            at_end = check.suspects(outputs)
        loop.newton.system.write(loop.state)
        if comm.rank == 0 and timing:
            of_steps = _spoilt_by_steps(timing, outputs, {suspect.key: suspect.error for suspect in at_end})
            of_cells = {suspect.key: suspect for suspect in _spoilt_early(timing, outputs, check, at_wells)}
    of_cells |= {suspect.key: suspect for suspect in at_end if suspect.error > _SUSPICIOUS_AT_END}
    causes = [
        (list(of_cells.values()), "the cells {place} are too coarse; --accuracy 1% refines them"),
        (of_steps, "the time steps are too long; --accuracy 1% shortens them"),
    ]
    return list(comm.bcast([_warning(suspects, cause) for suspects, cause in causes if suspects]))


def _flows_that_respond(model: Model) -> set[str]:
    """Return the names of the boundaries and wells whose flows are not given at present."""
    problem, nodes, pipes = model.problem, model.nodes, model.pipes
    return (
        {item.name for item in problem.boundaries if item.kind in problem.physics.potentials}
        | {node.name for node, is_fixed in zip(nodes.members, nodes.is_fixed, strict=True) if is_fixed}
        | {end.name for end in problem.pipe_ends if pipes and pipes.is_fixed[end.node]}
    )


def _spoilt_by_steps(timing: Timing, outputs: dict[str, Reported], of_cells: dict[str, float]) -> list[Suspect]:
    """Return the outputs that the steps put too far off. At the end, errors of the cells that pass alone count too."""
    found = []
    for key, output in outputs.items():
        times, values, of_own_cells = output.times, output.values, of_cells.get(key, 0.0)
        if times[0] > timing.start:
            times, values = np.append(timing.start, times), np.append(np.nan, values)
        errors = errors_from_steps(timing, times, values) / output.coarse_scale
        if errors[-1] + of_own_cells * (of_own_cells <= _SUSPICIOUS_AT_END) > _SUSPICIOUS_AT_END:
            found.append(Suspect(key, errors[-1] + of_own_cells))
        else:
            found += _worst_in_history(key, output, times, errors)
    return found


def _spoilt_early(timing: Timing, outputs: dict[str, Reported], check: CellCheck, at_wells: set[str]) -> list[Suspect]:
    """Return the probes whose histories change too fast for their cells."""
    found = []
    for key, output in outputs.items():
        if output.is_probe and output.kind == "head":
            errors = errors_from_cells(
                timing, output.times, output.values, check.crossing_time(output), output.name in at_wells
            )
            errors = np.fmin(errors, check.falls_across(output))  # a cell that rises evenly, as by recharge, has no lag
            worst = _worst_in_history(key, output, output.times, errors / output.coarse_scale)
            found += [replace(suspect, place=check.place_of(output)) for suspect in worst]
    return found


def _worst_in_history(key: str, output: Reported, times: np.ndarray, errors: np.ndarray) -> list[Suspect]:
    """Return the largest of an output's errors at the times that count for it, unless that is small enough."""
    counted = output.times_to_check(times[1:])
    errors = np.interp(counted, times, errors)
    worst = Suspect(key, float(errors.max()), when=f" at t = {counted[errors.argmax()]:.6g} s")
    return [worst] if worst.error > _SUSPICIOUS_IN_HISTORY else []


def _warning(suspects: list[Suspect], cause: str) -> str:
    """Return the warning that names the worst of some outputs. `cause` may have a field for its place."""
    worst = min(suspects, key=lambda suspect: suspect.rank)
    others = f" as may {len(suspects) - 1} other output(s)," * (len(suspects) > 1)
    return f"{worst.key} may be more than 5 % off{worst.when},{others} because {cause.format(place=worst.place)}"
