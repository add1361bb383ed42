"""The reading of a whole case into a `Problem`, with the checks that involve several sections."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from darcyx.case import schema
from darcyx.case.numbers import Parameters
from darcyx.case.physics import DERIVED_FIELDS, NOT_NEGATIVE, VECTOR_FIELDS
from darcyx.case.problem import Box, Interface, Materials, Outline, PipeEnd, Problem, RadialMesh
from darcyx.case.readers.boundaries import read_boundary, read_pipe_end
from darcyx.case.readers.conditions import ConditionReader
from darcyx.case.readers.deck_cells import with_cells_of_decks
from darcyx.case.readers.gas import GasReader
from darcyx.case.readers.materials import read_materials, read_physics
from darcyx.case.readers.mesh import aligned_with_anisotropy, prepare_reader, read_layers, read_mesh, read_thickness
from darcyx.case.readers.pipes import PipeReader
from darcyx.case.readers.probes import read_probe
from darcyx.case.readers.radial import axisymmetric_materials, read_radial
from darcyx.case.readers.sources import read_leakage, read_source_tables, read_sources, source_keys
from darcyx.case.readers.timing import read_output, read_span, read_timing
from darcyx.case.readers.transport import TransportReader, refuse_keys_without_transport, time_section
from darcyx.case.readers.values import ValueReader
from darcyx.case.readers.water_table import check_water_table
from darcyx.case.transport import CONCENTRATION, Transport
from darcyx.case.values import OwnFunction, Value
from darcyx.formats.errors import CaseError, match
from darcyx.formats.grid import Grid

# A boundary or a well cannot take the name of one of these columns of budget.csv.
_RESERVED_NAMES = {"time", "source", "recharge", "leakage", "storage", "exchange", "imbalance"}
_MESHING_KEYS = ("mesh.active", "mesh.surfaces")  # the keys that are used while one rank makes the mesh


def is_on_one_rank(key: str, grid: Grid) -> bool:
    """Return whether one rank alone keeps this grid, and sends the others its values at their cells' midpoints.

    Midpoint values would not do for a river or a source.
    """
    return grid.is_large and not key.startswith(("boundary.", "source."))


def read_problem(document: schema.Document, folder: Path, grids: Mapping[str, Grid] | None = None) -> Problem:
    """Return the problem that a case describes. `grids` holds the gridded data that another rank has read already."""
    reader = _ProblemReader(document, folder)
    reader.values.files.grids.update(grids or {})
    return reader.problem()


class _ProblemReader:
    """Reads the sections of a case in the order in which they depend on each other."""

    def __init__(self, document: schema.Document, folder: Path) -> None:
        self.document = document
        self.values = ValueReader(folder, Parameters(document.parameters))
        self.notes: list[str] = []
        self.physics = read_physics(document)

    def problem(self) -> Problem:
        document, values, physics = self.document, self.values, self.physics
        gas = GasReader({name.lower(): raw for name, raw in document.material.items()}, values)
        if physics.is_gas:
            values.parameters.standard_density = functools.cache(gas.standard_density)
        dict(values.parameters)  # a mistake in one that nothing uses is still a mistake
        prepare_reader(document.mesh, values)
        time, time_key = time_section(document)
        if time:
            read_span(document, time, time_key, values)
        conditions = ConditionReader(document, physics, values, self.notes)
        wells = [conditions.well(i, section) for i, section in enumerate(document.well)]
        thickness, varying_thickness = read_thickness(document.mesh, values)
        if document.mesh.radius is None:
            mesh: Any = read_mesh(document.mesh, values, wells)
            layers = read_layers(document.mesh, values)
        else:
            mesh, layers, thickness = read_radial(document.mesh, values, wells, thickness), None, None
        conditions.note_bare_lengths("mesh.size", [document.mesh.size, document.mesh.size_at_wells])
        materials = read_materials(document, physics, values)
        if physics.has_water_table:
            check_water_table(document, materials, self.notes)
        if isinstance(mesh, Outline):
            mesh = aligned_with_anisotropy(mesh, materials)
        active = [
            value for value in values.read if isinstance(value.content, Grid) and value.content.active is not None
        ]
        if document.mesh.active is not None:
            active.append(self.values.scalar(document.mesh.active, "mesh.active", None))
        pipes, sections = PipeReader(conditions) if document.pipe else None, document.boundary.items()
        boundaries = [read_boundary(conditions, name, section) for name, section in sections if section.at is None]
        ends = [read_pipe_end(conditions, name, section, pipes) for name, section in sections if section.at is not None]
        _check_ends(ends)
        probes = [read_probe(conditions, i, section, wells, pipes) for i, section in enumerate(document.probe)]
        source = document.source or schema.Source()
        source_tables = read_source_tables(conditions, source)
        _check_distinct([pipe.name for pipe in pipes.network.pipes] if pipes else [], "pipes", set())
        _check_distinct(
            [*document.boundary] + [well.name for well in wells],
            "boundaries and wells",
            _RESERVED_NAMES | set(source_tables) | ({"date"} if values.calendar.origin else set()),
        )
        _check_distinct([probe.name for probe in probes], "probes", set())
        (sources, polygons), leakage = read_sources(conditions, source), read_leakage(conditions, source.leakage)
        interface = self._read_interface()
        initial, steady = self._read_initial()
        manufactured, exact = (
            self._read_fields(document.manufactured, "manufactured"),
            self._read_fields(document.exact, "exact"),
        )
        self._check_manufactured(manufactured, materials)
        of_flow = list(values.read)  # the solute's values must not change the flow's time steps
        transport = self._read_transport(conditions, materials, of_flow)
        fields = physics.fields | (transport.fields if transport else {})
        output = read_output(document.output or schema.Output(), values, replace(physics, fields=fields))
        observations = conditions.observations(fields)
        if isinstance(mesh, Box) and not layers:
            mesh = with_cells_of_decks(mesh, values)
        if isinstance(mesh, RadialMesh):
            materials = axisymmetric_materials(mesh, materials, values)
        table = gas.table() if "gas" in physics.materials and physics.is_gas else None
        timing = read_timing(time, time_key, values, of_flow, output, self.notes) if time else None
        if timing and document.transport and (own := document.transport.time) and own.tolerance:
            timing = replace(timing, solute_tolerance=own.tolerance)
        if timing is None and (timed := [value.key for value in values.read if "t" in value.variables]):
            self.notes.append(f"there is no [time] section, so the run is steady and takes {timed[0]} at t = 0")
        method = self._read_discretization()
        if document.law is not None and (not callable(document.law) or document.model != "darcy"):
            raise CaseError('must be a Python function, beside model = "darcy"', "law")
        return Problem(
            model=document.model,
            physics=physics,
            law=document.law,
            mesh=mesh,
            layers=layers,
            thickness=thickness,
            varying_thickness=varying_thickness,
            gas=table,
            parameters=values.parameters,
            active=active,
            regions={name: self.values.condition(text, f"regions.{name}") for name, text in document.regions.items()},
            materials=materials,
            interface=interface,
            boundaries=boundaries,
            wells=wells,
            network=pipes.network if pipes else None,
            pipe_ends=ends,
            source_keys=source_keys(source),
            sources=sources,
            source_tables=source_tables,
            source_polygons=polygons,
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
            observations=observations,
            output=output,
            notes=values.files.notes() + self.notes,
            warnings=values.files.warnings() + values.calendar.warnings(),
            files=values.files,
            key_units=values.key_units,
            unit_is_given=values.unit_is_given,
            large_grids={
                value.content: value.key
                for value in values.read
                if isinstance(value.content, Grid)
                and is_on_one_rank(value.key, value.content)
                and not value.key.startswith(_MESHING_KEYS)
            },
            own_functions=[value for value in values.read if isinstance(value.content, OwnFunction)],
            transport=transport,
        )

    def _read_transport(
        self, conditions: ConditionReader, materials: Materials, of_flow: list[Value]
    ) -> Transport | None:
        if not self.document.transport:
            refuse_keys_without_transport(self.document)
            return None
        for value in (value for value in of_flow if value.drives_in_time and self.document.transport.time):
            raise CaseError(
                "varies in time, so the flow is not steady; give [time] in place of `transport.time`", value.key
            )
        return TransportReader(conditions, materials).transport()

    def _read_interface(self) -> Interface | None:
        if not self.physics.has_conduit:
            if self.document.interface:
                raise CaseError("belongs to the models stokes-darcy and navier-stokes-darcy", "interface")
            return None
        section = self.document.interface or schema.Interface()
        slip = self.values.scalar(section.slip, "interface.slip", "")
        slip.check(NOT_NEGATIVE)
        if "t" in slip.variables:
            raise CaseError("cannot vary in time", slip.key)
        return Interface(
            tuple([section.conduit] if isinstance(section.conduit, str) else section.conduit), section.law, slip
        )

    def _read_fields(self, table: Mapping[str, Any], section: str) -> dict[str, Value]:
        """Return the values that a section such as [initial] gives for the model's fields."""
        fields = {}
        for spelling, raw in table.items():
            key = f"{section}.{spelling}"
            name = match(
                spelling, [field for field in self.physics.fields if field not in DERIVED_FIELDS], "field", key
            )
            fields[name] = (self.values.vector if name in VECTOR_FIELDS else self.values.scalar)(
                raw, key, self.physics.fields[name]
            )
        if self.physics.is_gas and section != "exact" and len(set(fields) - {"flux"}) > 1:
            raise CaseError("takes one of pressure, density and pseudo_pressure", section)
        return fields

    def _read_initial(self) -> tuple[dict[str, Value], bool]:
        """Return the initial fields, and whether the run starts from a steady state."""
        table = {name.lower(): raw for name, raw in self.document.initial.items()}
        steady = table.pop("steady", False)
        if not isinstance(steady, bool) or (steady and table):
            raise CaseError("must be true or false, and when true stand alone", "initial.steady")
        if CONCENTRATION in table:
            raise CaseError("is given as `initial` in [transport]", f"initial.{CONCENTRATION}")
        initial = self._read_fields(table, "initial")
        if self.physics.is_gas:
            for name in set(initial) - {"flux"}:
                initial[name].check(NOT_NEGATIVE)
        at_rest = self.document.model == "unsteady-darcy"
        given = steady or at_rest or self.document.manufactured or set(initial) & set(self.physics.potentials)
        if self.document.time and not given:
            self.notes.append(f"[initial] gives no {self.physics.potential}, so it starts at zero")
        return initial, steady and self.document.time is not None

    def _check_manufactured(self, fields: dict[str, Value], materials: Materials) -> None:
        if not fields:
            return
        for value in fields.values():
            if not value.is_formula:
                raise CaseError("must be a formula, so that it can be differentiated", value.key)
        needed = [] if set(fields) & set(self.physics.potentials) else [self.physics.potential]
        if "velocity" in self.physics.fields:
            needed = ["velocity", *reversed(self.physics.potentials)]
        for name in needed:
            if name not in fields:
                raise CaseError("is missing", f"manufactured.{name}")
        for name in ("source", "well", "exact"):
            if getattr(self.document, name):
                raise CaseError("cannot stand beside [manufactured], which sets all sources and exact fields", name)
        for name, pieces in materials.items() if self.document.model != "unsteady-darcy" else ():
            if len(pieces) > 1 or not pieces[0][1].is_formula:
                raise CaseError(
                    "must be one number or formula, since [manufactured] differentiates it", f"material.{name}"
                )

    def _read_discretization(self) -> schema.Discretization:
        section = self.document.discretization or schema.Discretization()
        if section.degree not in (None, *self.physics.degrees):
            degrees = " or ".join(map(str, sorted(self.physics.degrees)))
            what = "a water table" if self.physics.has_water_table else f"the model {self.document.model}"
            raise CaseError(f"must be {degrees} for {what}", "discretization.degree")
        for name in ("penalty", "stabilization"):
            if getattr(section, name) is not None and self.document.model != "unsteady-darcy":
                raise CaseError("belongs to the model unsteady-darcy", f"discretization.{name}")
        return section


def _check_ends(ends: list[PipeEnd]) -> None:
    """Raise a CaseError if two boundaries fix the head at the same node of the pipes."""
    fixed_by: dict[int, str] = {}
    for end in ends:
        if end.kind != "rate" and fixed_by.setdefault(end.node, end.name) != end.name:
            raise CaseError(f"is at the same node as boundary.{fixed_by[end.node]}", f"boundary.{end.name}")


def _check_distinct(names: list[str], what: str, reserved: set[str]) -> None:
    """Raise a CaseError if a name is used twice or is reserved."""
    taken = set(reserved)
    for name in names:
        if name in taken:
            also = f", other than {', '.join(sorted(reserved))}" if reserved else ""
            raise CaseError(f"the name '{name}' is taken; {what} need names of their own{also}")
        taken.add(name)
