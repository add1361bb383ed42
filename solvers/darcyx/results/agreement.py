"""A warning about observations whose sign is opposite to the run's, as when drawdowns have been given as heads."""

import numpy as np

from darcyx.case.problem import Observation
from darcyx.results.files import Columns
from darcyx.results.probes import simulated_values

# The observed and the simulated changes count as opposite if the cosine between them is below this.
_OPPOSITE_COSINE = -0.7
_MIN_SIGNAL_TO_NOISE = 3  # the observations must have changed by this many times their scatter


def opposed_observations(observations: list[Observation], probes: Columns, budget: Columns) -> list[str]:
    """Return a warning for each series that goes the other way than the run.

    A probe is compared by its change from the start.
    """
    found = []
    for item in (item for item in observations if not item.heading_in_breakthrough):
        is_flow, is_transient = item.column == item.name, probes["time"].size > 1
        rest = probes[item.column][0] if is_transient and not is_flow else 0.0
        observed, computed = item.series.values - rest, simulated_values(item, probes, budget, {}) - rest
        observed, computed = observed[np.isfinite(computed)], computed[np.isfinite(computed)]
        size = np.linalg.norm(observed) * np.linalg.norm(computed)
        scatter = np.median(np.abs(np.diff(observed))) if observed.size > 10 else 0.0
        if (
            size > 0
            and observed @ computed < _OPPOSITE_COSINE * size
            and np.abs(observed).max() > _MIN_SIGNAL_TO_NOISE * scatter
        ):
            cause = "flows are positive into the domain" if is_flow else "a drawdown is a fall of the level"
            found.append(
                f"the observations of {item.name} have the opposite sign to the simulated values"
                f"{'' if is_flow or not is_transient else ', counted from the start'}: {cause}."
                " Give `observed` a scale = -1, or an `offset` if its datum differs"
            )
    return found
