"""The reading of the [time] and [output] sections."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from darcyx.case import schema
from darcyx.case.calendar import Calendar
from darcyx.case.formulas import Node
from darcyx.case.physics import Physics
from darcyx.case.problem import LARGEST_BDF2_RATIO, Output, ShownUnit, Timing
from darcyx.case.readers.events import find_events
from darcyx.case.readers.values import ValueReader
from darcyx.case.transport import AGE, CONCENTRATION, IMMOBILE_CONCENTRATION
from darcyx.case.values import Series, Value
from darcyx.formats.errors import CaseError, blame, match
from darcyx.formats.limits import MAX_STEPS
from darcyx.formats.zones import named_zone

FIRST_ADAPTIVE_STEP = 1e-5  # as a fraction of the run's duration


def read_span(document: schema.Document, section: schema.Time, key: str, values: ValueReader) -> None:
    """Tell the reader of values the run's start, end and calendar. Call it before any series is read."""
    zones = {named_zone(str(name)) for name in _time_zones(document)}
    with blame(f"{key}.start"):
        values.calendar = Calendar(section.start, zones.pop() if len(zones) == 1 else None)
    start = 0.0 if values.calendar.origin else values.time(section.start, f"{key}.start")
    end = values.time(section.end, f"{key}.end")
    if end <= start:
        raise CaseError(f"must come after the start, {values.calendar.text(start)}", f"{key}.end")
    values.span = start, end


def _time_zones(item: Any) -> Iterator[Any]:
    """Yield what each `timezone` key in a part of a case holds."""
    if isinstance(item, schema.Section | dict):
        for name, inner in dict(item).items():
            yield from [inner] if name.lower() == "timezone" else _time_zones(inner)
    elif isinstance(item, list):
        for inner in item:
            yield from _time_zones(inner) if isinstance(inner, schema.Section | dict) else ()


def _shown_units(given: dict[str, str], physics: Physics, values: ValueReader) -> dict[str, ShownUnit]:
    """Return the unit in which the screen and the report show each quantity, from `output.units`."""
    known = {"time": "s", "length": "m", "rate": physics.unit("rate")} | physics.fields
    shown = {}
    for spelling, unit in given.items():
        name = match(spelling, known, "quantity", f"output.units.{spelling}")
        with blame(f"output.units.{spelling}"):
            scale = values.parameters.scale(unit, known[name])
        shown[name] = (unit.strip() or known[name], scale.size, scale.zero)
    alike = {"saturated_thickness": "head", IMMOBILE_CONCENTRATION: CONCENTRATION, AGE: "time"}
    return {name: shown[other] for name, other in alike.items() if name in known and other in shown} | shown


def read_output(section: schema.Output, values: ValueReader, physics: Physics) -> Output:
    """Return what the run writes and when, from the [output] section."""
    fields = tuple(physics.fields) if section.fields else ()
    if isinstance(section.fields, list):
        fields = tuple(match(name, physics.fields, "field", "output.fields") for name in section.fields)
    every, times = None, None
    if section.every is not None and section.times is not None:
        raise CaseError("give `every` or `times`, not both", "output")
    if type(section.every) is int:
        every = int(values.positive(section.every, "output.every", "") or 0)
    elif values.span and (interval := values.positive(section.every, "output.every", "s")):
        start, end = values.span
        if (end - start) / interval > MAX_STEPS:
            raise CaseError(f"makes more than {MAX_STEPS} frames", "output.every")
        times = start + interval * np.arange(1, int((end - start) / interval * (1 + 1e-12)) + 1)
    elif values.span and section.times is not None:
        times = np.sort([values.time(item, "output.times") for item in section.times])
    wall_clock = values.positive(section.checkpoint_interval, "output.checkpoint_interval", "s") or math.inf
    shown = _shown_units(section.units, physics, values)
    pixel = values.positive(section.rasters.size, "output.rasters.size", "m") if section.rasters else None
    return Output(
        fields,
        every,
        times,
        section.report,
        section.checkpoint_every,
        wall_clock,
        shown,
        section.format == "vtkhdf",
        (pixel, values.length) if pixel else None,
    )


def read_timing(
    section: schema.Time, key: str, values: ValueReader, driving: list[Value], output: Output, notes: list[str]
) -> Timing:
    """Return the plan of the time steps, which land on the changes of the series and formulas among `driving`."""
    assert values.span is not None
    start, end = values.span
    span, growth = end - start, section.growth
    step = values.positive(section.step, f"{key}.step", "s")
    if step and section.steps:
        raise CaseError("give `step` or `steps`, not both", key)
    if section.tolerance and growth != 1:
        raise CaseError("give `growth` or `tolerance`, not both", key)
    if section.steps:
        exponent = min(section.steps * math.log(growth), 700)
        step = span / section.steps if growth == 1 else span * (growth - 1) / math.expm1(exponent)
    elif section.tolerance:
        step = step or span * FIRST_ADAPTIVE_STEP
    if not step:
        raise CaseError("needs `step`, `steps` or `tolerance`", key)
    count = span / step if growth == 1 else math.log1p(span / step * (growth - 1)) / math.log(growth)
    if count > MAX_STEPS and not section.tolerance:
        raise CaseError(f"makes {count:.3g} steps; the limit is {MAX_STEPS}", key)
    if step < 1e-13 * max(abs(start), abs(end)):
        raise CaseError(f"the first step, {step:g} s, is lost in the round-off of the time", key)

    slack, wanted = 1e-12 * span, np.empty(0) if output.times is None else output.times
    if ((wanted < start - slack) | (wanted > end + slack)).any():
        notes.append("output.times outside the run are left out")
    landings, jumps = landings_and_jumps(driving, values, wanted)
    if section.scheme == "bdf2" and growth > LARGEST_BDF2_RATIO and key == "time":
        notes.append(f"BDF2 is not stable on steps that grow by more than {LARGEST_BDF2_RATIO}, so they are Euler's")
    regrow = growth != 1 and not section.steps
    return Timing(
        start, end, step, growth, section.scheme, section.tolerance, landings, jumps, regrow, values.calendar.origin
    )


def landings_and_jumps(driving: list[Value], values: ValueReader, wanted: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the times at which steps must end, and those at which some values jump.

    Steps end at the `wanted` times, wherever a value jumps or bends, and at the end of the run.
    """
    assert values.span is not None
    start, end = values.span
    slack, bends, jumps = 1e-12 * (end - start), [np.asarray(wanted, dtype=float)], [np.empty(0)]
    for value in driving:
        if isinstance(series := value.content, Series):
            if series.times[0] > start + slack:
                begins, needed = values.calendar.text(series.times[0]), values.calendar.text(start)
                raise CaseError(f"the series starts at {begins}; it needs a value at the start, {needed}", value.key)
            (bends if series.linear else jumps).append(series.changes)
        elif isinstance(value.content, Node) and value.drives_in_time:
            jumps.append(find_events(value.content, start, end).switches)
    merged, every_jump = np.unique(np.concatenate(bends + jumps)), np.unique(np.concatenate(jumps))
    merged = merged[(merged > start + slack) & (merged < end - slack)]
    return np.append(merged[np.diff(merged, prepend=-math.inf) > slack], end), every_jump[every_jump > start + slack]
