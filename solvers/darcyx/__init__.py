"""darcyx: FEniCSx solvers for flow in porous media beyond Darcy's law. These names are the whole public API."""

import importlib
from typing import TYPE_CHECKING, Any

from darcyx._version import __version__

if TYPE_CHECKING:
    from darcyx.case.case import Case, load
    from darcyx.case.physics import Property
    from darcyx.formats.errors import CaseError
    from darcyx.models.catalogue import register
    from darcyx.models.form_model import FormModel
    from darcyx.models.mixed_flow import MixedFlow
    from darcyx.numerics.errors import SolverError
    from darcyx.report.pages import report
    from darcyx.simulation import Result, Simulation, State
    from darcyx.studies.converge import converge
    from darcyx.studies.fit import fit
    from darcyx.studies.running import run
    from darcyx.studies.sweep import sweep

__all__ = [
    "Case", "CaseError", "FormModel", "MixedFlow", "Property", "Result", "Simulation", "SolverError", "State",
    "__version__", "converge", "fit", "load", "register", "report", "run", "sweep",
]  # fmt: skip

# Loaded on first use, so that reading a case need not wait for DOLFINx.
_PUBLIC_NAMES_BY_MODULE = {
    "case.case": ("Case", "load"),
    "case.physics": ("Property",),
    "formats.errors": ("CaseError",),
    "models.catalogue": ("register",),
    "models.form_model": ("FormModel",),
    "models.mixed_flow": ("MixedFlow",),
    "numerics.errors": ("SolverError",),
    "report.pages": ("report",),
    "simulation": ("Result", "Simulation", "State"),
    "studies.converge": ("converge",),
    "studies.running": ("run",),
    "studies.fit": ("fit",),
    "studies.sweep": ("sweep",),
}

# `report` is a function of the API and a package too. Python names a package here only when it first loads it.
importlib.import_module("darcyx.report")
del globals()["report"]


def __getattr__(name: str) -> Any:
    for module, names in _PUBLIC_NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(f"darcyx.{module}"), name)
    raise AttributeError(f"module 'darcyx' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
