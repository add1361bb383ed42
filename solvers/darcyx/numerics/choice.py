"""The system that suits a model's structure."""

import importlib

from darcyx.models.protocol import Equations, Structure
from darcyx.numerics.hybrid import HybridSystem
from darcyx.numerics.joined import JoinedSystem
from darcyx.numerics.piped import PipedSystem
from darcyx.numerics.system import RockSystem, System

# Loaded on use: the last three need DOLFINx's PETSc assemblers, which a small run would notice.
_SYSTEMS: dict[Structure, tuple[str, str]] = {
    "cellwise": ("hybrid", "HybridSystem"),
    "drying": ("drying", "DryingSystem"),
    "discontinuous": ("eliminated", "EliminatedSystem"),
    "conduit": ("coupled", "CoupledSystem"),
    "general": ("general", "GeneralSystem"),
}


def system_for(model: Equations) -> System:
    module, name = _SYSTEMS[model.structure]
    system: RockSystem = getattr(importlib.import_module(f"darcyx.numerics.{module}"), name)(model)
    if model.pipes:
        assert isinstance(system, HybridSystem)
        system = PipedSystem(system, model.pipes)
    return JoinedSystem(system) if len(model.nodes) else system
