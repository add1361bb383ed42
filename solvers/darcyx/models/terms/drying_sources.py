"""Given inflows beside a water table. What is drawn fades to nothing within the last film of water."""

from collections.abc import Callable
from functools import partial

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.cells import are_facets
from darcyx.assembly.integrals import Load
from darcyx.assembly.parallel import total
from darcyx.models.base import Model
from darcyx.models.terms.nodes import Shortfall

_MET = 1e-6  # of what is drawn, which may be missing unremarked


class DryingSources:
    """They act in places: a cell, and then each of its facets. `depths` gives the present ones there, by cell."""

    def __init__(self, model: Model, film: float, depths: Callable[[], np.ndarray]) -> None:
        self._model, self._film, self._depths, domain = model, model.values.constant(film), depths, model.domain
        places = (1 + domain.cell_facets.shape[1],)
        self.given, self.drawn = (domain.cell_function(0.0, places) for _ in range(2))
        self._loads: list[tuple[str, Load, tuple[np.ndarray, np.ndarray | int]]] = []

    def add(self, name: str, rate: Expr, where: np.ndarray | None, degree: int) -> None:
        """`rate` is per volume of some cells, or per area of facets."""
        model, domain = self._model, self._model.domain
        load = Load(domain, rate * ufl.TestFunction(domain.discontinuous(0)) * domain.over(degree, where))
        index = (load.cells, 1 + where[:, 1] if are_facets(where) else 0)
        self._loads.append((name, load, index))
        model.supplies.append(load)
        model.flows.setdefault(name, []).append(partial(self._inflows, load, index))

    def follow_time(self, time: float) -> None:
        given, drawn = (item.x.array.reshape(-1, *item.ufl_shape) for item in (self.given, self.drawn))
        given[:] = drawn[:] = 0
        for _, load, index in self._loads:
            amounts = load.amounts()
            given[index] += np.maximum(amounts, 0)
            drawn[index] += np.maximum(-amounts, 0)

    def fade(self, depth: Expr) -> Expr:
        return ufl.min_value(depth / self._film, 1)

    def inflow(self, place: int, depth: Expr) -> Expr:
        return self.given[place] - self.drawn[place] * self.fade(depth)

    def _inflows(self, load: Load, index: tuple[np.ndarray, np.ndarray | int]) -> np.ndarray:
        amounts = load.amounts()
        if (amounts >= 0).all():
            return amounts
        return np.where(amounts > 0, amounts, amounts * np.clip(self._depths()[index] / self._film.value, 0, 1))

    def shortfalls(self) -> list[Shortfall]:
        """Return the sources that cannot draw their rates now. All ranks must call it."""
        sums = [
            [np.abs(np.minimum(flows, 0)).sum() for flows in (load.amounts(), self._inflows(load, index))]
            for _, load, index in self._loads
        ]
        pairs = zip(self._loads, total(self._model.domain.comm, sums) if sums else [], strict=True)
        keys = {"recharge": "source.recharge"} | {well.name: well.key for well in self._model.problem.wells}
        return [
            Shortfall(keys.get(name, f"boundary.{name}"), -asked, -drawn)
            for (name, *_), (asked, drawn) in pairs
            if drawn < (1 - _MET) * asked
        ]
