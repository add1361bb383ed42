"""Boundaries, wells, sources and probes, with what was observed at them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from darcyx.case import schema
from darcyx.case.physics import POSITIVE, VECTOR_FIELDS, Bounds, Physics
from darcyx.case.problem import Boundary, Leakage, Observation, Point, Probe, Timing, Well
from darcyx.case.read_values import ValueReader
from darcyx.case.values import Series, Value
from darcyx.formats.errors import CaseError, blame, match

_POTENTIALS = ("head", "pressure", "density", "pseudo_pressure", "kinematic_pressure")


class Conditions:
    def __init__(self, document: schema.Document, physics: Physics, values: ValueReader, notes: list[str]) -> None:
        self.document, self.physics, self.values, self.notes = document, physics, values, notes
        self._observations: list[Observation] = []

    def _given(self, section: schema.Section, key: str, others: tuple[str, ...]) -> tuple[str, Any] | None:
        """Which one of a potential and the `others` the section gives."""
        kinds = [kind for kind in (*_POTENTIALS, *others) if getattr(section, kind, None) is not None]
        allowed = ", ".join((*self.physics.potentials, *others))
        if len(kinds) > 1:
            raise CaseError(f"gives {' and '.join(kinds)}; it takes one of: {allowed}", key)
        if kinds and kinds[0] not in (*self.physics.potentials, *others):
            raise CaseError(f"has no meaning with these material keys; use one of: {allowed}", f"{key}.{kinds[0]}")
        return (kinds[0], getattr(section, kinds[0])) if kinds else None

    def _data(self, kind: str, raw: Any, key: str, series_files: bool = True) -> Value:
        if isinstance(raw, str) and raw.lower() == "manufactured" and key.startswith("boundary") and kind != "rate":
            if not self.document.manufactured:
                raise CaseError("needs a [manufactured] section", key)
            return Value(key, None)
        if kind == "velocity":
            return self.values.vector(raw, key, "m/s")
        unit = self.physics.fields[kind] if kind in _POTENTIALS else self.physics.unit(kind)
        value = self.values.scalar(raw, key, unit, series_files)
        if kind in _POTENTIALS and self.physics.form == "gas":
            value.check(Bounds("zero or positive (it is absolute)", 0, closed=(True, False)))
        if (kind == "rate" or key.startswith("well")) and value.variables - {"t"}:
            raise CaseError("may vary in time only", key)
        return value

    def boundary(self, name: str, section: schema.Boundary) -> Boundary:
        key = f"boundary.{name}"
        where = self.values.condition(section.where, f"{key}.where") if section.where else None
        others = ("flux", "rate", "velocity") if self.physics.amount == "m^3" else ("flux", "rate")
        kind, raw = self._given(section, key, others) or ("closed", None)
        conductance = None
        if section.conductance is not None:
            if kind not in _POTENTIALS:
                raise CaseError(f"needs the outer {self.physics.potential} beside it", f"{key}.conductance")
            conductance = self._data("conductance", section.conductance, f"{key}.conductance")
            conductance.check(POSITIVE)
            if "t" in conductance.variables and self.document.model in ("stokes-darcy", "unsteady-darcy"):
                raise CaseError("cannot vary in time in this model", f"{key}.conductance")
        self._observed(section.observed, name, f"{key}.observed", None)
        return Boundary(name, where, kind, None if raw is None else self._data(kind, raw, f"{key}.{kind}"), conductance)

    def well(self, index: int, section: schema.Well) -> Well:
        name = section.name or f"well{index + 1}"
        key = f"well.{name}"
        given = self._given(section, key, ("rate",))
        if given is None:
            raise CaseError(f"needs `rate`, or `{self.physics.potential}` with `radius`", key)
        radius = self.values.positive(section.radius, f"{key}.radius", "m")
        if given[0] != "rate" and radius is None:
            raise CaseError(f"is missing; a well with a given {given[0]} needs it", f"{key}.radius")
        at, top, bottom = (self._point(getattr(section, end), f"{key}.{end}") for end in ("at", "top", "bottom"))
        if (top is None) != (bottom is None) or (at is None and top is None):
            raise CaseError("needs `at`, or `top` and `bottom`", key)
        self._observed(section.observed, name, f"{key}.observed", None)
        return Well(name, key, at, top, bottom, radius, given[0], self._data(*given, f"{key}.{given[0]}"))

    def probe(self, index: int, section: schema.Probe) -> Probe:
        name = section.name or f"probe{index + 1}"
        self._observed(section.observed, name, f"probe.{name}.observed", self.physics.potential)
        return Probe(name, f"probe.{name}", self._point(section.at, f"probe.{name}.at") or ())

    def _observed(self, raw: Any, name: str, key: str, field: str | None) -> None:
        if raw is None:
            return
        table = {str(k).lower(): item for k, item in raw.items()} if isinstance(raw, Mapping) else {"value": raw}
        column, unit = name, self.physics.unit("rate")
        if field is not None:
            units = {
                spelling: unit
                for known, unit in self.physics.fields.items()
                for spelling in ([f"{known}_{axis}" for axis in "xyz"] if known in VECTOR_FIELDS else [known])
            }
            field = match(str(table.pop("field", field)), units, "field", f"{key}.field")
            column, unit = f"{name}.{field}", units[field]
        if "value" in table:  # at the last time
            end = self.values.number(self.document.time.end, "time.end", "s") if self.document.time else 0.0
            table |= {"times": [end], "values": [table.pop("value")]}
        with blame(key):
            self._observations.append(Observation(name, column, unit, self.values.series(table, key, unit)))

    def observations(self, timing: Timing | None) -> list[Observation]:
        return [self._within(observation, timing) for observation in self._observations]

    def _within(self, observation: Observation, timing: Timing | None) -> Observation:
        times, values = observation.series.times, observation.series.values
        kept = ~np.isnan(values)
        if timing:
            slack = 1e-9 * (timing.end - timing.start)
            kept &= (times >= timing.start - slack) & (times <= timing.end + slack)
        if not kept.all():
            self.notes.append(
                f"{(~kept).sum()} of {kept.size} observations of {observation.name} are blank or outside the run,"
                " and left out"
            )
        return Observation(observation.name, observation.column, observation.unit, Series(times[kept], values[kept]))

    def sources(self, section: schema.Source) -> dict[str, Value]:
        sources = {}
        for name, quantity in (("rate", "source"), ("recharge", "flux")):
            if (raw := getattr(section, name)) is not None:
                sources[name] = self.values.scalar(raw, f"source.{name}", self.physics.unit(quantity))
        if section.force is not None:
            sources["force"] = self.values.vector(section.force, "source.force", self.physics.unit("force"))
        return sources

    def leakage(self, section: schema.Leakage | None) -> Leakage | None:
        if section is None:
            return None
        given = self._given(section, "source.leakage", ())
        if given is None:
            raise CaseError("is missing", f"source.leakage.{self.physics.potential}")
        resistance = self._data("resistance", section.resistance, "source.leakage.resistance", series_files=False)
        resistance.check(POSITIVE)
        if "t" in resistance.variables:
            raise CaseError("cannot vary in time", resistance.key)
        return Leakage(resistance, given[0], self._data(*given, f"source.leakage.{given[0]}", series_files=False))

    def _point(self, raw: Any, key: str) -> Point | None:
        if raw is None:
            return None
        items = raw if isinstance(raw, list | tuple) else [raw]
        self.note_bare_lengths(key, items)
        return tuple(self.values.number(item, key, "m") for item in items)

    def note_bare_lengths(self, key: str, items: Iterable[Any]) -> None:
        if self.values.length != 1 and any(isinstance(item, int | float) and item != 0 for item in items):
            unit = self.document.mesh.unit
            self.notes.append(f'{key} is taken in metres although mesh.unit is {unit}; write a unit, like "5 {unit}"')
