"""The sensitivities of one run, beside the whole runs that check them."""

import darcyx
from darcyx.studies.sensitivities import observation_residuals, run_with_sensitivities


def slopes_and_whole_runs(case, keys, spacing):
    """Yield each key, the derivative of the residuals by its logarithm, and the residuals of two whole runs.

    `keys` has the case's values by key. The whole runs raise and lower one value by the share `spacing`.
    """

    def shifted(key, share):
        return case.with_values({key: keys[key] * (1 + share)})

    def whole_run(key, share):
        result = darcyx.run(other := shifted(key, share))
        return observation_residuals(other._problem, result.probes, result.budget, result.breakthrough)

    changes = run_with_sensitivities(darcyx.Simulation(case), [shifted(key, 1e-4) for key in keys])
    for key, change in zip(keys, changes, strict=True):
        yield key, 1e4 * change, whole_run(key, spacing), whole_run(key, -spacing)
