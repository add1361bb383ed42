"""The system that suits a model's structure."""

import importlib

from darcyx.models.protocol import Equations, Structure
from darcyx.numerics.system import System

# Loaded on use: all but the first need DOLFINx's PETSc assemblers, which a small run would notice.
_SYSTEMS: dict[Structure, tuple[str, str]] = {
    "cellwise": ("hybrid", "HybridSystem"),
    "discontinuous": ("eliminated", "EliminatedSystem"),
    "conduit": ("coupled", "CoupledSystem"),
    "general": ("general", "GeneralSystem"),
}


def system_for(model: Equations) -> System:
    module, name = _SYSTEMS[model.structure]
    system: System = getattr(importlib.import_module(f"darcyx.numerics.{module}"), name)(model)
    return system
