"""Choosing the back end that turns forms into numbers."""

import os

import ffcx
import numpy as np
from petsc4py import PETSc

from darcyx.formats.errors import CaseError, match

FAST, PLAIN = "darcyx", "dolfinx"
_TESTED_FFCX = ("0.11.",)


class BuildError(OSError):
    """Code could not be generated or compiled."""


def chosen_back_end() -> tuple[str, str]:
    """Return the name of the back end to use, and a note for the user if it is not the one that was asked for."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise CaseError(
            f"this PETSc computes in {np.dtype(PETSc.ScalarType)}, and darcyx needs real double precision."
            " In the DOLFINx image, run `source dolfinx-real-mode`; elsewhere, set PETSC_DIR or PETSC_ARCH"
        )
    wanted = match(os.environ.get("DARCYX_ASSEMBLY") or FAST, (FAST, PLAIN), "back end", "DARCYX_ASSEMBLY")
    if wanted == FAST and not ffcx.__version__.startswith(_TESTED_FFCX):
        return PLAIN, f"the fast kernels are not tested with FFCx {ffcx.__version__}, so DOLFINx assembles, more slowly"
    return wanted, ""
