"""Algebraic multigrid for one scalar field: hypre's where PETSc has it, and else smoothed aggregation."""

from petsc4py import PETSc

from darcyx.numerics.linear.options import Options
from darcyx.numerics.linear.petsc_objects import PetscObjects
from darcyx.numerics.preconditioners import aggregation

_HAS_HYPRE = PETSc.Sys.hasExternalPackage("hypre")
# The options of a smoother that applies each rank's incomplete Cholesky factors once, with Chebyshev's damping.
INCOMPLETE_FACTORS = {
    "ksp_type": "chebyshev",
    "ksp_max_it": 1,
    "pc_type": "bjacobi",
    "sub_pc_type": "icc",
    "sub_pc_factor_shift_type": "positive_definite",
}


def robust_multigrid(pc: PETSc.PC, options: Options) -> PetscObjects:
    """Make a PC a multigrid cycle that suits one scalar field, in cells of any shape and in any porous medium."""
    if not _HAS_HYPRE:
        return aggregation.set_up(pc, options)
    prefix = (pc.getOptionsPrefix() or "").removeprefix(options.prefix)
    options.set({f"{prefix}pc_type": "hypre", f"{prefix}pc_hypre_boomeramg_strong_threshold": 0.5})
    pc.setType("hypre")
    return PetscObjects()


def thorough_multigrid(pc: PETSc.PC, options: Options) -> PetscObjects:
    """Make a PC a W-cycle of `robust_multigrid`, for a system that is so small a part of the whole that it is cheap.

    Unlike that of a V-cycle, its quality does not fall with each further level.
    """
    options.set({f"{(pc.getOptionsPrefix() or '').removeprefix(options.prefix)}pc_mg_cycle_type": "w"})
    return robust_multigrid(pc, options)


def multigrid_with_incomplete_factors(pc: PETSc.PC, options: Options, symmetric: bool = True) -> PetscObjects:
    """Make a PC a multigrid cycle whose finest smoother is an incomplete factorisation with Chebyshev's acceleration.

    Above degree 0, Gauss-Seidel fails in flat cells, and so does BoomerAMG. This smoother does not.
    """
    smoothing = INCOMPLETE_FACTORS | {"ksp_max_it": 2, "sub_pc_type": "icc" if symmetric else "ilu"}
    if pc.comm.size > 1:  # the ranks may cut through a stack of flat cells
        smoothing |= {"pc_type": "asm", "pc_asm_type": "basic", "sub_pc_factor_levels": 1}
    return aggregation.set_up(pc, options, smoothing)
