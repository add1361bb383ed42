"""The reading of wells and observations, and of the values that wells, boundaries and sources have in common."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from darcyx.case import schema
from darcyx.case.physics import POTENTIALS, VECTOR_FIELDS, Bounds, Physics
from darcyx.case.problem import Observation, Point, Well
from darcyx.case.readers.series import read_series
from darcyx.case.readers.values import ValueReader
from darcyx.case.transport import CONCENTRATION
from darcyx.case.values import Series, Value
from darcyx.formats.errors import CaseError, blame, match

_MIN_SKIN = -10


def unit_of(physics: Physics, kind: str) -> str:
    """Return the SI unit of a field, of a key of [boundary.NAME], or of a quantity that `Physics.unit` knows."""
    quantity = schema.quantities(schema.Boundary).get(kind)
    return physics.unit(quantity.name) if quantity else physics.fields.get(kind) or physics.unit(kind)


class ConditionReader:
    """Reads wells and observations, and gives the other readers the case, its physics and its reader of values."""

    def __init__(self, document: schema.Document, physics: Physics, values: ValueReader, notes: list[str]) -> None:
        self.document, self.physics, self.values, self.notes = document, physics, values, notes
        # Read at the end, when the date of the start is known.
        self._observed_later: list[tuple[Any, str, str, str | None]] = []

    def given(self, section: schema.Section, key: str, others: tuple[str, ...]) -> tuple[str, Any] | None:
        """Return the name and content of the one key that a section gives among the potentials and
        `others`, or None.
        """
        kinds = [kind for kind in (*POTENTIALS, *others) if getattr(section, kind, None) is not None]
        allowed = ", ".join((*self.physics.potentials, *others))
        if len(kinds) > 1:
            raise CaseError(f"gives {' and '.join(kinds)}; it takes one of: {allowed}", key)
        if kinds and kinds[0] not in (*self.physics.potentials, *others):
            raise CaseError(f"has no meaning with these material keys; use one of: {allowed}", f"{key}.{kinds[0]}")
        return (kinds[0], getattr(section, kinds[0])) if kinds else None

    def data(self, kind: str, raw: Any, key: str, series_files: bool = True) -> Value:
        """Return the value of a condition's key, in the unit of its `kind`, such as "head" or "rate"."""
        if isinstance(raw, str) and raw.lower() == "manufactured" and key.startswith("boundary") and kind != "rate":
            if not self.document.manufactured:
                raise CaseError("needs a [manufactured] section", key)
            return Value(key, None)
        if kind == "velocity":
            return self.values.vector(raw, key, "m/s")
        unit = unit_of(self.physics, kind)
        value = self.values.scalar(raw, key, unit, series_files)
        if kind in POTENTIALS and self.physics.is_gas:
            value.check(Bounds("zero or positive (it is absolute)", 0, closed=(True, False)))
        if (kind == "rate" or key.startswith("well")) and value.variables - {"t"}:
            raise CaseError("may vary in time only", key)
        return value

    def well(self, index: int, section: schema.Well) -> Well:
        """Return the well that a [[well]] section describes."""
        name = section.name or f"well{index + 1}"
        key = f"well.{name}"
        given = self.given(section, key, ("rate",)) or (("rate", 0) if section.slug else None)
        if given is None:
            raise CaseError(f"needs `rate`, or `{self.physics.potential}` with `radius`", key)
        radius = self.values.positive(section.radius, f"{key}.radius", "m")
        if given[0] != "rate" and radius is None:
            raise CaseError(f"is missing; a well with a given {given[0]} needs it", f"{key}.radius")
        at, top, bottom = (self.point(getattr(section, end), f"{key}.{end}") for end in ("at", "top", "bottom"))
        if (top is None) != (bottom is None) or (at is None and top is None):
            raise CaseError("needs `at`, or `top` and `bottom`", key)
        self.observed(section.observed, name, f"{key}.observed", None)
        kind, raw = given
        well = Well(name, key, at, top, bottom, radius, kind, self.data(kind, raw, f"{key}.{kind}"))
        return self._with_wellbore(well, section)

    def _with_wellbore(self, well: Well, section: schema.Well) -> Well:
        """Return the well with its skin, well loss, storage, limit and slug."""
        key, values, potential = well.key, self.values, self.physics.potential
        for name in ("skin", "quadratic_loss", "casing_radius", "volume", "limit", "slug"):
            if name in section.model_fields_set and well.radius is None:
                raise CaseError(f"is missing; a well with `{name}` needs it", f"{key}.radius")
            if name in ("limit", "slug") and name in section.model_fields_set and well.kind != "rate":
                raise CaseError(f"goes with a `rate`, and this well's {well.kind} is given", f"{key}.{name}")
        if section.casing_radius is not None and section.volume is not None:
            raise CaseError("give `casing_radius` or `volume`, not both", key)
        if section.casing_radius is not None and self.physics.amount == "kg":
            raise CaseError("is for a free level of liquid; give the `volume` of the wellbore", f"{key}.casing_radius")
        well = replace(
            well,
            skin=values.number(section.skin, f"{key}.skin", ""),
            quadratic_loss=values.number(
                section.quadratic_loss, f"{key}.quadratic_loss", self.physics.unit("quadratic_loss")
            ),
            casing_radius=values.positive(section.casing_radius, f"{key}.casing_radius", "m"),
            volume=values.positive(section.volume, f"{key}.volume", "m^3"),
            limit=self.limit(section.limit, f"{key}.limit"),
            slug=values.number(section.slug, f"{key}.slug", self.physics.fields[potential]),
        )
        if well.quadratic_loss < 0:
            raise CaseError("must be zero or positive", f"{key}.quadratic_loss")
        if well.skin < _MIN_SKIN:
            raise CaseError(f"must be at least {_MIN_SKIN}; it widens the wellbore by exp(-skin)", f"{key}.skin")
        if well.slug and not (self.document.time and (well.casing_radius or well.volume)):
            raise CaseError("needs a [time] section, and `casing_radius` or `volume`", f"{key}.slug")
        return well

    def limit(self, raw: Any, key: str) -> tuple[Value, ...]:
        """Read the level at which a rate gives way, or a list of a floor and a ceiling."""
        if not isinstance(raw, list | tuple):
            levels = [] if raw is None else [self.data(self.physics.potential, raw, key)]
        elif len(raw) == 2:
            levels = [self.data(self.physics.potential, item, f"{key}[{i}]") for i, item in enumerate(raw)]
        else:
            raise CaseError("must be one value, or a list of two: [floor, ceiling]", key)
        if any(level.variables - {"t"} for level in levels):
            raise CaseError("may vary in time only", key)
        numbers = [level.number for level in levels if level.number is not None]
        if len(numbers) == 2 and numbers[0] > numbers[1]:
            raise CaseError("must be [floor, ceiling], with the lower one first", key)
        return tuple(levels)

    def observed(self, raw: Any, name: str, key: str, field: str | None) -> None:
        """Remember an `observed` key, which `observations` reads later."""
        if raw is not None:
            self._observed_later.append((raw, name, key, field))

    def _read_observation(self, raw: Any, name: str, key: str, field: str | None, units: dict[str, str]) -> Observation:
        table = {str(k).lower(): item for k, item in raw.items()} if isinstance(raw, Mapping) else {"value": raw}
        if is_probe := field is not None:
            fields = {
                spelling: known
                for known in units
                for spelling in ([f"{known}_{axis}" for axis in "xyz"] if known in VECTOR_FIELDS else [known])
            } | ({"rate": "rate"} if self.document.pipe else {})
        else:
            fields = {known: known for known in ("rate", CONCENTRATION) if known == "rate" or known in units}
        field = match(str(table.pop("field", field or "rate")), fields, "field", f"{key}.field")
        quantity = fields[field]
        unit = units.get(quantity, self.physics.unit("rate"))
        column = f"{name}.{field}" if is_probe else name
        heading = column if quantity == CONCENTRATION else None
        if heading and not is_probe:
            column = f"breakthrough.{name}"
        if "value" in table:  # at the last time
            table |= {"times": [f"{(self.values.span or (0, 0))[1]!r} s"], "values": [table.pop("value")]}
        with blame(key):
            series = read_series(self.values, self.values.table(table), key, unit, drives=False)
        return Observation(name, column, quantity, unit, self._observations_within_run(series, name), heading)

    def observations(self, units: dict[str, str]) -> list[Observation]:
        """Return all observations of the case, given the units of its fields.

        Call it after the series that may set the date of the start.
        """
        return [self._read_observation(*given, units) for given in self._observed_later]

    def _observations_within_run(self, series: Series, name: str) -> Series:
        """Return the observations that are not blank and lie within the run, and note how many are left out."""
        times, values, when = series.times, series.values, self.values.calendar.text
        given = ~np.isnan(values)
        start, end = self.values.span or (times[0], times[-1])
        kept = given & (times >= start - 1e-9 * (end - start)) & (times <= end + 1e-9 * (end - start))
        if not given.all():
            self.notes.append(f"{(~given).sum()} of {given.size} observations of {name} are blank, and left out")
        if (outside := given & ~kept).any():
            remark = (
                f"{outside.sum()} of {given.sum()} observations of {name} lie outside the run, {when(start)} to"
                f" {when(end)}, and are left out"
            )
            if kept.any():
                self.notes.append(remark)
            else:
                self.values.files.account(name, None).warnings.append(
                    f"{remark}: they span {when(times[0])} to {when(times[-1])}. Check `time_unit`; a spreadsheet's"
                    ' numbers of days need date_format = "excel", and a date as time.start'
                )
        return Series(times[kept], values[kept])

    def point(self, raw: Any, key: str) -> Point | None:
        """Return the coordinates of a point in metres, or None if the key is not given."""
        if raw is None:
            return None
        items = raw if isinstance(raw, list | tuple) else [raw]
        self.note_bare_lengths(key, items)
        return tuple(self.values.number(item, key, "m") for item in items)

    def note_bare_lengths(self, key: str, items: Iterable[Any]) -> None:
        """Note that bare numbers are taken in metres here, if the mesh has another unit."""
        if self.values.length != 1 and any(isinstance(item, int | float) and item != 0 for item in items):
            unit = self.document.mesh.unit
            note = f'{key} is taken in metres although mesh.unit is {unit}; write a unit, like "5 {unit}"'
            self.notes += [note] * (note not in self.notes)
