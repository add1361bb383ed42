"""The loading of libraries on use, so that a system that lacks one can still read all other formats."""

import importlib
from typing import Any


def load_library(module: str, package: str, purpose: str) -> Any:
    """Import a module, or raise an OSError that names the package to install and what it is needed for."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise OSError(f"{purpose} needs the package {package} ({error}); pip install {package}") from None
