"""The reading of an axisymmetric mesh, and the checks that the rest of its case is axisymmetric too."""

import itertools

from darcyx.case import schema, units
from darcyx.case.problem import Materials, RadialMesh, Well
from darcyx.case.readers.mesh import read_layers
from darcyx.case.readers.values import ValueReader
from darcyx.case.values import Value
from darcyx.formats.errors import CaseError
from darcyx.formats.grid import Grid

_LINE_SINK_RADIUS = 1e-6  # the radius of a well that gives none, as a fraction of the mesh's radius
_CELLS_IN_A_LAYER = 4  # by default


def read_radial(section: schema.Mesh, values: ValueReader, wells: list[Well], thickness: float | None) -> RadialMesh:
    """Return the description of the axisymmetric mesh around the case's only well."""
    if len(wells) != 1 or len(wells[0].at or ()) != 2:
        raise CaseError("needs exactly one [[well]], with `at = [x, y]`; that is its axis", "mesh.radius")
    (well,) = wells
    outer = values.number(section.radius, "mesh.radius", "m", units.Scale(values.length))
    inner = well.effective_radius or _LINE_SINK_RADIUS * outer
    if not outer > inner > 0:
        raise CaseError(f"must exceed the radius of the wellbore, {inner:g} m with its skin", "mesh.radius")
    surfaces, counts = (0.0, thickness or 1.0), (1,)
    if layers := read_layers(section, values):
        if section.thickness is not None:
            raise CaseError("give `thickness` or `surfaces`, not both", "mesh")
        surfaces = tuple(value.number for value in layers.surfaces)  # type: ignore[assignment]
        if None in surfaces or not all(low < high for low, high in itertools.pairwise(surfaces)):
            raise CaseError("beside `radius`, must be numbers that increase", "mesh.surfaces")
        given = "layers" in section.model_fields_set
        counts = layers.counts if given else (_CELLS_IN_A_LAYER,) * len(layers.counts)  # type: ignore[assignment]
    screen = (surfaces[0], surfaces[-1])
    if well.top and well.bottom:
        screen = min(well.bottom[-1], well.top[-1]), max(well.bottom[-1], well.top[-1])
        if not layers or len(well.top + well.bottom) > 2 or not surfaces[0] <= screen[0] < screen[1] <= surfaces[-1]:
            raise CaseError("its `top` and `bottom` must be two elevations within `mesh.surfaces`", well.key)
    size = values.positive(section.size, "mesh.size", "m") or outer / 20
    first = values.positive(section.size_at_wells, "mesh.size_at_wells", "m") or section.growth * inner
    return RadialMesh(well.at or (), inner, outer, first, section.growth, size, surfaces, counts, screen, not layers)


def axisymmetric_materials(shape: RadialMesh, materials: Materials, values: ValueReader) -> Materials:
    """Return the materials with their tensors in radial and vertical components.

    Data that are probably not axisymmetric give a warning.
    """
    for value in values.read:
        if isinstance(value.content, Grid) or (value.is_formula and value.variables & {"x", "y"} == {"y"}):
            values.files.account(value.key, None).warnings.append(
                f"{value.key} is read along x from the well alone, and is taken to be the same in all directions"
            )
    return {
        name: [(region, _radial_and_vertical(shape, value)) for region, value in pieces]
        for name, pieces in materials.items()
    }


def _radial_and_vertical(shape: RadialMesh, value: Value) -> Value:
    """Return a value with its components in the radial and the vertical direction."""
    if not isinstance(value.content, tuple) or (value.shape == (2,) and not shape.is_plan):
        return value
    x, y, *vertical = value.content
    if len(value.shape) > 1 or x.number is None or x.number != y.number:
        raise CaseError(
            "must be the same in all horizontal directions beside `mesh.radius`: one value, or with `mesh.surfaces`"
            " a radial and a vertical one",
            value.key,
        )
    return x if shape.is_plan else Value(value.key, (x, *vertical))
