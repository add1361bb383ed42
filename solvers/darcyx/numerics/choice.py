"""The choice of the algebraic system and the step strategy that suit a model's structure."""

import importlib

from darcyx.models.protocol.equations import Equations, Structure
from darcyx.numerics.nonlinear.continuation import LineSearchWithContinuation
from darcyx.numerics.nonlinear.dry_cells import DryCellDamping
from darcyx.numerics.nonlinear.line_search import LineSearch
from darcyx.numerics.nonlinear.newton import Newton
from darcyx.numerics.nonlinear.strategy import StepStrategy
from darcyx.numerics.systems.hybrid.drying import DryingSystem
from darcyx.numerics.systems.hybrid.system import HybridSystem
from darcyx.numerics.systems.pipe_coupled import PipeCoupledSystem
from darcyx.numerics.systems.system import MeshSystem, System
from darcyx.numerics.systems.well_coupled import WellCoupledSystem

# These are imported on use: the last four need DOLFINx's PETSc assemblers, whose import a small run would notice.
_SYSTEMS: dict[Structure, tuple[str, str]] = {
    "cellwise": ("hybrid.system", "HybridSystem"),
    "drying": ("hybrid.drying", "DryingSystem"),
    "discontinuous": ("blocks.eliminated", "EliminatedSystem"),
    "conduit": ("blocks.stokes_darcy", "StokesDarcySystem"),
    "convective": ("blocks.convective", "ConvectiveConduitSystem"),
    "general": ("blocks.general", "GeneralSystem"),
}


def system_and_strategy(model: Equations) -> tuple[System, StepStrategy]:
    """Return the system for all unknowns of a model, and the strategy that Newton's method should use on it."""
    module, name = _SYSTEMS[model.structure]
    cells: MeshSystem = getattr(importlib.import_module(f"darcyx.numerics.systems.{module}"), name)(model)
    pipes = None
    if model.pipes:
        assert isinstance(cells, HybridSystem)
        pipes = PipeCoupledSystem(cells, model.pipes)
    wells = WellCoupledSystem(pipes or cells) if len(model.nodes) else None
    system = wells or pipes or cells
    if isinstance(cells, DryingSystem):
        return system, DryCellDamping(system, cells, pipes, wells)
    return system, LineSearch(system) if model.continuation_factor is None else LineSearchWithContinuation(system)


def newton_for(model: Equations) -> Newton:
    """Return the SNES driver, set up with the system and the strategy that suit a model."""
    return Newton(*system_and_strategy(model))
