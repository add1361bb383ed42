"""A cube of tetrahedra as an XDMF file, with a conductivity for each cell."""

import meshio
import numpy as np

from darcyx.case.problem import Box
from darcyx.domain import box


def case(folder, side):
    shape = Box(lower=(0, 0, 0), upper=(1, 1, 1), cells=(side,) * 3, simplices=True, diagonal="right")
    points, cells = box.points(shape), box.cells(shape)
    conductivity = np.exp(3 * np.sin(points[cells].mean(axis=1) * (9, 11, 7)).prod(axis=1))
    mesh = meshio.Mesh(points, [("tetra", cells)], cell_data={"K": [conductivity]})
    mesh.write(folder / "cube.xdmf", compression=None)
    return {
        "model": "darcy",
        "mesh": {"file": str(folder / "cube.xdmf")},
        "material": {"conductivity": {"field": "K"}},
        "boundary": {"xmin": {"head": 1}, "xmax": {"head": 0}},
        "output": {"format": "vtkhdf", "report": False},
    }
