"""From a case's sections to a `Problem`: what the model needs, units, and the rules between keys."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from darcyx.case import formulas, schema
from darcyx.case.errors import CaseError, blame, match
from darcyx.case.grids import Grid
from darcyx.case.physics import MATERIAL_KEYS, NOT_NEGATIVE, POSITIVE, VECTOR_FIELDS, Bounds, Physics, choose_physics
from darcyx.case.problem import Boundary, Interface, Leakage, Observation, Point, Probe, Problem, Timing, Well
from darcyx.case.read_mesh import prepare_reader, read_mesh
from darcyx.case.read_time import read_output, read_timing
from darcyx.case.values import Parameters, PythonFunction, Series, Value, ValueReader

_POTENTIALS = ("head", "pressure", "density", "pseudo_pressure", "kinematic_pressure")
_VALUE_TABLES = {"formula", "file", "field", "times"}
# Columns of budget.csv.
_RESERVED = {"time", "source", "recharge", "leakage", "storage", "exchange", "imbalance"}


def read_problem(document: schema.Document, folder: Path) -> Problem:
    return _Reader(document, folder).problem()


def check_bounds(value: Value, bounds: Bounds) -> None:
    """Check what can be checked without a mesh."""
    known = (
        value.content.values if isinstance(value.content, Series) else [] if value.number is None else [value.number]
    )
    for number in known:
        if not bounds.hold(number):
            raise CaseError(f"must be {bounds.text}, not {number:g}", value.key)


class _Reader:
    def __init__(self, document: schema.Document, folder: Path) -> None:
        self.document = document
        self.values = ValueReader(folder, Parameters(document.parameters))
        self.notes: list[str] = []
        self.observations: list[Observation] = []
        self.entries = list(self._material_entries())
        self.physics: Physics = choose_physics(document.model, [(name, key) for _, name, key, _ in self.entries])

    def problem(self) -> Problem:
        document, values, physics = self.document, self.values, self.physics
        dict(values.parameters)  # a mistake in one that nothing uses is still a mistake
        prepare_reader(document.mesh, values)
        wells = [self._well(i, section) for i, section in enumerate(document.well)]
        mesh = read_mesh(document.mesh, values, wells)
        self._note_bare_lengths("mesh.size", [document.mesh.size, document.mesh.size_at_wells])
        materials = self._materials()
        active = [
            value for value in values.read if isinstance(value.content, Grid) and value.content.active is not None
        ]
        if document.mesh.active is not None:
            active.append(self._scalar(document.mesh.active, "mesh.active", None))
        boundaries = [self._boundary(name, section) for name, section in document.boundary.items()]
        probes = [self._probe(i, section) for i, section in enumerate(document.probe)]
        _distinct([item.name for item in (*boundaries, *wells)], "boundaries and wells", _RESERVED)
        _distinct([probe.name for probe in probes], "probes", set())
        source = document.source or schema.Source()
        sources, leakage = self._sources(source), self._leakage(source.leakage)
        interface = self._interface()
        initial, steady = self._initial()
        manufactured, exact = self._fields(document.manufactured, "manufactured"), self._fields(document.exact, "exact")
        self._check_manufactured(manufactured, materials)
        output = read_output(document.output or schema.Output(), document.time, values, physics)
        timing = read_timing(document.time, values, output, self.notes) if document.time else None
        if timing is None and (timed := [value.key for value in values.read if "t" in value.variables]):
            self.notes.append(f"there is no [time] section, so the run is steady and takes {timed[0]} at t = 0")
        method = self._discretization()
        if document.law is not None and (not callable(document.law) or document.model != "darcy"):
            raise CaseError('must be a Python function, beside model = "darcy"', "law")
        return Problem(
            model=document.model,
            physics=physics,
            law=document.law,
            mesh=mesh,
            thickness=values.positive(document.mesh.thickness, "mesh.thickness", "m"),
            active=active,
            regions={name: self._condition(text, f"regions.{name}") for name, text in document.regions.items()},
            materials=materials,
            interface=interface,
            boundaries=boundaries,
            wells=wells,
            sources=sources,
            leakage=leakage,
            initial=initial,
            initial_steady=steady,
            timing=timing,
            degree=physics.degrees[0] if method.degree is None else method.degree,
            penalty=values.positive(method.penalty, "discretization.penalty", "Pa*s"),
            stabilization=method.stabilization or "jump",
            solver=document.solver or schema.Solver(),
            manufactured=manufactured,
            exact=exact,
            probes=probes,
            observations=[self._within(observation, timing) for observation in self.observations],
            output=output,
            notes=self.notes,
        )

    def _scalar(self, raw: Any, key: str, unit: str | None, series_files: bool = False) -> Value:
        value = self.values.value(raw, key, unit, series_files)
        if value.shape:
            raise CaseError("must be one value, not a list", key)
        return value

    def _vector(self, raw: Any, key: str, unit: str) -> Value:
        value = self.values.value(raw, key, unit, series_files=key.startswith("boundary"))
        if len(value.shape) != 1 and not isinstance(value.content, PythonFunction):
            raise CaseError("must be a vector: a list with one value for each axis", key)
        return value

    def _condition(self, text: str, key: str) -> formulas.Node:
        with blame(key):
            node = formulas.parse(text, self.values.parameters)
        if "t" in node.variables or (node.variables and node.op not in formulas.CONDITIONS):
            raise CaseError('must be a condition in x, y and z, such as "y > 0 and x < 5"', key)
        return node

    def _point(self, raw: Any, key: str) -> Point | None:
        if raw is None:
            return None
        items = raw if isinstance(raw, list | tuple) else [raw]
        self._note_bare_lengths(key, items)
        return tuple(self.values.number(item, key, "m") for item in items)

    def _note_bare_lengths(self, key: str, items: Iterable[Any]) -> None:
        if self.values.length != 1 and any(isinstance(item, int | float) and item != 0 for item in items):
            unit = self.document.mesh.unit
            self.notes.append(f'{key} is taken in metres although mesh.unit is {unit}; write a unit, like "5 {unit}"')

    def _material_entries(self) -> Iterable[tuple[str | None, str, str, Any]]:
        """Region, key's name, its dotted path and its content."""
        for name, raw in self.document.material.items():
            is_value = not isinstance(raw, Mapping) or _VALUE_TABLES & {key.lower() for key in raw}
            if is_value or (name.lower() in MATERIAL_KEYS and not MATERIAL_KEYS & set(raw)):
                yield None, name.lower(), f"material.{name}", raw
            else:
                yield from ((name, key.lower(), f"material.{name}.{key}", item) for key, item in raw.items())

    def _materials(self) -> dict[str, list[tuple[str | None, Value]]]:
        materials: dict[str, list[tuple[str | None, Value]]] = {}
        for name, rule in self.physics.materials.items():
            pieces: list[tuple[str | None, Value]] = []
            for region, _, key, raw in sorted(
                (e for e in self.entries if e[1] == name), key=lambda e: e[0] is not None
            ):
                value = self.values.value(raw, key, rule.unit) if rule.tensor else self._scalar(raw, key, rule.unit)
                if rule.uniform and (region is not None or value.number is None):
                    raise CaseError("must be one number for the whole domain, in [material]", key)
                if "t" in value.variables and not rule.timed:
                    raise CaseError("cannot vary in time in this model", key)
                for leaf in value.leaves() if len(value.shape) < 2 else ():
                    check_bounds(leaf, rule.bounds)
                pieces.append((region, value))
            if rule.default is not None and (not pieces or pieces[0][0] is not None):
                pieces.insert(0, (None, Value(f"material.{name}", formulas.number(rule.default))))
            if pieces:
                materials[name] = pieces
            elif rule.need == "always" or (rule.need == "transient" and self.document.time):
                when = " in a transient run" if rule.need == "transient" else ""
                raise CaseError(f"is missing; the model {self.document.model} needs it{when}", f"material.{name}")
        if self.physics.form == "pressure" and "gravity" in materials and "density" not in materials:
            raise CaseError("is missing; buoyancy needs it beside `gravity`", "material.density")
        return materials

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
            return self._vector(raw, key, "m/s")
        unit = self.physics.fields[kind] if kind in _POTENTIALS else self.physics.unit(kind)
        value = self._scalar(raw, key, unit, series_files)
        if kind in _POTENTIALS and self.physics.form == "gas":
            check_bounds(value, Bounds("zero or positive (it is absolute)", 0, closed=(True, False)))
        if (kind == "rate" or key.startswith("well")) and value.variables - {"t"}:
            raise CaseError("may vary in time only", key)
        return value

    def _boundary(self, name: str, section: schema.Boundary) -> Boundary:
        key = f"boundary.{name}"
        where = self._condition(section.where, f"{key}.where") if section.where else None
        others = ("flux", "rate", "velocity") if self.physics.amount == "m^3" else ("flux", "rate")
        kind, raw = self._given(section, key, others) or ("closed", None)
        conductance = None
        if section.conductance is not None:
            if kind not in _POTENTIALS:
                raise CaseError(f"needs the outer {self.physics.potential} beside it", f"{key}.conductance")
            conductance = self._data("conductance", section.conductance, f"{key}.conductance")
            check_bounds(conductance, POSITIVE)
            if "t" in conductance.variables and self.document.model in ("stokes-darcy", "unsteady-darcy"):
                raise CaseError("cannot vary in time in this model", f"{key}.conductance")
        self._observed(section.observed, name, f"{key}.observed", None)
        return Boundary(name, where, kind, None if raw is None else self._data(kind, raw, f"{key}.{kind}"), conductance)

    def _well(self, index: int, section: schema.Well) -> Well:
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

    def _probe(self, index: int, section: schema.Probe) -> Probe:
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
            self.observations.append(Observation(name, column, unit, self.values.series(table, key, unit)))

    def _within(self, observation: Observation, timing: Timing | None) -> Observation:
        times, values = observation.series.times, observation.series.values
        kept = ~np.isnan(values)
        if timing:
            slack = 1e-9 * (timing.end - timing.start)
            kept &= (times >= timing.start - slack) & (times <= timing.end + slack)
        if not kept.all():
            self.notes.append(
                f"{(~kept).sum()} of {kept.size} observations of {observation.name} are blank or outside the run, and left out"
            )
        return Observation(observation.name, observation.column, observation.unit, Series(times[kept], values[kept]))

    def _sources(self, section: schema.Source) -> dict[str, Value]:
        sources = {}
        for name, quantity in (("rate", "source"), ("recharge", "flux")):
            if (raw := getattr(section, name)) is not None:
                sources[name] = self._scalar(raw, f"source.{name}", self.physics.unit(quantity))
        if section.force is not None:
            sources["force"] = self._vector(section.force, "source.force", self.physics.unit("force"))
        return sources

    def _leakage(self, section: schema.Leakage | None) -> Leakage | None:
        if section is None:
            return None
        given = self._given(section, "source.leakage", ())
        if given is None:
            raise CaseError("is missing", f"source.leakage.{self.physics.potential}")
        resistance = self._data("resistance", section.resistance, "source.leakage.resistance", series_files=False)
        check_bounds(resistance, POSITIVE)
        if "t" in resistance.variables:
            raise CaseError("cannot vary in time", resistance.key)
        return Leakage(resistance, given[0], self._data(*given, f"source.leakage.{given[0]}", series_files=False))

    def _interface(self) -> Interface | None:
        if self.document.model != "stokes-darcy":
            if self.document.interface:
                raise CaseError("belongs to the model stokes-darcy", "interface")
            return None
        section = self.document.interface or schema.Interface()
        slip = self._scalar(section.slip, "interface.slip", "")
        check_bounds(slip, NOT_NEGATIVE)
        if "t" in slip.variables:
            raise CaseError("cannot vary in time", slip.key)
        return Interface(
            tuple([section.conduit] if isinstance(section.conduit, str) else section.conduit), section.law, slip
        )

    def _fields(self, table: Mapping[str, Any], section: str) -> dict[str, Value]:
        fields = {}
        for spelling, raw in table.items():
            key = f"{section}.{spelling}"
            name = match(spelling, [field for field in self.physics.fields if field != "regime"], "field", key)
            fields[name] = (self._vector if name in VECTOR_FIELDS else self._scalar)(
                raw, key, self.physics.fields[name]
            )
        if self.physics.form == "gas" and section != "exact" and len(set(fields) - {"flux"}) > 1:
            raise CaseError("takes one of pressure, density and pseudo_pressure", section)
        return fields

    def _initial(self) -> tuple[dict[str, Value], bool]:
        table = {name.lower(): raw for name, raw in self.document.initial.items()}
        steady = table.pop("steady", False)
        if not isinstance(steady, bool) or (steady and table):
            raise CaseError("must be true or false, and when true stand alone", "initial.steady")
        initial = self._fields(table, "initial")
        if self.physics.form == "gas":
            for name in set(initial) - {"flux"}:
                check_bounds(initial[name], NOT_NEGATIVE)
        at_rest = self.document.model == "unsteady-darcy"
        given = steady or at_rest or self.document.manufactured or set(initial) & set(self.physics.potentials)
        if self.document.time and not given:
            self.notes.append(f"[initial] gives no {self.physics.potential}, so it starts at zero")
        return initial, steady and self.document.time is not None

    def _check_manufactured(
        self, fields: dict[str, Value], materials: dict[str, list[tuple[str | None, Value]]]
    ) -> None:
        if not fields:
            return
        for value in fields.values():
            if not all(isinstance(leaf.content, formulas.Node) for leaf in value.leaves()):
                raise CaseError("must be a formula, so that it can be differentiated", value.key)
        needed = {
            "stokes-darcy": ("velocity", "kinematic_pressure", "head"),
            "unsteady-darcy": ("velocity", "pressure"),
        }
        for name in needed.get(
            self.document.model, () if set(fields) & set(self.physics.potentials) else (self.physics.potential,)
        ):
            if name not in fields:
                raise CaseError("is missing", f"manufactured.{name}")
        for name in ("source", "well", "exact"):
            if getattr(self.document, name):
                raise CaseError("cannot stand beside [manufactured], which sets all sources and exact fields", name)
        for name, pieces in materials.items():
            if len(pieces) > 1 or not all(isinstance(leaf.content, formulas.Node) for leaf in pieces[0][1].leaves()):
                if self.document.model != "unsteady-darcy":
                    raise CaseError(
                        "must be one number or formula, since [manufactured] differentiates it", f"material.{name}"
                    )

    def _discretization(self) -> schema.Discretization:
        section = self.document.discretization or schema.Discretization()
        if section.degree not in (None, *self.physics.degrees):
            degrees = " or ".join(map(str, sorted(self.physics.degrees)))
            raise CaseError(f"must be {degrees} for the model {self.document.model}", "discretization.degree")
        for name in ("penalty", "stabilization"):
            if getattr(section, name) is not None and self.document.model != "unsteady-darcy":
                raise CaseError("belongs to the model unsteady-darcy", f"discretization.{name}")
        return section


def _distinct(names: list[str], what: str, reserved: set[str]) -> None:
    for i, name in enumerate(names):
        if name in names[:i] or name in reserved:
            also = f", other than {', '.join(sorted(reserved))}" if reserved else ""
            raise CaseError(f"the name '{name}' is taken; {what} need names of their own{also}")
