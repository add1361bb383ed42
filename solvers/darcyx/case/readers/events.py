"""The times at which something happens in a formula: where it switches, and where it may hide a narrow pulse."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from darcyx.case import formulas
from darcyx.case.formulas import Node

_SAMPLE_COUNT = 2**16  # the number of intervals of the run in which changes of sign are sought
_MAX_PULSE_TERM_SIZE = 12  # in operations; the zeros of larger sums are costly to find, and do not mark pulses
_MAX_PULSE_CENTRES = 2000  # a formula with more zeros than this oscillates, and has no single pulses


@dataclass(frozen=True, eq=False)
class Events:
    """The times at which a formula may jump, or may have a pulse."""

    switches: np.ndarray  # the times at which a condition on t changes, so that the value may jump
    centres: np.ndarray  # the times at which a term vanishes, as t - t₀ does in the middle of a pulse


def terms_in_time(node: Node) -> Iterator[Node]:
    """Yield the largest parts of a formula that depend on nothing but the time."""
    if node.variables == {"t"}:
        yield node
    else:
        for argument in node.args:
            yield from terms_in_time(argument)


def find_events(formula: Node, start: float, end: float) -> Events:
    """Return the times between `start` and `end` at which a formula switches or may have a pulse.

    Inner terms are searched first, and their zeros join the samples. So `abs(t - t₀) < w` is found however small w is.
    """
    times = np.linspace(start, end, _SAMPLE_COUNT + 1)
    switches, centres = [np.empty(0)], [np.empty(0)]
    for node in dict.fromkeys(part for term in terms_in_time(formula) for part in _parts_innermost_first(term)):
        if node.op in ("<", "<=", ">", ">=", "sign"):
            switches.append(found := _sign_changes(Node("-", node.args) if node.op != "sign" else node.args[0], times))
        elif node.op in ("+", "-", "sin", "cos") and node.size <= _MAX_PULSE_TERM_SIZE:
            centres.append(found := _sign_changes(node, times))
        else:
            continue
        times = np.union1d(times, found)
    every_centre = np.unique(np.concatenate(centres))
    return Events(
        np.unique(np.concatenate(switches)), every_centre[: 0 if every_centre.size > _MAX_PULSE_CENTRES else None]
    )


def _parts_innermost_first(node: Node) -> Iterator[Node]:
    """Yield the parts of a formula that are not constant, each after its own arguments."""
    if node.variables:
        for argument in node.args:
            yield from _parts_innermost_first(argument)
        yield node


def _sign_changes(node: Node, times: np.ndarray) -> np.ndarray:
    """Return the times at which a formula changes sign, by bisection between these sample times."""

    def sign(at: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.sign(formulas.evaluate(node, {"t": at})))

    signs = sign(times)
    changes = np.flatnonzero(np.diff(signs))
    early, late = times[changes], times[changes + 1]
    for _ in range(64 * bool(changes.size)):
        middle = (early + late) / 2
        unchanged = sign(middle) == signs[changes]
        early, late = np.where(unchanged, middle, early), np.where(unchanged, late, middle)
    return np.unique([float(f"{time:.14g}") for time in late])  # the round number that the user wrote
