"""Kernels that work on several cells at once, and read their coefficients in place.

DOLFINx would pack all coefficients and add the rows into a global tensor. Cell-wise elimination needs the rows
themselves, and for such small kernels this way is several times cheaper.
"""

import ctypes
import functools
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.sorting import sorted_by_count

from darcyx.assembly.cache import call_c, compiled_library
from darcyx.assembly.cells import Cells
from darcyx.assembly.fast.compiler import FFCX_OPTIONS, compile_form, expression_signature, form_signature
from darcyx.assembly.forms import entities_of

__all__ = ["FormRows", "PointValues", "compile_form"]

# Code counts as long and branchy above these numbers of characters and of branches.
_LONG_CODE_CHARACTERS, _MANY_BRANCHES = 100_000, 30


@functools.cache
def _generator_text() -> str:
    return "".join(Path(__file__).with_name(name).read_text() for name in ("lanes.h", "lanes.py"))


def _optimisation_flags(code: str) -> list[str]:
    """Return a lower optimisation level for long code with many branches, whose full optimisation takes long and gains
    little.
    """
    return ["-O1"] if len(code) > _LONG_CODE_CHARACTERS and code.count("choose(") > _MANY_BRANCHES else []


class _Kernel:
    """The compiled code of a form or an expression, with the addresses of the arrays that it reads."""

    def __init__(
        self,
        domain: Cells,
        source: Any,
        key: str,
        coefficients: Sequence[Any],
        constants: Sequence[Any],
        shape: tuple[int, ...],
    ) -> None:
        def code() -> str:
            from darcyx.assembly.fast.lanes import c_code

            kernels = c_code(source, domain.mesh.ufl_domain(), coefficients, math.prod(shape), FFCX_OPTIONS)
            return Path(__file__).with_name("lanes.h").read_text() + kernels

        # These are views, so they follow the constants' values.
        self.shape, self._constants = shape, [np.zeros(0), *(constant.value.ravel() for constant in constants)]
        tag = f"{domain.mesh.ufl_domain().ufl_coordinate_element()} {_generator_text()}"
        self._library = compiled_library(domain.comm, f"{key} {tag}", code, _optimisation_flags)
        self._contents = json.loads(ctypes.c_char_p.in_dll(self._library, "contents").value or "")
        self._arrays: list[tuple[np.ndarray, np.ndarray | None]] = [(domain.mesh.geometry.x, domain.geometry_nodes)]
        for function in (coefficients[i] for i in self._contents["coefficients"]):
            space = function.function_space
            self._arrays.append(
                (function.x.array, None if space in domain.cellwise_spaces else domain.cell_dofs(space))
            )
        self._inputs = np.array([[0 if a is None else a.ctypes.data for a in pair] for pair in self._arrays])

    def _run(self, number: int, entities: np.ndarray, out: np.ndarray, by_cell: bool) -> np.ndarray:
        constants = np.concatenate(self._constants)
        entities = np.ascontiguousarray(entities, dtype=np.int32)
        kernel = getattr(self._library, f"kernel_{number}")
        call_c(kernel, len(entities), entities, entities.ndim, self._inputs, constants, out, by_cell)
        return out


class FormRows(_Kernel):
    """Computes the element tensors of a form, as `FormKernel` describes it.

    The code is cached under the form as it is written, since working out its derivatives takes longer than a small run.
    """

    def __init__(self, domain: Cells, form: ufl.Form, shape: tuple[int, ...]) -> None:
        super().__init__(domain, form, form_signature(form), form.coefficients(), form.constants(), shape)
        sets, self._cells = entities_of(form, domain.cells), domain.cells
        self._integrals = [(number, sets[subdomain]) for number, _, subdomain in self._contents["integrals"]]

    def add_to(self, rows: np.ndarray) -> None:
        for integral, entities in self._integrals:
            self._run(integral, entities, rows, by_cell=True)

    def write_to(self, rows: np.ndarray) -> None:
        """Overwrite the rows. That saves one pass through memory if the first integral covers all cells."""
        whole = self._integrals[0][1] is self._cells
        if not whole:
            rows[:] = 0
        for number_so_far, (integral, entities) in enumerate(self._integrals):
            self._run(integral, entities, rows, by_cell=number_so_far > 0 or not whole)

    def rows(self) -> np.ndarray:
        ((integral, entities),) = self._integrals
        return self._run(integral, entities, np.empty((len(entities), *self.shape)), by_cell=False)


class PointValues(_Kernel):
    """Evaluates a vector expression at reference points, as `PointKernel` describes it."""

    def __init__(self, domain: Cells, vector: Expr, points: np.ndarray) -> None:
        shape = (len(points), *vector.ufl_shape)
        terminals = list(traverse_unique_terminals(vector))
        coefficients, constants = (
            sorted_by_count(item for item in terminals if isinstance(item, kind))
            for kind in (ufl.Coefficient, ufl.Constant)
        )
        geometry = [item for item in terminals if isinstance(item, ufl.classes.GeometricQuantity)]
        key = expression_signature(vector, [*coefficients, *constants, *geometry], points)
        super().__init__(domain, (vector, points), key, coefficients, constants, shape)

    def write(self, cells: np.ndarray, out: np.ndarray) -> None:
        self._run(0, cells, out, by_cell=False)
