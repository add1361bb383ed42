"""The reading of the [mesh] section."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from darcyx.case import formulas, schema, units
from darcyx.case.physics import POSITIVE
from darcyx.case.problem import Box, Layers, Materials, MeshFile, Outline, OwnMesh, Point, Well
from darcyx.case.readers.maps import read_polygons
from darcyx.case.readers.values import ValueReader
from darcyx.case.values import CellData, OwnFunction, Value
from darcyx.formats.eclipse.deck import SUFFIXES as DECK_SUFFIXES
from darcyx.formats.errors import CaseError, blame
from darcyx.formats.grid import Grid
from darcyx.formats.maps import polygons
from darcyx.formats.maps.coordinates import CoordinateSystem, coordinate_system
from darcyx.formats.text import find_file

_LAYER_KEYS = {"surfaces", "layers"}
_KEYS_BY_MESH_KIND = {
    "box": {"cells", "cell", "diagonal"} | _LAYER_KEYS,
    "edges": {"cell", "diagonal"} | _LAYER_KEYS,
    "file": {"size", "cell"} | _LAYER_KEYS,
    "outline": {"size", "size_at_wells", "growth"} | _LAYER_KEYS,
    "radius": {"size", "size_at_wells", "growth"} | _LAYER_KEYS,
    "dolfinx": {"cell_tags", "facet_tags"},
}
_MILD_ANISOTROPY = 10  # equilateral triangles serve up to this ratio of conductivities


def prepare_reader(section: schema.Mesh, values: ValueReader) -> None:
    """Tell the reader of values the mesh's unit, box and file, which it needs to place gridded data."""
    given = section.model_fields_set
    kinds = given & set(_KEYS_BY_MESH_KIND)
    if len(kinds) != 1:
        raise CaseError("needs exactly one of `box`, `edges`, `file`, `outline` and `radius`", "mesh")
    kind = kinds.pop()
    for key in given & set().union(*_KEYS_BY_MESH_KIND.values()) - _KEYS_BY_MESH_KIND[kind]:
        raise CaseError(f"has no meaning beside `{kind}`", f"mesh.{key}")
    with blame("mesh.unit"):
        values.length = units.factor(section.unit, "m")
    values.unit_is_given = bool(given & {"unit", "crs"})
    if section.crs is not None:
        values.files.maps.target = system = _read_crs(section.crs)
        values.length = values.length if given & {"unit", "dolfinx"} else system.length or 1.0
    if kind in ("box", "edges"):
        box = _read_box(section, values)
        values.box, values.box_cells = np.array([box.lower, box.upper]), box.cells
    if kind == "file":
        with blame("mesh.file"):
            values.mesh_file = find_file(str(section.file), values.folder)


def read_mesh(section: schema.Mesh, values: ValueReader, wells: list[Well]) -> Box | MeshFile | Outline | OwnMesh:
    """Return the description of a box, a mesh file, an outline or a user's own DOLFINx mesh."""
    size = values.positive(section.size, "mesh.size", "m")
    if section.dolfinx is not None:
        if values.length != 1:
            raise CaseError("a DOLFINx mesh must be in metres; scale its geometry", "mesh.unit")
        return OwnMesh(section.dolfinx, section.cell_tags, section.facet_tags)
    if path := values.mesh_file:
        if size and path.suffix.lower() != ".geo":
            raise CaseError("applies to an outline or a .geo file only", "mesh.size")
        if section.cell and (path.suffix.lower() not in DECK_SUFFIXES or not section.cell.endswith("hedron")):
            raise CaseError("beside `file`, only a deck takes it: hexahedron or tetrahedron", "mesh.cell")
        length = values.length if "unit" in section.model_fields_set or values.length != 1 else None
        return MeshFile(path, length, size, section.cell == "tetrahedron")
    if section.outline is None:
        return _read_box(section, values)
    from_file = isinstance(section.outline, Mapping)
    with blame("mesh.outline"):
        shapes: list[polygons.Polygon] = (
            _outline_of_file(section, values) if from_file else [(_read_points(section.outline, "outline", values),)]
        )
        parts = polygons.checked_polygons(shapes)
    size = size or float(np.ptp([corner for part in parts for corner in part[0]], axis=0).max()) / 20
    fine = values.positive(section.size_at_wells, "mesh.size_at_wells", "m") or size / 100
    places = [well.at or well.top or () for well in wells if well.at or section.surfaces]
    return Outline(parts, size, min(fine, size), section.growth, tuple(at[:2] for at in places), graded=from_file)


