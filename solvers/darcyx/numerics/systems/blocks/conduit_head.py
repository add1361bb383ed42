"""The approximate Schur complement for the head in a resolved conduit."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from darcyx.models.protocol.blocks import ConduitEquations
from darcyx.numerics.linear.options import Options
from darcyx.numerics.linear.petsc_objects import PetscObjects, apply_to_array
from darcyx.numerics.preconditioners import multigrid
from darcyx.numerics.systems.blocks.base import BlockSystem
from darcyx.numerics.systems.blocks.linear import assemble_blocks, diagonal_matrix

# By dimension, the trace of a cell's P2 mass matrix over the cell's volume.
_P2_MASS_TRACE = {2: 57 / 90, 3: 216 / 420}
_DIAGONAL_SHIFT = 1e-14  # this share of its diagonal keeps the long-range matrix regular in a conduit with no outlet


class ConduitHeadPreconditioner(PetscObjects):
    """Adds two responses of the head: that of the viscosity at short range, and that of the walls' drag at long range.

    At long range the conduit is like a porous medium, whose conductivity is the speed under a uniform unit force.
    `gradient` is the Jacobian's block that turns heads into forces. `velocity` solves with the block of the velocity,
    and `diagonal` is that block's diagonal.
    """

    def __init__(
        self,
        system: BlockSystem,
        model: ConduitEquations,
        new_pc: Callable[[str, PETSc.Mat], PETSc.PC],
        options: Options,
        gradient: PETSc.Mat,
        velocity: PETSc.PC,
        diagonal: np.ndarray,
    ) -> None:
        super().__init__()
        self._system, self._model, d = system, model, model.domain.dimension
        self._heads, self._p, self._v = self(system.indices(1)), *map(self, gradient.createVecs())
        self._found = self(self._p.duplicate())
        mixed = ufl.MixedFunctionSpace(*model.spaces)
        (v, self._trial, _), (w, self._test, _) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
        masses = assemble_blocks(model, (ufl.dot(v, w) + self._trial * self._test) * model.domain.dx(4, model.conduit))
        ones, sums = masses.createVecs()
        forces = apply_to_array(masses.mult, 1.0, ones, sums)[system.blocks[0]]
        masses.getDiagonal(sums)
        volumes = sums.array_r[system.blocks[0]] / _P2_MASS_TRACE[d]
        mass = self(masses.createSubMatrix(self._heads, self._heads))
        PetscObjects([masses, ones, sums]).destroy()

        mass.scale(system.solver.scale / (2 * model.viscosity))
        self._short_range = new_pc("mass_", mass)
        # On any mesh, a linear mass matrix over its diagonal has its eigenvalues between these (Wathen 1987).
        chebyshev = {"type": "chebyshev", "chebyshev_eigenvalues": f"0.5,{1 + d / 2}", "max_it": 3, "norm_type": "none"}
        options.set({"mass_pc_type": "ksp", "mass_ksp_pc_type": "jacobi"})
        options.set({f"mass_ksp_ksp_{name}": setting for name, setting in chebyshev.items()})
        self._short_range.setFromOptions()

        is_free = ~system.fixed[system.blocks[0]]
        speeds = np.maximum(self._speeds(velocity, forces * is_free), volumes / diagonal)
        laplacian = self._laplacian(speeds)
        # A uniform head exerts a force only where water can leave, as it can through an open end.
        at_outlets = apply_to_array(gradient.mult, 1.0, self._p, self._v) * is_free * speeds / volumes
        outflows = np.abs(apply_to_array(gradient.multTranspose, at_outlets, self._v, self._p))
        shifts = _DIAGONAL_SHIFT * self(laplacian.getDiagonal()).array_r
        laplacian.axpy(1.0, self(diagonal_matrix(system.comm, outflows + shifts)))
        self.conductances = np.array(self(laplacian.getDiagonal()).array_r)  # of each node, at long range
        self._long_range = new_pc("pressure_", laplacian)
        self(multigrid.thorough_multigrid(self._long_range, options))
        self._long_range.setFromOptions()

    def _speeds(self, velocity: PETSc.PC, forces: np.ndarray) -> np.ndarray:
        """Return, for each entry of the velocity, the mean of the speeds that these forces cause at its node."""
        ksp, d = self(PETSc.KSP().create(self._system.comm)), self._model.domain.dimension
        ksp.setPC(velocity)
        ksp.setType("cg")
        ksp.setTolerances(rtol=0.01, max_it=20)
        speeds = apply_to_array(ksp.solve, forces, self._v, self(self._v.duplicate()))
        return np.asarray(speeds.reshape(-1, d).mean(axis=1).repeat(d))

    def _laplacian(self, speeds: np.ndarray) -> PETSc.Mat:
        """Return the matrix of a porous medium in the conduit that has these speeds as its conductivity."""
        model, conductivity = self._model, fem.Function(self._model.spaces[0])
        conductivity.x.array[: speeds.size] = speeds * self._system.solver.scale**2
        conductivity.x.scatter_forward()
        gradients = ufl.dot(ufl.grad(self._trial), ufl.grad(self._test))
        # Between its nodes, a quadratic function may fall below zero.
        whole = assemble_blocks(model, abs(conductivity[0]) * gradients * model.domain.dx(2, model.conduit))
        laplacian = self(whole.createSubMatrix(self._heads, self._heads))
        whole.destroy()
        return laplacian

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """Return the heads that would about remove this residual of the conduit's mass balance."""
        short_range = apply_to_array(self._short_range.apply, residual, self._p, self._found)
        self._long_range.apply(self._p, self._found)
        return np.asarray(short_range + self._found.array_r)
