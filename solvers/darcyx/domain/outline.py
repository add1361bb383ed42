"""Filling a polygon with triangles, by Gmsh."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from darcyx.case.problem import Outline
from darcyx.formats.libraries import load_library
from darcyx.formats.limits import check_cells
from darcyx.formats.meshes.gmsh_files import current_mesh, gmsh_session

_SHORT_SIDE_SHARE = 0.25  # cells are graded from the sides that are shorter than this share of the largest cell
_GROWTH_FROM_SIDES = 0.4


def _corners(outline: Outline) -> np.ndarray:
    return np.array([corner for polygon in outline.polygons for ring in polygon for corner in ring])


@functools.lru_cache(maxsize=2)  # the members of a sweep or a fit share their mesh
def mesh_outline(outline: Outline) -> Any:
    """Return the triangles of an outline as a meshio mesh.

    Elongated cells are made as regular cells on a squeezed outline of the same area.
    """
    if outline.elongation == 1:
        return _regular_triangles(outline)
    corners = _corners(outline)
    along, origin = np.array([math.cos(outline.direction), math.sin(outline.direction)]), corners.min(axis=0)
    squeeze = (np.eye(2) + (1 / outline.elongation - 1) * np.outer(along, along)) * math.sqrt(outline.elongation)

    def squeezed(points: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
        return tuple(tuple((point - origin) @ squeeze) for point in points)

    polygons = tuple(tuple(map(squeezed, polygon)) for polygon in outline.polygons)
    mesh = _regular_triangles(replace(outline, polygons=polygons, wells=squeezed(outline.wells)))
    mesh.points[:, :2] = mesh.points[:, :2] @ np.linalg.inv(squeeze) + origin
    _snap_coordinates(mesh.points, corners, corners, 1e-8 * np.ptp(corners, axis=0).max())
    return mesh


def _snap_coordinates(points: np.ndarray, near: np.ndarray, exact: np.ndarray, slack: float) -> None:
    """Move the coordinates that lie within `slack` of those in `near` to the `exact` ones, since users select sides by
    their coordinates.
    """
    for axis in range(2):
        order = np.argsort(near[:, axis], kind="stable")
        below = order[(np.searchsorted(near[order, axis], points[:, axis] + slack) - 1).clip(0)]
        points[:, axis] = np.where(
            np.abs(points[:, axis] - near[below, axis]) < slack, exact[below, axis], points[:, axis]
        )


def _regular_triangles(outline: Outline) -> Any:
    """Return regular triangles that are graded towards the wells.

    Gmsh gets rounded, unit-free coordinates, so place and unit do not matter.
    """
    shapely, corners = load_library("shapely", "shapely", "an outline"), _corners(outline)
    origin, extent = corners.min(axis=0), float(np.ptp(corners, axis=0).max())
    exact = (np.vstack([corners, np.reshape(outline.wells, (-1, 2))]) - origin) / extent
    wells = exact[len(corners) :].round(10)
    polygons = [[((np.array(ring) - origin) / extent).round(10) for ring in polygon] for polygon in outline.polygons]
    shapes = [shapely.Polygon(rings[0], rings[1:]) for rings in polygons]
    size, fine = (float(f"{length / extent:.8g}") for length in (outline.size, outline.size_at_wells))
    around_wells = len(wells) * 2 * math.pi * math.log(size / fine) / outline.growth**2
    check_cells((sum(shape.area for shape in shapes) / size**2 + around_wells) / (math.sqrt(3) / 4), 1, "mesh.size")

    with gmsh_session() as gmsh:
        geo = gmsh.model.geo
        loops = [[_add_ring(geo, ring) for ring in rings] for rings in polygons]
        surfaces = [geo.addPlaneSurface([geo.addCurveLoop(lines) for lines in rings]) for rings in loops]
        marks = {geo.addPoint(*well, 0): shapely.Point(well) for well in np.unique(wells, axis=0)}
        geo.synchronize()
        for surface, shape in zip(surfaces, shapes, strict=True) if marks else ():
            inside = [
                mark for mark, at in marks.items() if shape.contains(at) and shape.boundary.distance(at) > fine / 4
            ]
            gmsh.model.mesh.embed(0, inside, 2, surface)
        if holes := [lines for rings in loops for lines in rings[1:]]:
            gmsh.model.addPhysicalGroup(1, [line for rings in loops for line in rings[0]], name="outer")
            for number, lines in enumerate(holes, 1):
                gmsh.model.addPhysicalGroup(1, lines, name=f"hole{number}")
        seeds = {(fine, outline.growth): list(marks)} if marks else {}
        _set_cell_sizes(gmsh.model.mesh.field, seeds | (_short_sides(polygons, size) if outline.graded else {}))
        for option, setting in (("Max", size), ("FromPoints", 0), ("ExtendFromBoundary", 0)):
            gmsh.option.setNumber(f"Mesh.MeshSize{option}", setting)
        gmsh.model.mesh.generate(2)
        mesh = current_mesh(gmsh)
    mesh.field_data = {}  # the groups' numbers are Gmsh's, and mean nothing to the user
    _snap_coordinates(mesh.points, exact.round(10), exact, 1e-14)
    mesh.points[:, :2] = mesh.points[:, :2] * extent + origin
    return mesh


def _add_ring(geo: Any, ring: np.ndarray) -> list[int]:
    points = [geo.addPoint(x, y, 0) for x, y in ring]
    return [geo.addLine(a, b) for a, b in zip(points, [*points[1:], points[0]], strict=True)]


def _short_sides(polygons: list[list[np.ndarray]], size: float) -> dict[tuple[float, float], list[int]]:
    """Return the corners at which cells must be small to avoid slivers, grouped by the cell size and its growth."""
    lengths = [np.linalg.norm(ring - np.roll(ring, 1, axis=0), axis=1) for rings in polygons for ring in rings]
    shorter = np.concatenate([np.minimum(sides, np.roll(sides, -1)) for sides in lengths])
    classes = np.where(shorter < _SHORT_SIDE_SHARE * size, 2 ** np.ceil(np.log2(shorter) + 0.5), 0)
    # Gmsh numbers the corners from 1, in the order in which they were added.
    return {(fine, _GROWTH_FROM_SIDES): (1 + np.flatnonzero(classes == fine)).tolist() for fine in set(classes) - {0}}


def _set_cell_sizes(fields: Any, seeds: dict[tuple[float, float], list[int]]) -> None:
    """Set Gmsh's field of cell sizes. `seeds` has Gmsh's points, by the cell size at them and its growth
    with distance.
    """
    graded = []
    for (fine, growth), points in sorted(seeds.items()):
        distance = fields.add("Distance")
        fields.setNumbers(distance, "PointsList", points)
        graded.append(fields.add("MathEval"))
        fields.setString(graded[-1], "F", f"{fine:.15f} + {growth:.15f} * F{distance}")
    if graded:
        smallest = fields.add("Min")
        fields.setNumbers(smallest, "FieldsList", graded)
        fields.setAsBackgroundMesh(smallest)
