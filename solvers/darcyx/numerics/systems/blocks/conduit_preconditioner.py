"""The block preconditioner for a resolved conduit in a porous matrix."""

from types import SimpleNamespace

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from darcyx.assembly.cells import summed_over_ranks
from darcyx.assembly.integrals import Load
from darcyx.models.protocol.blocks import ConduitEquations
from darcyx.numerics.errors import UnsuitablePreconditioner
from darcyx.numerics.linear.options import Options
from darcyx.numerics.linear.petsc_objects import PetscObjects, apply_to_array
from darcyx.numerics.preconditioners.aggregation import GAUSS_SEIDEL
from darcyx.numerics.preconditioners.auxiliary_space import VertexWeights, auxiliary_space
from darcyx.numerics.preconditioners.stacks import stack_labels, within_groups
from darcyx.numerics.systems.blocks.base import BlockSystem
from darcyx.numerics.systems.blocks.conduit_head import ConduitHeadPreconditioner
from darcyx.numerics.systems.blocks.linear import diagonal_matrix, squared_entries


class ConduitPreconditioner(PetscObjects):
    """Solves in turn for the conduit, the interface, the porous matrix, and the interface again.

    The conduit and the matrix each see the other as a resistance, which is made from the other's diagonal. So the
    method works whether or not the matrix is nearly impermeable, as a real one is.

    The unknowns on the interface differ in stiffness by many decades, in directions that follow its shape. They form
    only a surface, and are solved for exactly. So are the cells at sharp corners of the wall, which nearly lock the
    velocity, and in a mesh of flat cells all that lie on the conduit's outer boundary.

    It works in physical units, whatever the system's `weights` are. If the Jacobian has a convective term, `momentum`
    must be its block of the velocity without that term.
    """

    def __init__(
        self,
        system: BlockSystem,
        model: ConduitEquations,
        pc: PETSc.PC,
        options: Options,
        momentum: PETSc.Mat | None = None,
    ) -> None:
        super().__init__()
        self._system, self._model, self._options, self._weights = system, model, options, system.weights
        system.scale_jacobian(1 / system.weights)
        try:
            self._set_up(momentum)
        except UnsuitablePreconditioner:
            self.destroy()
            raise
        finally:
            system.scale_jacobian(system.weights)
        pc.setType("python")
        pc.setPythonContext(SimpleNamespace(apply=self._apply))
        options.set({"ksp_pc_side": "right", "ksp_gmres_cgs_refinement_type": "refine_ifneeded"})

    def _set_up(self, momentum: PETSc.Mat | None) -> None:
        system, model, options = self._system, self._model, self._options
        d = system.model.domain.dimension
        v, p, h = (self(system.indices(block)) for block in range(3))
        darcy, self._gradient = self._submatrix(h, h), self._submatrix(v, p)
        # By Korn's inequality the coupling of the components can be left out, which makes a sweep much cheaper.
        momentum = self(within_groups(momentum or self._submatrix(v, v), np.arange(v.local_size)[:, None] % d))
        domain, identities = model.domain, np.tile(np.eye(d), (model.domain.cells.size, 1, 1))
        self._stacks = {
            0: stack_labels(domain, model.spaces[0].mesh, identities),
            2: stack_labels(domain, model.spaces[2].mesh, model.resistivities()),
        }
        self._v, self._h = ([self(vector) for vector in matrix.createVecs()] for matrix in (momentum, darcy))
        self._p = self(self._gradient.createVecRight())
        momentum_diagonal, darcy_diagonal = (self(matrix.getDiagonal()).array_r for matrix in (momentum, darcy))

        squares = self(squared_entries(self._submatrix(h, v)))
        # The wall resists all components alike, which keeps point smoothers effective where it is curved.
        wall = np.repeat(
            apply_to_array(squares.multTranspose, 1 / darcy_diagonal, self._h[0], self._v[0])
            .reshape(-1, d)
            .sum(axis=1),
            d,
        )
        robin = apply_to_array(squares.mult, 1 / momentum_diagonal, self._v[0], self._h[0])
        self._velocity = self._multigrid_for("velocity_", 0, momentum, momentum_diagonal, wall)
        self._head = self._multigrid_for("head_", 2, darcy, darcy_diagonal, robin)
        self._conduit_head = self(
            ConduitHeadPreconditioner(
                system, model, self._new_pc, options, self._gradient, self._velocity, momentum_diagonal + wall
            )
        )

        near_corners, corners = self._corner_masks()
        touching = [near_corners | (wall > 1e-20 * wall.max(initial=0)), corners, robin > 1e-20 * robin.max(initial=0)]
        self._surface = np.flatnonzero(np.concatenate(touching) & ~system.decoupled)
        surface = self(PETSc.IS().createGeneral((system.first + self._surface).astype(PETSc.IntType), system.comm))
        everything = self(system.indices(0, 2))
        self._surface_rows, self._head_rows = self._submatrix(surface, everything), self._submatrix(h, everything)
        self._s = [self(self._surface_rows.createVecLeft()) for _ in range(2)]
        block, slack = self._submatrix(surface, surface), np.zeros(system.size)
        # Walls may fix so many velocities around a corner that its pressure is not determined.
        slack[system.blocks[1]] = 1e-14 * self._conduit_head.conductances
        block.axpy(1.0, self(diagonal_matrix(system.comm, slack[self._surface])), PETSc.Mat.Structure.SUBSET)
        self._interface = self._new_pc("interface_", block)
        options.set(
            {
                "interface_pc_type": "lu",
                "interface_pc_factor_mat_solver_type": "mumps",
                "interface_mat_mumps_icntl_14": 1000,
            }
        )
        self._interface.setFromOptions()

    def _submatrix(self, rows: PETSc.IS, columns: PETSc.IS) -> PETSc.Mat:
        return self(self._system.jacobian.createSubMatrix(rows, columns))

    def _corner_masks(self) -> tuple[np.ndarray, np.ndarray]:
        """Return masks of the velocities in the cells around sharp corners of the wall, and of the pressures at those
        corners. Among flat cells, every node on the conduit's outer boundary counts as a corner.
        """
        model = self._model
        corners, (velocity, pressure) = _sharp_corners(model), (space.dofmap for space in model.spaces[:2])
        if self._stacks[0] is not None:
            outer = model.domain.outer_facets
            corners |= model.domain.on_facets(model.spaces[1], outer[np.isin(outer[:, 0], model.conduit)])
        near = dolfinx.la.vector(velocity.index_map, velocity.bs)
        near.array.reshape(-1, velocity.bs)[velocity.list[corners[pressure.list].any(axis=1)]] = 1
        return summed_over_ranks(near)[: model.unknowns[0].owned] > 0, corners[: model.unknowns[1].owned]

    def _new_pc(self, name: str, matrix: PETSc.Mat) -> PETSc.PC:
        pc = self(PETSc.PC().create(self._system.comm))
        pc.setOptionsPrefix(self._options.prefix + name)
        pc.setOperators(matrix)
        return pc

    def _multigrid_for(
        self, name: str, block: int, matrix: PETSc.Mat, diagonal: np.ndarray, resistance: np.ndarray
    ) -> PETSc.PC:
        """Return the multigrid preconditioner of the velocity or of the matrix's head, with a resistance added to its
        diagonal.
        """
        system = self._system
        matrix.axpy(1.0, self(diagonal_matrix(system.comm, resistance)), PETSc.Mat.Structure.SUBSET)
        pc = self._new_pc(name, matrix)
        stiff = system.decoupled[system.blocks[block]] | (resistance > 10 * diagonal)
        self(auxiliary_space(pc, self._options, self._quadratic_to_linear(block, stiff), GAUSS_SEIDEL))
        pc.setFromOptions()
        return pc

    def _quadratic_to_linear(self, block: int, stiff: np.ndarray) -> VertexWeights:
        """Return the interpolation of a quadratic unknown from the vertices, without the vertices beside `stiff`
        entries.
        """
        space, domain = self._system.model.spaces[block], self._system.model.domain
        size, topology = space.dofmap.bs, space.mesh.topology
        corners = basix.topology(domain.cell_type)
        ends = np.array([*(vertex * 2 for vertex in corners[0]), *corners[1]])
        vertices = np.zeros((domain.local_size(space) // size, 2), dtype=np.int32)
        vertices[space.dofmap.list] = topology.connectivity(domain.dimension, 0).array.reshape(
            -1, domain.dimension + 1
        )[:, ends]
        stiff = stiff[::size]
        vertices = vertices[: stiff.size]
        at_vertex = vertices[:, 0] == vertices[:, 1]
        dropped = dolfinx.la.vector(topology.index_map(0))
        dropped.array[vertices[stiff]] = 1
        weights = np.where(at_vertex[:, None], [1.0, 0.0], 0.5)
        return VertexWeights(
            dropped.index_map, vertices, weights, summed_over_ranks(dropped) > 0, self._stacks[block], size
        )

    def _apply(self, _: PETSc.PC, residual: PETSc.Vec, update: PETSc.Vec) -> None:
        r, (v, p, h) = residual.array_r / self._weights, self._system.blocks
        self._p.array[:] = self._conduit_head.solve(r[p])
        self._gradient.mult(self._p, self._v[0])
        update.array[v] = apply_to_array(self._velocity.apply, r[v] - self._v[0].array_r, *self._v)
        update.array[p], update.array[h] = self._p.array_r, 0
        np.copyto(update.array[p], r[p], where=self._system.decoupled[p])
        self._correct_interface(r, update)
        self._head_rows.mult(update, self._h[0])
        update.array[h] += apply_to_array(self._head.apply, r[h] - self._h[0].array_r, *self._h)
        self._correct_interface(r, update)
        update.array[:] /= self._weights

    def _correct_interface(self, residual: np.ndarray, update: PETSc.Vec) -> None:
        self._surface_rows.mult(update, self._s[0])
        update.array[self._surface] += apply_to_array(
            self._interface.apply, residual[self._surface] - self._s[0].array_r, *self._s
        )


def _sharp_corners(model: ConduitEquations) -> np.ndarray:
    """Return a mask of the nodes of the conduit's head at which its wall turns by more than about 50°."""
    domain, heads = model.domain, model.spaces[1]
    test, ds = ufl.TestFunction(heads), domain.ds(1, model.wetted)
    sums = [fem.Function(heads).x for _ in range(1 + domain.dimension)]
    for weight, into in zip([1, *ufl.FacetNormal(domain.mesh)], sums, strict=True):
        Load(domain, weight * test * ds).add_to(into.array)
    areas, *normals = map(summed_over_ranks, sums)
    return np.asarray(np.linalg.norm(normals, axis=0) < 0.9 * areas)
