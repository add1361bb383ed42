"""Sources with a given rate, which is per unit volume or per unit of plan area, and may act only within polygons."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
from ufl.core.expr import Expr

from darcyx.assembly.integrals import volumes
from darcyx.assembly.parallel import total
from darcyx.domain.plan_cover import area_of, covered_shares
from darcyx.domain.surface import top_facets
from darcyx.formats.errors import CaseError
from darcyx.formats.maps.polygons import Polygon
from darcyx.models.components.component import Contribution, Solution
from darcyx.models.components.sources.land_surface import land_surface
from darcyx.models.components.sources.source import Source
from darcyx.models.components.terms import GivenInflow

_MIN_COVERED_SHARE = 0.999  # the share of a polygon's area that must lie in the mesh for there to be no warning


class GivenRate(Source):
    """A source whose rate does not depend on the solution. A subclass gives its `name` and its `places`."""

    name: ClassVar[str]  # its column in the budget

    @abstractmethod
    def places(self) -> list[tuple[Expr, np.ndarray | None]]:
        """Return pairs of a factor on the rate and the cells or facets in which it holds."""

    def contribute(self, solution: Solution) -> Contribution:
        key = f"source.{self.key}"
        terms = [
            GivenInflow(self.name, key, factor * self._cell_averaged_rate(where), where)
            for factor, where in self.places()
        ]
        if polygons := self.context.problem.source_polygons.get(self.key):
            self._check_cover(polygons)
        return Contribution(terms)

    def _cell_averaged_rate(self, where: np.ndarray | None) -> Expr:
        """Return the given rate, such that its integral over each of these cells or facets is the true one."""
        context, domain = self.context, self.context.domain
        rate = context.values.averaged(context.problem.sources[self.key], where)
        if (polygons := context.problem.source_polygons.get(self.key)) is None:
            return rate
        if domain.radial or (domain.dimension == 2 and not context.geometry.is_plan_view):
            raise CaseError(
                "needs a plan view or a 3D mesh; here, use where() in a formula", f"source.{self.key}.polygon"
            )
        return rate * domain.cell_function(covered_shares(domain, polygons, domain.cells if where is None else where))

    def _check_cover(self, polygons: tuple[Polygon, ...]) -> None:
        """Refuse polygons that miss the mesh, and warn if they stick out of it."""
        domain, key = self.context.domain, f"source.{self.key}.polygon"
        is_solid = domain.dimension == 3
        where, areas = top_facets(domain)[:2] if is_solid else (domain.cells, volumes(domain, domain.cells))
        covered = covered_shares(domain, polygons, where)[domain.cells_of(where)] @ areas
        inside = total(domain.comm, covered) / area_of(polygons)
        if not inside:
            raise CaseError(f"lies outside the mesh, which spans {domain.frame.span}", key)
        if inside < _MIN_COVERED_SHARE:
            domain.warn(f"{1 - inside:.1%} of {key} lies outside the mesh, and its water is left out")


class VolumetricSource(GivenRate):
    """A given inflow per unit volume of the porous medium, in 1/s or kg/m³/s."""

    key, name = "rate", "source"

    def places(self) -> list[tuple[Expr, np.ndarray | None]]:
        return [(self.context.geometry.weight, self.context.geometry.porous_cells)]


class Recharge(GivenRate):
    """A given inflow per unit of plan area, in m/s or kg/m²/s, which enters through the land surface."""

    key = name = "recharge"

    def places(self) -> list[tuple[Expr, np.ndarray | None]]:
        return land_surface(self.context)
