"""The libraries of single formats are loaded on use, so that a system without one can read all the others."""

import importlib
from typing import Any


def load(module: str, package: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise OSError(f"{purpose} needs the package {package} ({error}); pip install {package}") from None