def _read_points(rows: Any, name: str, values: ValueReader) -> tuple[Point, ...]:
    if not isinstance(rows, list) or not all(isinstance(row, list) for row in rows):
        raise CaseError("must be a list of corners, such as [[0, 0], [10, 0], [0, 5]]", f"mesh.{name}")
    return tuple(tuple(values.number(x, f"mesh.{name}", "m", units.Scale(values.length)) for x in row) for row in rows)


def _outline_of_file(section: schema.Mesh, values: ValueReader) -> list[polygons.Polygon]:
    """Return the polygons of an outline from a map. Without `crs`, take the map's unit as that of the mesh."""
    found, length = read_polygons(values, section.outline, "mesh.outline")
    if section.crs is not None:
        return found
    if values.unit_is_given and not math.isclose(length, values.length, rel_tol=1e-5):
        name = Path(str(next(item for key, item in section.outline.items() if key.strip().lower() == "file"))).name
        raise CaseError(f"{name} has a unit of {length:g} m, but mesh.unit says {section.unit}")
    values.length = length  # rasters that name no unit are on the same map
    return found


def _read_crs(raw: str | int) -> CoordinateSystem:
    """Return the projected coordinate system that `mesh.crs` names."""
    with blame("mesh.crs"):
        system = coordinate_system(f"EPSG:{raw}" if str(raw).strip().isdigit() else str(raw).strip())
        if system is None or not system.plan:
            raise CaseError(f"'{str(raw)[:60]}' is no known coordinate system; write it like \"EPSG:25832\"")
        if system.is_geographic or system.is_web_mercator:
            raise CaseError(f"{system.name} does not keep lengths; name a projected system, such as a UTM zone")
    return system


def _read_box(section: schema.Mesh, values: ValueReader) -> Box:
    """Return the box that `box` and `cells`, or `edges`, describe."""
    edges = None
    if section.edges is not None:
        edges = _read_points(section.edges, "edges", values)
        if len(edges) not in (2, 3) or not all(len(along) > 1 and (np.diff(along) > 0).all() for along in edges):
            raise CaseError("must be two or three lists, one for each axis, of edges that increase", "mesh.edges")
        corners = tuple(tuple(along[end] for along in edges) for end in (0, -1))
        cells = [len(along) - 1 for along in edges]
    else:
        corners, cells = _read_points(section.box, "box", values), section.cells or []
    if len(corners) != 2 or {len(corner) for corner in corners} not in ({2}, {3}):
        raise CaseError("must be two corners, such as [[0, 0], [10, 5]]", "mesh.box")
    lower, upper = corners
    if not all(low < high and math.isfinite(high - low) for low, high in zip(lower, upper, strict=True)):
        raise CaseError("the second corner must lie above the first on every axis", "mesh.box")
    if len(cells) != len(lower):
        raise CaseError(f"must give {len(lower)} counts, one for each axis of the box", "mesh.cells")
    shapes = ("triangle", "quadrilateral") if len(lower) == 2 else ("tetrahedron", "hexahedron")
    in_plan = {"tetrahedron": "triangle", "hexahedron": "quadrilateral"} if section.surfaces and len(lower) == 2 else {}
    cell = in_plan.get(section.cell or "", section.cell or shapes[0])
    if cell not in shapes:
        raise CaseError(f"a {len(lower)}D box takes {' or '.join(shapes)}", "mesh.cell")
    if section.diagonal != "right" and cell != "triangle":
        raise CaseError("applies to triangles only", "mesh.diagonal")
    return Box(lower, upper, tuple(cells), cell == shapes[0], section.diagonal, edges)


