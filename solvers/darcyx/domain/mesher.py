"""Meshing with Gmsh, which is imported only here and only when needed."""

import functools
import math
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from darcyx.case.errors import CaseError
from darcyx.case.limits import check_cells
from darcyx.case.problem import Outline
from darcyx.case.text import read_text


@contextmanager
def gmsh_session() -> Iterator[Any]:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise OSError(
            f"Gmsh does not load ({error}). On Debian or Ubuntu: apt-get install libglu1-mesa libgl1 libxcursor1"
            " libxft2 libxinerama1 libgomp1"
        ) from None
    ours = not gmsh.isInitialized()
    if ours:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("darcyx")
    try:
        yield gmsh
    except CaseError:
        raise
    except Exception as error:  # Gmsh raises plain Exceptions
        raise CaseError(f"Gmsh: {error}") from None
    finally:
        gmsh.finalize() if ours else gmsh.model.remove()


def _extract(gmsh: Any) -> Any:
    """The current model's mesh and physical groups, as a meshio mesh."""
    import meshio
    from meshio.gmsh.common import _gmsh_to_meshio_order

    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)
    blocks, entities = [], []
    for dimension, entity in gmsh.model.getEntities():
        for kind, elements, nodes in zip(*gmsh.model.mesh.getElements(dimension, entity), strict=True):
            name = meshio.gmsh.gmsh_to_meshio_type[kind]
            cells = np.searchsorted(tags[order], nodes).reshape(len(elements), -1)
            blocks.append((name, _gmsh_to_meshio_order(name, cells)))
            entities.append((dimension, entity))
    sets: dict[str, list[np.ndarray]] = {}
    for dimension, group in gmsh.model.getPhysicalGroups():
        members = sets.setdefault(
            gmsh.model.getPhysicalName(dimension, group) or str(group), [np.arange(0)] * len(blocks)
        )
        for entity in gmsh.model.getEntitiesForPhysicalGroup(dimension, group):
            for i in (i for i, owner in enumerate(entities) if owner == (dimension, entity)):
                members[i] = np.arange(len(blocks[i][1]))
    return meshio.Mesh(coordinates.reshape(-1, 3)[order], blocks, cell_sets=sets)


def read_msh(path: Path) -> Any:
    with gmsh_session() as gmsh:
        gmsh.merge(str(path))
        return _extract(gmsh)


def mesh_script(path: Path, size: float | None) -> Any:
    text = read_text(path)
    if re.search(r"\b(NonBlockingSystemCall|SystemCall|System|OnelabRun)\b", re.sub(r"//.*", "", text)):
        raise CaseError(f"{path.name} starts other programs; mesh it with Gmsh yourself and give the .msh file")
    with gmsh_session() as gmsh, tempfile.TemporaryDirectory() as scratch:
        if path.read_bytes().replace(b"\r\n", b"\n") != text.encode():  # Gmsh reads plain UTF-8 only
            path = Path(scratch) / path.name
            path.write_text(text + "\n", encoding="utf-8")
        gmsh.merge(str(path))
        dimension = gmsh.model.getDimension()
        if size and dimension > 0:
            extent = np.sort(np.diff(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0)[0])[-dimension:]
            check_cells(np.prod(extent / size), 1, "mesh.size")
            gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(max(dimension, 2))
        # As when Gmsh saves: if any cells are in a group, those in none are not part of the mesh.
        if gmsh.model.getPhysicalGroups(dimension):
            spare = [
                entity
                for entity in gmsh.model.getEntities(dimension)
                if not len(gmsh.model.getPhysicalGroupsForEntity(*entity))
            ]
            for entity in spare:
                gmsh.model.mesh.removeElements(*entity)
        return _extract(gmsh)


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
        mesh = _extract(gmsh)
    for rounded, point in zip((*corners, *wells), exact, strict=True):
        for axis in range(2):
            mesh.points[np.abs(mesh.points[:, axis] - rounded[axis]) < 1e-14, axis] = point[axis]
    mesh.points[:, :2] = mesh.points[:, :2] * extent + origin
    return mesh
