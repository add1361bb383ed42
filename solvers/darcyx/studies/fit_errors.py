"""How far the cells and the steps of a fit's runs move its estimates, and refining them until that is small."""

from dataclasses import replace

import numpy as np

from darcyx.case.case import problem_of
from darcyx.case.problem import OwnMesh, Problem, RadialMesh
from darcyx.formats.errors import CaseError
from darcyx.studies.adaptation import Target, refined_to
from darcyx.studies.estimate import compare_cells, compare_steps
from darcyx.studies.misfit import DIFFERENCE_STEP, Misfit
from darcyx.studies.trials import Trials


def shifts_by_cause(misfit: Misfit, x: np.ndarray) -> dict[str, np.ndarray]:
    """Return how far the optimiser's variables would move from x without the errors of the cells and of the steps.

    Those errors of the simulated values are estimated as by `--estimate`, and a Gauss-Newton step gives their effect.
    """
    trials = Trials(misfit.case_at(x), misfit.team.comm)
    solved, jacobian = trials.solve(problem_of(trials.case), "at the optimum"), misfit.jacobian(x)
    comparisons = {"cells": compare_cells(trials, solved)}
    comparisons |= {"steps": compare_steps(trials, solved)} if solved.problem.timing else {}
    shifts = {}
    for cause, comparison in comparisons.items():
        errors = comparison.factor * (solved.residuals - comparison.fine.residuals)
        shifts[cause] = misfit.free_step(x, jacobian, misfit.weights * np.nan_to_num(errors))
    return dict(misfit.comm.bcast(shifts))


def refine_runs(misfit: Misfit, x: np.ndarray, target: Target) -> bool:
    """Refine the runs of a fit until the one at x meets a target, and return whether they changed."""
    trials = Trials(case := misfit.case_at(x), misfit.team.comm, is_quiet=misfit.team.number > 0)
    before = problem_of(case)
    if _moves_mesh(misfit, x):  # a mesh that was refined locally would not fit the next trial
        target = replace(target, method="uniform")
    after = refined_to(target, trials, replace(before, accuracy_entries={}))
    rounds = len(after.accuracy_entries["refinement_history"])
    misfit.use_discretisation(after, is_changed=rounds > 1)
    return rounds > 1


def _moves_mesh(misfit: Misfit, x: np.ndarray) -> bool:
    """Return whether any fitted key may change the mesh that a case gives."""
    own = problem_of(misfit.case_at(x))
    if isinstance(own.mesh, RadialMesh):  # its first ring follows the wellbore, which a negative skin widens
        return any(parameter.key.lower().startswith(("well", "mesh", "parameters")) for parameter in misfit.parameters)
    return any(not _has_same_mesh(misfit, own, x + step) for step in misfit.small_steps(x, DIFFERENCE_STEP))


def _has_same_mesh(misfit: Misfit, own: Problem, x: np.ndarray) -> bool:
    try:
        other = problem_of(misfit.case_at(x))
    except CaseError:
        return False
    is_same = isinstance(own.mesh, OwnMesh) or own.mesh == other.mesh
    return is_same and all(
        a.content == b.content for a, b in zip(own.active, other.active, strict=True) if a.is_formula
    )