def read_thickness(section: schema.Mesh, values: ValueReader) -> tuple[float | None, Value | None]:
    """Return the thickness as a number if it is uniform, or else as a value that varies in space; the other is None."""
    if section.thickness is None:
        return None, None
    value = values.scalar(section.thickness, "mesh.thickness", "m")
    value.check(POSITIVE)
    if "t" in value.variables:
        raise CaseError("cannot vary in time", value.key)
    return value.number, value if value.number is None else None


def read_layers(section: schema.Mesh, values: ValueReader) -> Layers | None:
    """Return the surfaces and the counts of cell layers of a layered mesh, or None if the mesh is not layered."""
    if section.surfaces is None:
        if "layers" in section.model_fields_set:
            raise CaseError("needs `surfaces` beside it", "mesh.layers")
        return None
    if len(section.surfaces) < 2:
        raise CaseError("needs at least a bottom and a top", "mesh.surfaces")
    between = len(section.surfaces) - 1
    counts = section.layers if isinstance(section.layers, list) else [section.layers] * between
    if len(counts) != between:
        raise CaseError(f"must be one count, or {between}: one for each two surfaces", "mesh.layers")
    surfaces = [_read_surface(raw, f"mesh.surfaces[{i}]", values) for i, raw in enumerate(section.surfaces)]
    return Layers(tuple(surfaces), tuple(counts))


def _read_surface(raw: Any, key: str, values: ValueReader) -> Value:
    """Return one surface of a layered mesh, as an elevation in x and y."""
    value = values.scalar(raw, key, "m")
    names_unit = isinstance(value.content, Grid) and value.content.names_unit
    if isinstance(raw, Mapping) and values.length != 1 and not (names_unit or "unit" in map(str.lower, raw)):
        raise CaseError("needs its `unit`, since that of the map is not the metre", key)
    if value.number is not None and not isinstance(raw, Mapping):
        return Value(key, formulas.number(values.number(raw, key, "m", units.Scale(values.length))))
    if (
        isinstance(value.content, CellData | OwnFunction)
        or "t" in value.variables
        or (value.is_formula and "z" in value.variables)
    ):
        raise CaseError("must be a number, a formula in x and y, a raster or a table of points", key)
    return value


def aligned_with_anisotropy(outline: Outline, materials: Materials) -> Outline:
    """Return the outline with cells elongated along the most conductive axis of a uniform, strongly anisotropic medium.

    Such cells are equilateral in the coordinates in which the medium is isotropic.

    Their shape changes in coarse steps, so that the nearby values of a fit or a sweep share one mesh.
    """
    name, pieces = next(iter(materials.items()))
    entries = np.array([leaf.number for leaf in pieces[0][1].leaves()], dtype=float)  # NaN where it varies
    shape = pieces[0][1].shape
    if len(pieces) > 1 or not shape or len(set(shape)) > 1:
        return outline
    in_plan = (np.reshape(entries, shape) if len(shape) == 2 else np.diag(entries))[:2, :2]
    if np.isnan(in_plan).any():
        return outline
    values, axes = np.linalg.eigh(in_plan)
    if not 0 < _MILD_ANISOTROPY * values[0] < values[1]:
        return outline
    elongation = 2 ** round(math.log2(values[1] / values[0]) / 2)
    x, y = axes[:, 0 if name in ("drag", "resistance") else 1]
    turn = math.pi / (8 * elongation)
    return replace(outline, elongation=elongation, direction=round(math.atan2(y, x) / turn) % (8 * elongation) * turn)
