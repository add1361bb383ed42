"""The gradient and the flux at the vertices of some cells, gathered on rank 0 for the estimates of errors."""

from dataclasses import dataclass

import numpy as np

from darcyx.assembly.kernels import PointKernel
from darcyx.domain.domain import Domain
from darcyx.formats.meshes.mesh_data import lagrange
from darcyx.models.outputs import FlowFields

_INWARD_SHIFT = 1e-6  # the vertices move this share of the way to the centre, so that data are read on their own side


@dataclass(frozen=True, eq=False)
class Sample:
    """The gradient and the flux of a solution or an adjoint, by cell, vertex and component."""

    gradient: np.ndarray
    flux: np.ndarray

    def change_from(self, other: "Sample", per: float) -> "Sample":
        """Return the difference from another sample, divided by `per`."""
        return Sample((self.gradient - other.gradient) / per, (self.flux - other.flux) / per)


@dataclass(frozen=True, eq=False)
class SampledCells:
    """Some cells with their solution. The attributes after that are those of `FlowFields`, with a value by cell."""

    shape: str
    vertices: np.ndarray  # the numbers of the points in the whole mesh
    corners: np.ndarray  # their coordinates in the mesh's own frame
    solution: Sample
    resistivity: np.ndarray
    thickness: np.ndarray  # this one by cell and vertex
    diffusivity: np.ndarray
    leakance: np.ndarray
    degree: int
    is_conservative: bool


class FieldSampler:
    """Evaluates a model's `FlowFields` in some owned cells. All ranks must call its methods; the others get no rows."""

    def __init__(self, domain: Domain, fields: FlowFields, cells: np.ndarray) -> None:
        self._domain, self._fields, self._cells = domain, fields, cells
        corners = lagrange(domain.cell_name, 1).points
        properties = [fields.resistivity, fields.thickness, fields.diffusivity, fields.leakance]
        points = corners + _INWARD_SHIFT * (domain.centre - corners)
        self._kernel = PointKernel(domain, [fields.gradient, fields.flux, *properties], points)

    def gathered(self, mine: np.ndarray) -> np.ndarray:
        """Return the rows of all ranks on rank 0."""
        comm = self._domain.comm
        return mine if comm.size == 1 else np.concatenate(comm.gather(mine) or [mine[:0]])

    def _values(self) -> list[np.ndarray]:
        # A law that is singular at rest has no value there, and no error either.
        values = self.gathered(np.nan_to_num(self._kernel(self._cells), copy=False, posinf=0, neginf=0))
        return [values[..., columns] for columns in self._kernel.columns]

    def sample(self) -> Sample:
        """Return the gradient and the flux that the model's unknowns have now."""
        return Sample(*self._values()[:2])

    def sampled_cells(self) -> SampledCells:
        """Return the cells with the solution that the model's unknowns have now."""
        domain, nodes = self._domain, self._domain.cell_nodes[self._cells]
        gradient, flux, *properties = self._values()
        resistivity, _, diffusivity, leakance = (values.mean(axis=1) for values in properties)
        size, is_tensor = gradient.shape[2], resistivity.shape[1] > 1
        return SampledCells(
            domain.cell_name,
            self.gathered(np.asarray(domain.mesh.geometry.input_global_indices)[nodes]),
            self.gathered(domain.mesh.geometry.x[nodes, : domain.dimension]),
            Sample(gradient, flux),
            resistivity.reshape(-1, size, size) if is_tensor else resistivity[..., None] * np.eye(size),
            properties[1][..., 0],
            np.abs(diffusivity[:, 0]),
            leakance[:, 0],
            self._fields.degree,
            self._fields.is_conservative,
        )
