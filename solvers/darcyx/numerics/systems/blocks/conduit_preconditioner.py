"""The block preconditioner for a resolved conduit in a porous matrix."""

from collections.abc import Callable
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
from darcyx.numerics.linear.options import Options
from darcyx.numerics.linear.petsc_objects import PetscObjects
from darcyx.numerics.preconditioners import multigrid
from darcyx.numerics.systems.blocks.linear import LinearBlockSystem, assemble_blocks, diagonal_matrix, squared_entries

# By dimension, the trace of a cell's P2 mass matrix over the cell's volume.
_P2_MASS_TRACE = {2: 57 / 90, 3: 216 / 420}


class ConduitPreconditioner(PetscObjects):
    """Solves in turn for the conduit, the interface, the porous matrix, and the interface again.

    The conduit and the matrix each see the other as a resistance, which is made from the other's diagonal. So the
    method works whether or not the matrix is nearly impermeable, as a real one is.

    The unknowns on the interface differ in stiffness by many decades, in directions that follow its shape. They form
    only a surface, and are solved for exactly. So are the cells at sharp corners of the wall, which nearly lock the
    velocity.
    """

    def __init__(self, system: LinearBlockSystem, model: ConduitEquations, pc: PETSc.PC, options: Options) -> None:
        super().__init__()
        self._system, self._model, self._options = system, model, options
        self._dimension = d = system.model.domain.dimension
        v, p, h = (self(system.indices(block)) for block in range(3))
        momentum, darcy, self._gradient = self._submatrix(v, v), self._submatrix(h, h), self._submatrix(v, p)
        self._v, self._p, self._h = (
            [self(vector) for vector in m.createVecs()] for m in (momentum, self._submatrix(p, p), darcy)
        )
        momentum_diagonal, darcy_diagonal = (self(matrix.getDiagonal()).array_r for matrix in (momentum, darcy))

        squares = self(squared_entries(self._submatrix(h, v)))
        # The wall resists all components alike, which keeps point smoothers effective where it is curved.
        wall = np.repeat(
            _apply_operator(squares.multTranspose, 1 / darcy_diagonal, self._h[0], self._v[0])
            .reshape(-1, d)
            .sum(axis=1),
            d,
        )
        robin = _apply_operator(squares.mult, 1 / momentum_diagonal, self._v[0], self._h[0])
        self._velocity = self._multigrid_for("velocity_", 0, momentum, momentum_diagonal, wall)
        self._head = self._multigrid_for("head_", 2, darcy, darcy_diagonal, robin)
        self._set_up_pressure(momentum, momentum_diagonal + wall)

        near_corners, corners = self._corner_masks()
        touching = [near_corners | (wall > 1e-20 * wall.max(initial=0)), corners, robin > 1e-20 * robin.max(initial=0)]
        self._surface = np.flatnonzero(np.concatenate(touching) & ~system.decoupled)
        surface = self(PETSc.IS().createGeneral((system.first + self._surface).astype(PETSc.IntType), system.comm))
        everything = self(system.indices(0, 2))
        self._surface_rows, self._head_rows = self._submatrix(surface, everything), self._submatrix(h, everything)
        self._s = [self(self._surface_rows.createVecLeft()) for _ in range(2)]
        block, slack = self._submatrix(surface, surface), np.zeros(system.size)
        # Walls may fix so many velocities around a corner that its pressure is not determined.
        slack[system.blocks[1]] = 1e-14 * self(self._pressure.getOperators()[0].getDiagonal()).array_r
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
        pc.setType("python")
        pc.setPythonContext(SimpleNamespace(apply=self._apply))
        options.set({"ksp_pc_side": "left", "ksp_gmres_cgs_refinement_type": "refine_ifneeded"})

    def _submatrix(self, rows: PETSc.IS, columns: PETSc.IS) -> PETSc.Mat:
        return self(self._system.jacobian.createSubMatrix(rows, columns))

    def _corner_masks(self) -> tuple[np.ndarray, np.ndarray]:
        """Return masks of the velocities in the cells around sharp corners of the wall, and of the pressures at those
        corners.
        """
        model = self._model
        corners, (velocity, pressure) = _sharp_corners(model), (space.dofmap for space in model.spaces[:2])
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
        self(multigrid.auxiliary_space(pc, self._options, self._quadratic_to_linear(block, stiff), threshold=0.01))
        self._solve_coarse_levels_well(f"{name}mg_coarse_")
        if block == 0:  # makes up for the rotations that the aggregates lack
            self._options.set({f"{name}mg_coarse_pc_gamg_agg_nsmooths": 2})
        pc.setFromOptions()
        return pc

    def _solve_coarse_levels_well(self, prefix: str) -> None:
        """Make multigrid solve its linear levels well.

        They are cheap beside the quadratic level, and this keeps the iteration count constant.
        """
        self._options.set({f"{prefix}pc_mg_cycle_type": "w", f"{prefix}mg_levels_ksp_max_it": 2})

    def _set_up_pressure(self, momentum: PETSc.Mat, diagonal: np.ndarray) -> None:
        """Set up the two parts of the pressure's preconditioner: viscosity at short range, and the whole conduit's
        resistance at long range.
        """
        system, model, d = self._system, self._model, self._dimension
        mixed = ufl.MixedFunctionSpace(*model.spaces)
        (v, h, _), (w, r, _) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
        form = (ufl.dot(v, w) + h * r) * model.domain.dx(4, model.conduit)
        whole, pressures = self(assemble_blocks(model, form)), self(system.indices(1))
        masses, mass = self(whole.getDiagonal()).array_r, self(whole.createSubMatrix(pressures, pressures))
        mass.scale(system.solver.scale / (2 * model.viscosity))
        self._short_range = self._new_pc("mass_", mass)
        # On any mesh, a linear mass matrix over its diagonal has its eigenvalues between these (Wathen 1987).
        chebyshev = {"type": "chebyshev", "chebyshev_eigenvalues": f"0.5,{1 + d / 2}", "max_it": 3, "norm_type": "none"}
        self._options.set({"mass_pc_type": "ksp", "mass_ksp_pc_type": "jacobi"})
        self._options.set({f"mass_ksp_ksp_{name}": setting for name, setting in chebyshev.items()})
        self._short_range.setFromOptions()
        volumes, free = masses[system.blocks[0]] / _P2_MASS_TRACE[d], ~system.fixed[system.blocks[0]]

        # These are the speeds that a uniform unit force causes, which have Poiseuille's profile.
        ksp = self(PETSc.KSP().create(system.comm))
        ksp.setPC(self._velocity)
        ksp.setType("cg")
        ksp.setTolerances(rtol=0.01, max_it=20)
        speeds = _apply_operator(ksp.solve, volumes * free, *self._v).reshape(-1, d).mean(axis=1)
        self._v[0].array[:] = np.maximum(np.repeat(speeds, d) / volumes, 1 / diagonal) * free
        weighted = self(self._gradient.copy())
        weighted.diagonalScale(self._v[0])
        laplacian = self(self._gradient.transposeMatMult(weighted))
        is_fixed = self(laplacian.getDiagonal()).array_r == 0  # walls fix every velocity around such a node
        laplacian.axpy(1.0, self(diagonal_matrix(system.comm, is_fixed * self(mass.getDiagonal()).array_r)))
        self._pressure = self._new_pc("pressure_", laplacian)
        multigrid.algebraic_multigrid(self._pressure, self._options, 0.01)
        self._solve_coarse_levels_well("pressure_")
        self._pressure.setFromOptions()

    def _quadratic_to_linear(self, block: int, stiff: np.ndarray) -> multigrid.VertexWeights:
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
        return multigrid.VertexWeights(dropped.index_map, vertices, weights, summed_over_ranks(dropped) > 0, size)

    def _apply(self, _: PETSc.PC, residual: PETSc.Vec, update: PETSc.Vec) -> None:
        r, (v, p, h) = residual.array_r, self._system.blocks
        short_range = _apply_operator(self._short_range.apply, r[p], *self._p)
        self._pressure.apply(*self._p)
        self._p[1].array += short_range
        self._gradient.mult(self._p[1], self._v[0])
        update.array[v] = _apply_operator(self._velocity.apply, r[v] - self._v[0].array_r, *self._v)
        update.array[p], update.array[h] = self._p[1].array_r, 0
        np.copyto(update.array[p], r[p], where=self._system.decoupled[p])
        self._correct_interface(r, update)
        self._head_rows.mult(update, self._h[0])
        update.array[h] += _apply_operator(self._head.apply, r[h] - self._h[0].array_r, *self._h)
        self._correct_interface(r, update)

    def _correct_interface(self, residual: np.ndarray, update: PETSc.Vec) -> None:
        self._surface_rows.mult(update, self._s[0])
        update.array[self._surface] += _apply_operator(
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


def _apply_operator(
    operator: Callable[[PETSc.Vec, PETSc.Vec], None], x: np.ndarray, into: PETSc.Vec, out: PETSc.Vec
) -> np.ndarray:
    """Return the result of a PETSc operator on an array, using two vectors as work space."""
    into.array[:] = x
    operator(into, out)
    return np.array(out.array_r)
