"""The command `darcyx check`. It builds all that a run would, and so finds the same mistakes, and shows
what it built.
"""

from typing import Any

import darcyx.assembly  # noqa: F401 (loads MPI in the right order)
from darcyx.cli.setting_up import watched_setup
from darcyx.domain.plan_cover import area_of

# isort: split
from functools import partial

import numpy as np

from darcyx.assembly.integrals import area, volumes
from darcyx.assembly.parallel import extremes, total, world
from darcyx.case.case import Case, problem_of
from darcyx.case.problem import Problem
from darcyx.case.readers.conditions import unit_of
from darcyx.case.transport import CONCENTRATION_UNIT, MEDIUM
from darcyx.case.values import Series, Value
from darcyx.cli.messages import say, say_table
from darcyx.domain.boundaries import named_facets
from darcyx.domain.build import build_domain
from darcyx.domain.domain import Domain
from darcyx.formats.dates import date_text
from darcyx.formats.errors import CaseError, blame
from darcyx.models.catalogue import build_model, mesh_needs
from darcyx.models.discretisations.model import Model
from darcyx.models.protocol.nonlinearity import Evaluation
from darcyx.report.shown import DisplayUnits
from darcyx.results.geotiffs import GeoTiffWriter
from darcyx.results.probes import Probes
from darcyx.results.record import solutes_in


def check_case(case: Case) -> None:
    """Build a case's mesh and model, and print its files, mesh, data, times, notes and warnings."""
    problem = problem_of(case)
    shown = DisplayUnits.for_problem(problem)
    with blame(file=case.path), watched_setup():
        _show_files(problem)
        domain = build_domain(problem, world(), **mesh_needs(problem))
        say(f"model: {problem.model}, in {problem.physics.potential}, degree {problem.degree}")
        # First, since a mistake below is often a name that this lists.
        _show_mesh(domain, is_even=not (domain.radial or problem.varying_thickness or problem.physics.has_water_table))
        model = build_model(problem.of_flow, domain, transient=problem.of_flow.timing is not None)
        if solutes := solutes_in(model, problem):
            solutes.transport.close()  # it has placed the releases, and will solve nothing
        Probes(model, Evaluation(), solutes.probes if solutes else None)
        if problem.output.rasters:
            GeoTiffWriter(model, problem)
        model.prepare(model.values.first_step)
        if model.transient and not problem.initial_steady:
            model.start_fields()
        _show_data(model)
    if timing := problem.timing:
        steps = f"steps growing by {timing.growth:g} from" if timing.growth > 1 else "steps of"
        steps = "adaptive steps from" if timing.tolerance else steps
        start, end, step = (f"{shown.value('time', time):g}" for time in (timing.start, timing.end, timing.step))
        scheme = timing.scheme if model.transient else "transport in a steady flow"
        dates = f" ({date_text(timing.origin)} to {date_text(timing.origin, timing.end)})" if timing.origin else ""
        say(f"time: {start} to {end} {shown.unit('time')}{dates}, {scheme}, {steps} {step} {shown.unit('time')}")
    else:
        say("time: steady")
    for note in problem.notes + domain.notes:
        say(f"note: {note}")
    for warning in problem.warnings + domain.warnings:
        say(f"warning: {warning}")
    say(f"the case is valid: {model.unknown_count():,} unknowns")


def _show_files(problem: Problem) -> None:
    for key, path, account in problem.files.uses:
        if path:
            say(f"{key}: {path.name}")
            say_table([[fact] for fact in account.facts])


