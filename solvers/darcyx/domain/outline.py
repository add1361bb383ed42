"""Filling a polygon with triangles."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from darcyx.case.problem import Outline
from darcyx.formats.errors import CaseError
from darcyx.formats.gmsh_files import extract, gmsh_session
from darcyx.formats.limits import check_cells


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])


@functools.lru_cache(maxsize=2)  # the members of a sweep or a fit share their mesh
def mesh_outline(outline: Outline) -> Any:
    """Long cells are regular ones on an outline that is squeezed along them, and keeps its area."""
    if outline.elongation == 1:
        return _regular_triangles(outline)
    along, origin = (
        np.array([math.cos(outline.direction), math.sin(outline.direction)]),
        np.min(outline.corners, axis=0),
    )
    squeeze = (np.eye(2) + (1 / outline.elongation - 1) * np.outer(along, along)) * math.sqrt(outline.elongation)
    corners, wells = (
        tuple(tuple((point - origin) @ squeeze) for point in points) for points in (outline.corners, outline.wells)
    )
    mesh = _regular_triangles(replace(outline, corners=corners, wells=wells))
    mesh.points[:, :2] = mesh.points[:, :2] @ np.linalg.inv(squeeze) + origin
    # Sides must stay on their exact coordinates, by which users select them.
    slack = 1e-8 * np.ptp(outline.corners, axis=0).max()
    for corner in outline.corners:
        mesh.points[:, :2] = np.where(np.abs(mesh.points[:, :2] - corner) < slack, corner, mesh.points[:, :2])
    return mesh


def _regular_triangles(outline: Outline) -> Any:
    """Triangles graded towards the wells. Gmsh sees rounded, unit-free coordinates, so place and unit do not matter."""
    origin, extent = np.min(outline.corners, axis=0), float(np.ptp(outline.corners, axis=0).max())
    exact = (np.array(outline.corners + outline.wells) - origin) / extent
    corners, wells = np.split(exact.round(10), [len(outline.corners)])
    size, fine = (float(f"{length / extent:.8g}") for length in (outline.size, outline.size_at_wells))
    sides = np.roll(corners, -1, axis=0) - corners
    straddles = np.array(
        [
            _cross(side, corners - start) * _cross(side, corners + sides - start) < 0
            for start, side in zip(corners, sides, strict=True)
        ]
    )
    enclosed = abs(_cross(corners, sides).sum()) / 2
    if (straddles & straddles.T).any() or enclosed == 0:
        raise CaseError("the outline crosses itself or encloses nothing; list its corners in order", "mesh.outline")
    around_wells = len(wells) * 2 * math.pi * math.log(size / fine) / outline.growth**2
    check_cells((enclosed / size**2 + around_wells) / (math.sqrt(3) / 4), 1, "mesh.size")

    def well_inside(well: np.ndarray) -> bool:
        rays = corners - well
        along = np.clip(-(rays * sides).sum(axis=1) / (sides**2).sum(axis=1), 0, 1)
        winding = np.arctan2(_cross(rays, rays + sides), (rays * (rays + sides)).sum(axis=1)).sum()
        return bool(abs(winding) > math.pi and np.linalg.norm(rays + along[:, None] * sides, axis=1).min() > fine / 4)

    with gmsh_session() as gmsh:
        geo, fields = gmsh.model.geo, gmsh.model.mesh.field
        points = [geo.addPoint(x, y, 0) for x, y in corners]
        lines = [geo.addLine(a, b) for a, b in zip(points, [*points[1:], points[0]], strict=True)]
        surface = geo.addPlaneSurface([geo.addCurveLoop(lines)])
        marks = {geo.addPoint(*well, 0): well for well in np.unique(wells, axis=0)}
        geo.synchronize()
        if marks:
            gmsh.model.mesh.embed(0, [mark for mark, well in marks.items() if well_inside(well)], 2, surface)
            distance, graded = fields.add("Distance"), fields.add("MathEval")
            fields.setNumbers(distance, "PointsList", list(marks))
            fields.setString(graded, "F", f"{fine:.15f} + {outline.growth:.15f} * F{distance}")
            fields.setAsBackgroundMesh(graded)
        for option, setting in (("Max", size), ("FromPoints", 0), ("ExtendFromBoundary", 0)):
            gmsh.option.setNumber(f"Mesh.MeshSize{option}", setting)
        gmsh.model.mesh.generate(2)
        mesh = extract(gmsh)
    for rounded, point in zip((*corners, *wells), exact, strict=True):
        for axis in range(2):
            mesh.points[np.abs(mesh.points[:, axis] - rounded[axis]) < 1e-14, axis] = point[axis]
    mesh.points[:, :2] = mesh.points[:, :2] * extent + origin
    return mesh
