"""The system of a conduit whose momentum balance has a convective term."""

from collections.abc import Sequence

import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc

from darcyx.models.protocol.blocks import ConduitEquations
from darcyx.numerics.linear.options import Options
from darcyx.numerics.linear.petsc_objects import PetscObjects
from darcyx.numerics.linear.solver import Preconditioner
from darcyx.numerics.systems.blocks.conduit_preconditioner import ConduitPreconditioner
from darcyx.numerics.systems.blocks.general import GeneralSystem
from darcyx.numerics.systems.blocks.pivots import conduit_pivots


class ConvectiveConduitSystem(GeneralSystem):
    """A general system that is preconditioned as a Stokes-Darcy system is."""

    model: ConduitEquations

    def preconditioners(self) -> Sequence[Preconditioner | None]:
        """Return the preconditioner and then a factorisation, which takes over where the convection is too strong."""
        return [self._conduit_preconditioner, None]

    def jacobian_changed(self) -> None:
        self.scale_to_unit_pivots(conduit_pivots(self))
        super().jacobian_changed()

    def _conduit_preconditioner(self, pc: PETSc.PC, options: Options) -> ConduitPreconditioner:
        model, owned = self.model, PetscObjects()
        assert model.continuation_factor is not None
        share = float(model.continuation_factor.value)
        model.set_continuation_factor(0.0)
        momentum = owned(petsc.assemble_matrix(self.jacobian_forms[0][0]))
        model.set_continuation_factor(share)
        momentum.assemble()
        diagonal, fixed = owned(momentum.getDiagonal()), np.flatnonzero(self.fixed[self.blocks[0]])
        momentum.zeroRowsColumns((momentum.getOwnershipRange()[0] + fixed).astype(PETSc.IntType))
        momentum.setDiagonal(diagonal)
        momentum.scale(self.solver.scale)
        try:
            return ConduitPreconditioner(self, model, pc, options, momentum)
        finally:
            owned.destroy()
