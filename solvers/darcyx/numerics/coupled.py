"""Free flow beside a porous medium: velocity, its pressure, and the medium's head."""

from types import SimpleNamespace

import basix
import dolfinx
import numpy as np
from petsc4py import PETSc

from darcyx.domain.domain import summed
from darcyx.models.base import LinearModel
from darcyx.numerics import multigrid
from darcyx.numerics.blocks import BlockSystem, assemble_blocks, diagonal_matrix
from darcyx.numerics.linear import LinearSolver
from darcyx.numerics.multigrid import Owned
from darcyx.numerics.options import Options

_LARGE = {(2, False): 1_000_000, (2, True): 2_000_000, (3, False): 60_000, (3, True): 150_000}


class CoupledSystem(BlockSystem):
    def __init__(self, model: LinearModel) -> None:
        super().__init__(model)
        large = self.right.size > _LARGE[model.domain.dimension, model.transient]
        preconditioners = [lambda pc, options: BlockPreconditioner(self, pc, options)]
        self.solver = LinearSolver(self.comm, model.problem.solver, False, large, preconditioners)


class BlockPreconditioner(Owned):
    """Solves the conduit with the medium as a leaky wall, then the medium with the conduit's pressure as its head.

    Each side sees the other through a Robin condition, made from the other's diagonal. So it serves when the medium is
    nearly a wall, as real rock is, and when it is not.
    """

    def __init__(self, system: CoupledSystem, pc: PETSc.PC, options: Options) -> None:
        super().__init__()
        self._system, self._options, model = system, options, system.model
        assert system.jacobian is not None
        d, comm = model.domain.dimension, system.comm
        v, p, h = (self(system.indices(block)) for block in range(3))
        part = lambda rows, columns: self(system.jacobian.createSubMatrix(rows, columns))  # noqa: E731
        momentum, darcy = part(v, v), part(h, h)
        self._gradient, self._pushing, self._feeding = part(v, p), part(v, h), part(h, v)
        self._v, self._p, self._h = ([self(matrix.createVecLeft()) for _ in range(3)] for matrix in (momentum, part(p, p), darcy))
        momentum_diagonal, darcy_diagonal = (self(matrix.getDiagonal()) for matrix in (momentum, darcy))
        free = ~system.fixed[system.blocks[0]]

        # The wall's resistance acts on all components alike, which keeps point smoothers effective on curved walls.
        squares = self(self._feeding.copy())
        starts, columns, values = squares.getValuesCSR()
        squares = self(PETSc.Mat().createAIJ(squares.getSizes(), csr=(starts, columns, values**2), comm=comm))
        self._h[0].array[:] = 1 / darcy_diagonal.array_r
        squares.multTranspose(self._h[0], self._v[0])
        wall = np.repeat(self._v[0].array_r.reshape(-1, d).sum(axis=1), d)
        self._v[0].array[:] = 1
        self._on_interface = self._touched(squares) 
        walled = self(momentum.copy())
        walled.axpy(1.0, self(diagonal_matrix(comm, wall)))
        stiff = ~free | (wall > 10 * momentum_diagonal.array_r)
        self._velocity = self._cycle("velocity_", walled, self._quadratic_to_linear(0, stiff))
        self._momentum = momentum

        # The pressure feels viscosity at short range, and the resistance of the whole conduit at long range.
        masses = self(self(assemble_blocks(model, model.masses)).getDiagonal()).array_r
        volumes = masses[system.blocks[0]] * QUADRATIC_LUMPING[d]
        self._short_range = 2 * model.viscosity / (masses[system.blocks[1]] * 2)
        mobility = self._mobility(walled, volumes * free) / volumes * free
        weighted = self(self._gradient.copy())
        self._v[0].array[:] = mobility
        weighted.diagonalScale(self._v[0])
        laplacian = self(self._gradient.transposeMatMult(weighted))
        multigrid.fill_diagonal(laplacian)
        self._pressure = self._cycle("pressure_", laplacian, None)

        self._yield = self._on_interface / momentum_diagonal.array_r
        self._v[0].array[:] = self._yield
        normal = self(self._feeding.copy())
        normal.diagonalScale(None, self._v[0])
        robin = self(normal.matMult(self(self._feeding.transpose(PETSc.Mat()))))
        robin_diagonal = self(robin.getDiagonal()).array_r
        robin.axpy(1.0, darcy)
        stiff = system.fixed[system.blocks[2]] | (robin_diagonal > 10 * darcy_diagonal.array_r)
        self._head = self._cycle("head_", robin, self._quadratic_to_linear(2, stiff))
        pc.setType("python")
        pc.setPythonContext(SimpleNamespace(apply=self._apply))
        options.set({"ksp_pc_side": "left"})

    def _touched(self, squares: PETSc.Mat) -> np.ndarray:
        d = self._system.model.domain.dimension
        self._h[0].set(1)
        squares.multTranspose(self._h[0], self._v[0])
        sizes = self._v[0].array_r.reshape(-1, d).sum(axis=1)
        return np.repeat(sizes > 1e-20 * self._v[0].max()[1], d)

    def _cycle(self, name: str, matrix: PETSc.Mat, space: multigrid.VertexWeights | None) -> PETSc.PC:
        pc = self(PETSc.PC().create(self._system.comm))
        pc.setOptionsPrefix(self._options.prefix + name)
        pc.setOperators(matrix)
        if space:
            self(multigrid.auxiliary_space(pc, self._options, space))
        else:
            multigrid.algebraic(pc, self._options, 0.01)
        pc.setFromOptions()
        pc.setUp()
        return pc

    def _mobility(self, momentum: PETSc.Mat, volumes: np.ndarray) -> np.ndarray:
        """The speed that a unit force causes at each node: Poiseuille's profile."""
        d = self._system.model.domain.dimension
        ksp = PETSc.KSP().create(self._system.comm)
        ksp.setOperators(momentum)
        ksp.setType("cg")
        ksp.setPC(self._velocity)
        ksp.setTolerances(rtol=0.03, max_it=15)
        self._v[0].array[:] = volumes
        ksp.solve(self._v[0], self._v[1])
        ksp.destroy()
        speeds = np.repeat(self._v[1].array_r.reshape(-1, d).mean(axis=1), d)
        return np.asarray(np.maximum(speeds, volumes / self(momentum.getDiagonal()).array_r))

    def _quadratic_to_linear(self, block: int, stiff: np.ndarray) -> multigrid.VertexWeights:
        space, domain = self._system.model.spaces[block], self._system.model.domain
        size, topology = space.dofmap.bs, space.mesh.topology
        corners = basix.topology(domain.cell_type)
        ends = np.array([*(vertex * 2 for vertex in corners[0]), *corners[1]])
        vertices = np.zeros((domain.local_size(space) // size, 2), dtype=np.int32)
        vertices[space.dofmap.list] = topology.connectivity(domain.dimension, 0).array.reshape(-1, domain.dimension + 1)[:, ends]
        stiff = stiff[::size]
        vertices = vertices[: stiff.size]
        at_vertex = vertices[:, 0] == vertices[:, 1]
        dropped = dolfinx.la.vector(topology.index_map(0))
        dropped.array[vertices[stiff]] = 1
        weights = np.where(at_vertex[:, None], [1.0, 0.0], 0.5)
        return multigrid.VertexWeights(dropped.index_map, vertices, weights, summed(dropped) > 0, size)

    def _apply(self, _: PETSc.PC, residual: PETSc.Vec, update: PETSc.Vec) -> None:
        (v, v_found, v_spare), (p, p_found, _), (h, h_found, _) = self._v, self._p, self._h
        r_v, r_p, r_h = (residual.array_r[block] for block in self._system.blocks)
        p.array[:] = r_p
        self._pressure.apply(p, p_found)
        p_found.array += self._short_range * r_p
        self._gradient.mult(p_found, v)
        np.subtract(r_v, v.array_r, out=v.array)
        self._velocity.apply(v, v_found)
        self._momentum.mult(v_found, v_spare)
        unbalanced = v.array_r - v_spare.array_r
        v.array[:] = v_found.array_r + self._yield * unbalanced
        self._feeding.mult(v, h)
        np.subtract(r_h, h.array_r, out=h.array)
        self._head.apply(h, h_found)
        self._pushing.mult(h_found, v_spare)
        update.array[:] = np.concatenate([v.array_r - self._yield * v_spare.array_r, p_found.array_r, h_found.array_r])


QUADRATIC_LUMPING = {2: 1 / (57 / 90), 3: 1 / (216 / 420)}
