"""How far the cells and the steps of a fit's runs move its estimates, and refining them until that is small."""

from dataclasses import replace

import numpy as np

from darcyx.case.case import problem_of
from darcyx.studies.adaptation import Target, refined_to
from darcyx.studies.estimate import compare_by_cause
from darcyx.studies.misfit import Misfit
from darcyx.studies.trials import Trials


def shifts_by_cause(misfit: Misfit, x: np.ndarray) -> dict[str, np.ndarray]:
    """Return how far the optimiser's variables would move from x without the errors of the cells and of the steps.

    Those errors of the simulated values are estimated as by `--estimate`, and a Gauss-Newton step gives their effect.
    """
    trials = Trials(misfit.case_at(x), misfit.team.comm)
    solved, jacobian = trials.solve(problem_of(trials.case).as_observed, "at the optimum"), misfit.jacobian(x)
    shifts = {}
    for cause, comparison in compare_by_cause(trials, solved).items():
        errors = comparison.factor * (solved.residuals - comparison.fine.residuals)
        shifts[cause] = misfit.free_step(x, jacobian, misfit.weights * np.nan_to_num(errors))
    return dict(misfit.comm.bcast(shifts))


def refine_runs(misfit: Misfit, x: np.ndarray, target: Target) -> bool:
    """Refine the runs of a fit until the one at x meets a target, and return whether they changed."""
    trials = Trials(case := misfit.case_at(x), misfit.team.comm, is_quiet=misfit.team.number > 0)
    after = refined_to(target, trials, replace(problem_of(case), accuracy_entries={}))
    rounds = len(after.accuracy_entries["refinement_history"])
    misfit.use_discretisation(after, is_changed=rounds > 1)
    return rounds > 1
