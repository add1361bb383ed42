"""The saturated thickness along a link, which is the way from a cell to one of its facets, a wellbore or a river."""

from dataclasses import dataclass
from functools import cached_property

import ufl
from ufl.core.expr import Expr

_TINY_DEPTH = 1e-30  # metres; it avoids a division by zero


def _mean_depth(here: Expr, there: Expr, drop: Expr) -> Expr:
    """Return the mean depth of water above a surface that falls by `drop`, from the depths at its two ends.

    Above the higher end of the surface, it is the mean over the heads between the two, which gives Dupuit's flow
    exactly. The wedge below that carries what the upper head fills of it, so that a thin sheet runs down a slope with
    its own thickness, and nothing comes from an end that is dry.
    """
    near, far, relief = here - ufl.max_value(-drop, 0), there - ufl.max_value(drop, 0), abs(drop)
    upper, lower = ufl.max_value(0, ufl.max_value(near, far)), ufl.min_value(far, near)
    above = ufl.conditional(lower >= 0, (upper + lower) / 2, upper**2 / (2 * (upper - lower) + _TINY_DEPTH))
    filled = ufl.min_value(upper, relief)
    return above + filled - filled**2 / (2 * relief + _TINY_DEPTH)


@dataclass(frozen=True, eq=False)
class Link:
    """The way from a cell, with this `depth` of water and `thickness` of aquifer, to a place with the depth `there`.

    On the way, the aquifer's base falls by `drop`, and its thickness falls by `thinning`.
    """

    depth: Expr
    thickness: Expr
    there: Expr
    drop: Expr | float = 0.0
    thinning: Expr | float = 0.0

    @cached_property
    def _far_depth(self) -> Expr:
        """Return the depth at the far end, which is zero if the water falls freely there because the head is below the
        base.
        """
        return ufl.max_value(0, self.there)

    @cached_property
    def depth_over_sill(self) -> Expr:
        """Return how far the water at the far end stands above the highest point of the link's base."""
        return ufl.max_value(0, self.there - ufl.max_value(self.drop, 0))

    @cached_property
    def mean_depth(self) -> Expr:
        """Return the mean height of the head above the base along the link."""
        return _mean_depth(self.depth, self._far_depth, self.drop)

    @cached_property
    def saturated(self) -> Expr:
        """Return the mean saturated thickness, which is the mean depth less the part of it above the aquifer's top."""
        above_top = (self.depth - self.thickness, self._far_depth - self.thickness + self.thinning)
        return self.mean_depth - _mean_depth(*above_top, self.drop + self.thinning)

    @cached_property
    def thickness_times_fall(self) -> Expr:
        """Return the saturated thickness times the fall of the head. On a level base, that is the fall of ½ depth²."""
        return self.saturated * (self.depth - self._far_depth + self.drop)