def _show_mesh(domain: Domain, is_even: bool) -> None:
    frame, d, comm = domain.frame, domain.dimension, domain.comm
    thickness = f", {domain.thickness:g} m thick" if d == 2 and is_even else ""
    say(
        f"mesh: {domain.cell_count:,} {domain.cell_name} cells in {''.join(domain.axis_names)}, {frame.span}{thickness}"
    )
    sizes = volumes(domain, domain.cells)
    regions = {name: members[domain.cells] for name, members in domain.regions.items()} or {"(all)": sizes > 0}
    say("regions:")
    say_table(
        [
            [name, f"{total(comm, members.sum()):.0f} cells", f"{total(comm, sizes[members].sum()):.6g} m^{d}"]
            for name, members in regions.items()
        ]
    )
    say("boundaries that the mesh offers:")
    say_table(
        [
            [name, *_facet_sizes(domain, domain.outer_facets[mask])]
            for name, mask in named_facets(domain).items()
            if domain.any(mask)
        ]
    )


def _facet_sizes(domain: Domain, facets: np.ndarray) -> list[str]:
    """Return the table cells that give the count and the total size of some facets."""
    return [
        f"{total(domain.comm, len(facets)):.0f} facets",
        f"{area(domain, facets):.6g} {'m' if domain.dimension == 2 else 'm^2'}",
    ]


def _describe_value(model: Model, value: Value, where: np.ndarray, unit: str) -> str:
    """Return the range of a value on some cells or facets, as text with its unit."""

    def leaf(value: Value) -> str:
        if value.shape:
            assert isinstance(value.content, tuple)
            return f"[{', '.join(map(leaf, value.content))}]"
        if value.content is None:
            return "manufactured"
        if isinstance(series := value.content, Series):
            return f"{series.times.size} values in time, {_range_text(series.values)}"
        try:
            samples = (
                model.values.samples(value, where, model.values.start)[0]
                if value.number is None
                else np.array(value.number)
            )
        except CaseError:
            return "a Python function"
        ends = np.array(extremes(model.domain.comm, samples[np.isfinite(samples)]))
        return _range_text(ends) + " at the start" * ("t" in value.variables)

    return f"{leaf(value)} {unit}"


def _show_data(model: Model) -> None:
    problem, domain, physics = model.problem, model.domain, model.problem.physics

    unit = partial(unit_of, physics)
    rows: list[list[Any]] = []
    for name, pieces in problem.materials.items():
        for region, value in pieces:
            cells = domain.cells if region is None else domain.cells[domain.region(region, value.key)[domain.cells]]
            rows.append([value.key, _describe_value(model, value, cells, physics.materials[name].unit)])
    for placed in model.boundaries.on_facets:
        boundary, facets, given = placed.boundary, placed.facets, placed.boundary.kind
        if boundary.value and given != "manufactured":
            given += f" {_describe_value(model, boundary.value, facets, unit(boundary.kind))}"
        if boundary.conductance:
            given += (
                f", conductance {_describe_value(model, boundary.conductance, facets, physics.unit('conductance'))}"
            )
        given += f" at the start, in a vessel of {boundary.volume:g} m^3" if boundary.volume else ""
        rows.append([f"boundary.{boundary.name}", f"{given}, on {', '.join(_facet_sizes(domain, facets))}"])
    rows += _river_rows(model)
    rows.append(["no-flow boundary", ", ".join(_facet_sizes(domain, model.boundaries.no_flow))])
    for well in problem.wells:
        place = " to ".join(str(end) for end in (well.at, well.top, well.bottom) if end) + (
            f", radius {well.radius:g}" if well.radius else ""
        )
        rows.append(
            [
                well.key,
                f"{well.kind} {_describe_value(model, well.value, domain.cells[:1], unit(well.kind))}, at {place} m",
            ]
        )
    rows += _pipe_rows(model)
    others = [
        (value, {"rate": "source", "recharge": "flux"}.get(name, name)) for name, value in problem.sources.items()
    ]
    others += (
        [(problem.leakage.resistance, "resistance"), (problem.leakage.value, problem.leakage.kind)]
        if problem.leakage
        else []
    )
    others += [(value, name) for name, value in problem.initial.items()]
    in_tables = [value for table in problem.source_tables.values() for value in table.values()]
    rows += [
        [value.key, _describe_value(model, value, domain.cells, problem.key_units.get(value.key, ""))]
        for value in in_tables
    ]
    rows += [[value.key, _describe_value(model, value, domain.cells, unit(kind))] for value, kind in others]
    rows += [[f"source.{name}.polygon", f"{area_of(parts):.6g} m^2"] for name, parts in problem.source_polygons.items()]
    if interface := problem.interface:
        rows.append(["interface", f"{interface.law}, slip {_describe_value(model, interface.slip, domain.cells, '')}"])
    rows += _transport_rows(model)
    rows += [[probe.key, f"in {probe.well}" if probe.well else f"at {probe.at} m"] for probe in problem.probes]
    rows += [
        [
            f"observed {item.column}",
            f"{item.series.times.size} values, {_range_text(item.series.values)} {item.unit},"
            f" t = {_range_text(item.series.times)} s",
        ]
        for item in problem.observations
        if item.series.times.size
    ]
    say("data:")
    say_table(rows)


