"""PETSc options, kept apart for each solver so that the runs of one process do not see each other's."""

import itertools
from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

_prefixes = (f"darcyx{number}_" for number in itertools.count())


class Options:
    """A group of PETSc options under a prefix that no other group has."""

    def __init__(self) -> None:
        self.prefix = next(_prefixes)
        self._names: set[str] = set()

    def set(self, options: Mapping[str, Any]) -> None:
        for name, setting in options.items():
            self._names.add(name)
            PETSc.Options().setValue(self.prefix + name, setting)

    def clear(self) -> None:
        for name in self._names:
            PETSc.Options().delValue(self.prefix + name)
        self._names.clear()

    def unused(self, names: Mapping[str, Any]) -> list[str]:
        """Return those of these options that PETSc has not read."""
        is_used = getattr(PETSc.Options(), "used", lambda _: True)  # an older petsc4py cannot tell
        return [name for name in names if not is_used(self.prefix + name)]


def users_options(given: Mapping[str, Any], nonlinear: bool) -> dict[str, Any]:
    """Return the options of the case and of PETSC_OPTIONS that concern the SNES if `nonlinear`, and else the linear
    solver.
    """
    environment = {
        name: PETSc.Options().getString(name) or None  # reading it tells PETSc that it is used
        for name in PETSc.Options().getAll()
        if name.startswith(("snes_", "ksp_", "pc_", "mat_", "mg_", "sub_"))
    }
    case = {name.lstrip("-"): None if setting is True or setting == "" else setting for name, setting in given.items()}
    return {name: setting for name, setting in (case | environment).items() if name.startswith("snes_") == nonlinear}
