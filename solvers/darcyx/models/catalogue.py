"""Which class solves each model of a case file."""

import importlib
import re
from collections.abc import Callable

from darcyx.case.physics import BUILT_IN, MODELS
from darcyx.case.problem import Problem
from darcyx.models.base import Model

_registered: dict[str, type[Model]] = {}


def model_class(problem: Problem) -> type[Model]:
    named = _named(problem.model)
    if not problem.physics.has_water_table:
        return named
    found: type[Model] = importlib.import_module("darcyx.models.unconfined").unconfined(named)
    return found


def _named(name: str) -> type[Model]:
    """That of "pre-darcy" is `PreDarcy` in pre_darcy.py, and so on."""
    if name in _registered:
        return _registered[name]
    module = importlib.import_module(f"darcyx.models.{name.replace('-', '_')}")
    found: type[Model] = getattr(module, name.title().replace("-", ""))
    return found


def register[M: type[Model]](name: str) -> Callable[[M], M]:
    """A class decorator: from now on, a case may name this subclass of `FormModel` or `MixedFlow` as its `model`."""
    if name in BUILT_IN or not re.fullmatch(r"[a-z][a-z0-9-]*", name):
        raise ValueError(f"a model's name is of small letters, digits and hyphens, and not built in: '{name}'")

    def add(model: M) -> M:
        MODELS[name], _registered[name] = model.physics(), model
        return model

    return add