def _transport_rows(model: Model) -> list[list[str]]:
    if (transport := model.problem.transport) is None:
        return []
    domain, rows = model.domain, []
    for name, pieces in transport.medium.items():
        for region, value in pieces:
            cells = domain.cells if region is None else domain.cells[domain.region(region, value.key)[domain.cells]]
            key = ".".join(filter(None, ("transport", region, name)))
            rows.append([key, _describe_value(model, value, cells, MEDIUM[name].unit)])
    for value in dict.fromkeys(transport.inflows.values()):
        rows.append([value.key, _describe_value(model, value, domain.cells, CONCENTRATION_UNIT)])
    for release in transport.releases:
        place = f"at {release.at} m" if release.at else f"into {release.inlet}"
        rows.append([release.key, f"{release.mass:g} kg {place}, at t = {release.time:g} s"])
    return rows


def _river_rows(model: Model) -> list[list[str]]:
    rows, physics, comm = [], model.problem.physics, model.domain.comm
    for river in model.components.rivers.members if model.components.rivers else ():
        boundary, crossings, unit = river.boundary, river.crossings, physics.fields[river.boundary.kind]
        per = physics.unit("conductance" if river.is_per_area else "line_conductance")
        words = []
        for name, value, own_unit in (
            (boundary.kind, boundary.value, unit),
            ("conductance", boundary.conductance, per),
            ("bed", boundary.bed, unit),
        ):
            if value:
                span = _range_text(
                    np.concatenate(comm.allgather(river.values_in_crossings(value, model.values.first_step)))
                )
                words.append(f"{name} {span} {own_unit}" + " in the first step" * ("t" in value.variables))
        size, count = total(comm, [crossings.sizes.sum(), crossings.cells.size])
        measure = "m" if boundary.line or model.domain.dimension == 2 else "m^2"
        words += ["outflow only"] * boundary.outflow_only + [f"on {size:.6g} {measure} in {count:.0f} cells"]
        rows.append([f"boundary.{boundary.name}", ", ".join(words)])
    return rows


def _pipe_rows(model: Model) -> list[list[str]]:
    problem, rows = model.problem, []
    if (network := problem.network) is None:
        return []
    for number, pipe in enumerate(network.pipes):
        own = network.owners[:, 0] == number
        sizes = ", ".join(f"{name} {_range_text(network.values(name)[own])} m" for name in ("diameter", "roughness"))
        rows.append([pipe.key, f"{own.sum():,} links, {network.lengths[own].sum():.6g} m long, {sizes}"])
    for end in problem.pipe_ends:
        unit = problem.physics.fields.get(end.kind) or problem.physics.unit("rate")
        given = _describe_value(model, end.value, model.domain.cells[:1], unit)
        given += ", outflow only" * end.outflow_only
        rows.append(
            [f"boundary.{end.name}", f"{end.kind} {given}, in a pipe at {network.place(network.points[end.node])} m"]
        )
    return rows


def _range_text(values: np.ndarray) -> str:
    """Return the range of some numbers as text."""
    low, high = f"{values.min():.6g}", f"{values.max():.6g}"
    return low if low == high else f"{low} to {high}"
