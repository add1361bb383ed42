"""The classes that solve each model of a case file, and the registration of users' own models."""

import importlib
import re
from collections.abc import Callable
from typing import Any

from darcyx.case.physics import BUILT_IN, MODELS
from darcyx.case.problem import Problem
from darcyx.domain.domain import Domain
from darcyx.models.discretisations.mixed.confined import ConfinedModel
from darcyx.models.discretisations.mixed.gas import GasModel
from darcyx.models.discretisations.model import Model
from darcyx.models.discretisations.unconfined.model import UnconfinedModel
from darcyx.models.form_model import FormModel
from darcyx.models.mixed_flow import MixedFlow
from darcyx.models.real_gas import RealGasModel

type ModelClass = type[MixedFlow] | type[FormModel]

_registered: dict[str, Any] = {}


def _model_class(name: str) -> Any:
    """Return the class of a model. That of "pre-darcy" is `PreDarcy` in pre_darcy.py, and so on."""
    if name in _registered:
        return _registered[name]
    module = importlib.import_module(f"darcyx.models.{name.replace('-', '_')}")
    return getattr(module, name.title().replace("-", ""))


def _discretisation_class(problem: Problem) -> Any:
    """Return the subclass of `Model` for a problem. A mere flow law gets the mixed method that suits its fluid."""
    if not issubclass(named := _model_class(problem.model), MixedFlow):
        return named
    if problem.physics.has_water_table:
        return UnconfinedModel
    return {"gas": GasModel, "real gas": RealGasModel}.get(problem.physics.form, ConfinedModel)


def mesh_needs(problem: Problem) -> dict[str, bool]:
    """Return whether a problem's method needs simplices, straight cells and ghost cells, as `build_domain` asks."""
    return dict(_discretisation_class(problem).needs) | ({"ghosts": True} if problem.transport else {})


def build_model(problem: Problem, domain: Domain, transient: bool) -> Model:
    """Return the discretised model of a problem. Without `transient`, it is the model of the steady state."""
    physics = _model_class(problem.model)(problem, domain, transient)
    model: Model = _discretisation_class(problem)(physics) if isinstance(physics, MixedFlow) else physics
    return model


def register[M: ModelClass](name: str) -> Callable[[M], M]:
    """Return a class decorator that lets cases name a model of your own in their key `model`.

    Args:
        name: The model's name, in small letters, digits and hyphens. It must not be that of a built-in model.

    Returns:
        A decorator for a subclass of `MixedFlow` or `FormModel`, which it returns unchanged.

    Raises:
        ValueError: If the name is not allowed.
    """
    if name in BUILT_IN or not re.fullmatch(r"[a-z][a-z0-9-]*", name):
        raise ValueError(f"a model's name is of small letters, digits and hyphens, and not built in: '{name}'")

    def add(model: M) -> M:
        if not issubclass(model, MixedFlow | FormModel):
            raise TypeError("a model of your own must be a subclass of darcyx.FormModel or darcyx.MixedFlow")
        MODELS[name], _registered[name] = model.physics(), model
        return model

    return add
