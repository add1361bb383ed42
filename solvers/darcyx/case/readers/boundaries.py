"""The reading of the [boundary.NAME] sections: on facets, along lines, and at the nodes of pipes."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from darcyx.case import formulas, schema
from darcyx.case.physics import FINITE, NOT_NEGATIVE, POSITIVE, POTENTIALS
from darcyx.case.problem import Boundary, Line, Per, PipeEnd
from darcyx.case.readers.conditions import ConditionReader, unit_of
from darcyx.case.readers.lines import LineReader, names_a_column
from darcyx.case.readers.pipes import PipeReader
from darcyx.case.values import Value
from darcyx.formats.errors import CaseError, blame
from darcyx.formats.surveys.survey import Survey

_KEYS_ON_PIPES = {
    *POTENTIALS,
    "at",
    "rate",
    "observed",
    "outflow_only",
    "limit",
    "concentration",
    "fixed_concentration",
}


def read_boundary(conditions: ConditionReader, name: str, section: schema.Boundary) -> Boundary:
    """Return the boundary on facets or along a line that a section describes."""
    return _BoundaryReader(conditions, name, section).boundary()


def read_pipe_end(
    conditions: ConditionReader, name: str, section: schema.Boundary, pipes: PipeReader | None
) -> PipeEnd:
    """Return the sinkhole, spring or pump that a section with `at` describes."""
    key, potential = f"boundary.{name}", conditions.physics.potential
    if pipes is None:
        raise CaseError("places a boundary on a [[pipe]], and there is none; facets are chosen by `where`", f"{key}.at")
    for other in sorted(section.model_fields_set - _KEYS_ON_PIPES):
        raise CaseError(f"has no meaning on a pipe, which takes a `rate` or a {potential}", f"{key}.{other}")
    if (given := conditions.given(section, key, ("rate",))) is None:
        raise CaseError(f"needs `rate` or `{potential}`", key)
    if section.outflow_only and given[0] == "rate":
        raise CaseError(f"needs the {potential} at which the spring overflows, not a rate", f"{key}.outflow_only")
    if section.limit is not None and given[0] != "rate":
        raise CaseError(f"goes with a `rate`, and this boundary's {given[0]} is given", f"{key}.limit")
    value = conditions.data(*given, f"{key}.{given[0]}")
    if value.variables - {"t"}:
        raise CaseError("may vary in time only", value.key)
    conditions.observed(section.observed, name, f"{key}.observed", None)
    node = pipes.node_at(conditions.point(section.at, f"{key}.at") or (), key)
    return PipeEnd(name, node, given[0], value, section.outflow_only, conditions.limit(section.limit, f"{key}.limit"))


class _BoundaryReader:
    def __init__(self, conditions: ConditionReader, name: str, section: schema.Boundary) -> None:
        self._conditions, self._values, self._physics = conditions, conditions.values, conditions.physics
        self._name, self._key, self._section = name, f"boundary.{name}", section
        self._lines, self._columns = LineReader(conditions), dict[str, np.ndarray]()
        self._survey = self._read_survey()

    def boundary(self) -> Boundary:
        section, key = self._section, self._key
        if section.limit is not None:
            raise CaseError("is for a pump in a [[pipe]], which has `at` and a `rate`", f"{key}.limit")
        where = self._values.condition(section.where, f"{key}.where") if section.where else None
        flows = sorted(schema.quantities(schema.Boundary))
        others = tuple(kind for kind in flows if kind != "velocity" or self._physics.amount == "m^3")
        kind, raw = self._conditions.given(section, key, others) or ("closed", None)
        for name in ("conductance", "path", "file", "bed", "outflow_only") if kind not in POTENTIALS else ():
            if getattr(section, name) is not None and getattr(section, name) is not False:
                raise CaseError(f"needs the outer {self._physics.potential} beside it", f"{key}.{name}")
        conductance, per = self._read_conductance() if section.conductance is not None else (None, None)
        self._conditions.observed(section.observed, self._name, f"{key}.observed", None)
        value = None if raw is None else self._read_value(kind, kind)
        boundary = Boundary(self._name, where, kind, value, conductance, None, per, section.outflow_only)
        if section.bed is not None:
            if conductance is None:
                raise CaseError("needs a `conductance` beside it, which sets the largest loss", f"{key}.bed")
            boundary = replace(boundary, bed=self._read_value("bed", kind))
        if self._survey:
            boundary = replace(boundary, line=Line(self._survey.points[self._survey.links], self._columns))
        if boundary.is_river and value and value.content is None:
            raise CaseError("cannot be manufactured on a line, a drain or a river", value.key)
        return replace(boundary, volume=self._read_vessel_volume(boundary))

    def _read_survey(self) -> Survey | None:
        """Return the line of a boundary with `path` or `file`, or None for one on facets."""
        section, key = self._section, self._key
        if section.layer is not None and section.file is None and not isinstance(section.path, Mapping):
            raise CaseError("chooses a layer of a `file`, and there is none", f"{key}.layer")
        if section.path is None and section.file is None:
            return None
        if section.path is not None and section.file is not None:
            raise CaseError("give `path` or `file`, not both", key)
        with blame(f"{key}.{'file' if section.path is None else 'path'}"):
            file = section.path if isinstance(section.path, Mapping) else section.file
            if file is None:
                survey = self._lines.from_path(section.path, key)
            else:
                survey = self._lines.from_file(file, section.layer, key)
            if np.isnan(survey.points[:, 2:]).any():
                self._conditions.notes.append(f"only some points of {key} have a height, so none is used")
                survey = replace(survey, points=survey.points[:, :2])
            if not np.isfinite(survey.points).all():
                raise CaseError("has coordinates that are not finite")
            if not np.diff(survey.points[survey.links], axis=1).any():
                raise CaseError("has no length")
        has_false_heights = file is not None and not survey.points[:, 2:].any()  # as a GIS fills them in
        return replace(survey, points=survey.points[:, :2]) if has_false_heights else survey

    def _read_value(self, name: str, kind: str) -> Value:
        """Return the value of the key `name`, which is a quantity of this `kind`.

        For a column of the line's file, return its mean, and keep the value of each link for the `Line`.
        """
        raw, key, physics = getattr(self._section, name), f"{self._key}.{name}", self._physics
        if not (self._survey and names_a_column(raw)):
            return self._conditions.data(kind, raw, key)
        values = self._lines.column(raw, key, unit_of(physics, kind), self._survey)
        assert values is not None
        bounds = POSITIVE if name == "conductance" else NOT_NEGATIVE if physics.is_gas else FINITE
        if (wrong := ~bounds.contains(values)).any():
            found = values[wrong][0]
            cause = "is missing" if np.isnan(found) else f"must be {bounds.text}, but is {found:g}"
            raise CaseError(f"{cause} in {self._survey.place(int(wrong.argmax()))}", key)
        self._columns[key] = values
        return Value(key, formulas.number(float(values.mean())))

    def _read_conductance(self) -> tuple[Value, Per | None]:
        """Return the conductance, and whether its unit makes it per area or per length (None for a bare number)."""
        kinds: dict[Per, str] = {"area": "conductance", "length": "line_conductance"}
        usual: Per = "length" if self._survey else "area"
        fitting = [per for per, kind in kinds.items() if self._has_unit_of(kind)]
        per = fitting[0] if len(fitting) == 1 else None
        conductance = self._read_value("conductance", kinds[per or usual])
        conductance.check(POSITIVE)
        is_fixed = self._physics.has_conduit or self._conditions.document.model == "unsteady-darcy"
        if "t" in conductance.variables and is_fixed:
            raise CaseError("cannot vary in time in this model", conductance.key)
        return conductance, per

    def _has_unit_of(self, kind: str) -> bool:
        """Return whether the conductance can be read in the unit of this kind of quantity."""
        raw: Any = self._section.conductance
        with suppress(CaseError):
            if isinstance(raw, Mapping):
                self._values.parameters.scale(self._values.table(raw).get("unit", ""), self._physics.unit(kind))
            elif isinstance(raw, str):
                self._values.formula(raw, f"{self._key}.conductance", self._physics.unit(kind))
            return True
        return False

    def _read_vessel_volume(self, boundary: Boundary) -> float | None:
        """Return the volume of the closed vessel behind a boundary, if it has one."""
        key = f"{self._key}.volume"
        if volume := self._values.positive(self._section.volume, key, "m^3"):
            if boundary.kind not in POTENTIALS or boundary.value is None or boundary.value.number is None:
                raise CaseError("needs one number beside it, the pressure at which the vessel starts", key)
            if not self._conditions.document.time:
                raise CaseError("a closed vessel needs a [time] section; at last nothing flows", key)
            if boundary.is_river:
                raise CaseError("a vessel cannot be a line, a drain or a river", key)
        return volume
