"""Sampling a case's formulas and functions over the whole run, so that no time step passes over one of
their features.
"""

from contextlib import suppress

import numpy as np

from darcyx.assembly.cells import are_facets
from darcyx.case import formulas
from darcyx.case.formulas import Node
from darcyx.case.problem import Timing
from darcyx.case.readers.events import find_events, terms_in_time
from darcyx.case.values import Value
from darcyx.domain.domain import Domain

_FORMULA_SAMPLES = 2**14
_FUNCTION_SAMPLES = 2**12  # there are fewer of these, because each is a call of Python
_SAMPLED_PLACE_COUNT = 8  # the number of places at which a value that also varies in space is sampled


class Signal:
    """One value as a function of time, sampled at a few places and scaled by its own range."""

    def __init__(self, domain: Domain, timing: Timing, value: Value, where: np.ndarray) -> None:
        self.key, self._slack = value.key, timing.slack
        points = _sample_places(domain, where) if value.variables != {"t"} else np.zeros((1, 3))
        if isinstance(formula := value.content, Node):
            self._times = _sample_times(formula, timing)
            variables = dict(zip("xyz", points.T[:, :, None], strict=True)) | {"t": self._times}
            # Its terms in time show a pulse that acts far from all the places.
            parts = dict.fromkeys([formula, *terms_in_time(formula)])
            samples = [np.atleast_2d(formulas.evaluate(part, variables)) for part in parts]
        else:
            self._times = np.linspace(timing.start, timing.end, _FUNCTION_SAMPLES + 1)
            samples = [_sample_function(value, points, self._times)]
        finite = [np.where(np.isfinite(rows), rows, 0) for rows in samples]
        self._rows = np.vstack([rows / (np.ptp(rows) if rows.size and np.ptp(rows) else 1) for rows in finite])

    @property
    def time_of_largest_change(self) -> float:
        """Return the time at which the value differs most from its initial value."""
        return float(self._times[np.abs(self._rows - self._rows[:, :1]).max(axis=0, initial=0).argmax()])

    def departure_from_line(self, start: float, end: float) -> float:
        """Return how far the value departs from a straight line between two times, as a share of its range."""
        first, last = np.searchsorted(self._times, [start + 2 * self._slack, end - 2 * self._slack])
        if last - first < 3:
            return 0.0
        times, rows = self._times[first:last], self._rows[:, first:last]
        line = rows[:, :1] + (rows[:, -1:] - rows[:, :1]) * (times - times[0]) / (times[-1] - times[0])
        return float(np.abs(rows - line).max(initial=0))


def _sample_times(formula: Node, timing: Timing) -> np.ndarray:
    """Return the times at which to sample a formula: evenly spaced, and ever closer towards each time at which it may
    have a pulse.
    """
    span, centres = timing.end - timing.start, find_events(formula, timing.start, timing.end).centres
    offsets = span / _FORMULA_SAMPLES * 0.5 ** np.arange(1, 20)
    near = (centres[:, None] + np.concatenate([-offsets, [0], offsets])).ravel()
    return np.union1d(np.linspace(timing.start, timing.end, _FORMULA_SAMPLES + 1), near.clip(timing.start, timing.end))


def _sample_places(domain: Domain, where: np.ndarray) -> np.ndarray:
    """Return a few points that are scattered over these cells or facets, in the same way on any number of ranks."""
    cells = domain.cells_of(where)
    points = domain.nodes[domain.facet_nodes(where)].mean(axis=1) if are_facets(where) else domain.midpoints[where]
    candidates = np.column_stack([domain.cell_ids[cells] * (5**0.5 - 1) / 2 % 1, points])
    drawn = np.vstack(domain.comm.allgather(candidates[np.lexsort(candidates.T[::-1])[:_SAMPLED_PLACE_COUNT]]))
    return np.asarray(drawn[np.lexsort(drawn.T[::-1])[:_SAMPLED_PLACE_COUNT], 1:])


def _sample_function(value: Value, points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return a Python function's values in time, with a row for each place and component.

    If it fails, the run reports that when it gets there.
    """
    assert callable(value.content)
    rows = np.zeros((len(times), 3 * len(points)))
    with suppress(Exception):
        for row, time in zip(rows, times, strict=True):
            row[:] = np.resize(value.content(points.T, time), row.size)
    return rows.T
