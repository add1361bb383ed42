"""Element tensors of forms and values of expressions, as arrays with a row for each cell or facet."""

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from darcyx.assembly import plain
from darcyx.assembly.cells import Cells
from darcyx.assembly.choice import FAST, PLAIN, BuildError
from darcyx.assembly.forms import Constant, with_numbered_measures


def _build_with_fallback(name: str, domain: Cells, *arguments: Any) -> Any:
    """Return the back end's object of this name.

    If the fast back end cannot build it, all ranks switch to the plain one.
    """
    if domain.back_end == FAST:
        try:
            return getattr(importlib.import_module("darcyx.assembly.fast.kernels"), name)(domain, *arguments)
        except (BuildError, ImportError) as failure:
            try:
                built = getattr(plain, name)(domain, *arguments)
            except Exception:  # such as a compiler that works for neither
                raise failure from None
            domain.back_end, cause = PLAIN, str(failure).splitlines()[0][:200]
            domain.note(f"the fast kernels could not be built, so DOLFINx assembles, more slowly ({cause})")
            return built
    return getattr(plain, name)(domain, *arguments)


def compile_form(domain: Cells, form: ufl.Form) -> fem.Form | None:
    """Return a form compiled for DOLFINx's assemblers, or None if it is zero."""
    form = with_numbered_measures(expand_derivatives(form))
    return None if form.empty() else _build_with_fallback("compile_form", domain, form)


class FormKernel:
    """Computes the element tensors of a form over cells and single sides of facets, in spaces whose bases need no
    orientation.
    """

    def __init__(self, domain: Cells, form: ufl.Form) -> None:
        shape = tuple(argument.ufl_element().dim for argument in form.arguments())
        self._rows: plain.FormRows = _build_with_fallback("FormRows", domain, with_numbered_measures(form), shape)

    def add_to(self, rows: np.ndarray) -> np.ndarray:
        """Add each integral to the row of its cell, and return the rows."""
        self._rows.add_to(rows)
        return rows

    def write_to(self, rows: np.ndarray) -> np.ndarray:
        """Overwrite the row of each cell with the sum of its integrals, and return the rows."""
        self._rows.write_to(rows)
        return rows

    def rows(self) -> np.ndarray:
        """Return the element tensor of each cell or facet of a form that has one measure."""
        return self._rows.rows()


class PointKernel:
    """Evaluates expressions at the same reference points in any cells.

    Their components stand side by side, in `columns`.
    """

    def __init__(self, domain: Cells, expressions: Sequence[Expr], points: np.ndarray) -> None:
        parts = [[e[index] if index else e for index in np.ndindex(e.ufl_shape)] for e in map(ufl.as_ufl, expressions)]
        ends = np.cumsum([len(part) for part in parts])
        self.columns = [slice(end - len(part), end) for part, end in zip(parts, ends, strict=True)]
        zero = Constant(domain.mesh, 0)  # FFCx takes no literal as a component
        components = [zero + c if isinstance(c, ufl.classes.ConstantValue) else c for part in parts for c in part]
        self.shape = (len(points), len(components))
        vector, points = ufl.as_vector(components), np.ascontiguousarray(points)
        self._values: plain.PointValues = _build_with_fallback("PointValues", domain, vector, points)

    def __call__(self, cells: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return the values by cell, point and component.

        `out` may be the array of one of the expressions' own coefficients.
        """
        values = np.empty((len(cells), *self.shape)) if out is None else out
        self._values.write(cells, values)
        return values
