"""Instantaneous injections of solute, as the masses that they add to a model's entries."""

import numpy as np

from darcyx.assembly.parallel import total
from darcyx.case.transport import Release
from darcyx.domain.points import Locator
from darcyx.formats.errors import CaseError
from darcyx.models.transport.model import SoluteModel


def point_weights(model: SoluteModel, locator: Locator, at: tuple[float, ...], key: str) -> tuple[np.ndarray, ...]:
    """Return the entries and the weights whose products add up, over all ranks, to the mobile water's value at a point.

    A point on a facet or a vertex gets the mean over the cells that touch it. All ranks must call it.
    """
    domain, basis = model.domain, model.setting.basis
    hits = list(locator.find(domain.position(at, key)[None]))
    if not (count := total(domain.comm, len(hits))):
        raise CaseError(f"{at} m lies outside the mesh, which spans {domain.frame.span}", key)
    cells = np.array([cell for cell, *_ in hits], dtype=int)
    weights = np.concatenate([[], *(basis.at(reference)[0] for *_, reference in hits)])
    return (model.holders.means[cells, None] + np.arange(basis.size)).ravel(), weights / count


class Releases:
    """The releases of a case. Each is projected onto the elements, which keeps its mass and its centre exactly."""

    def __init__(self, model: SoluteModel, releases: list[Release]) -> None:
        self._model, self._releases = model, releases
        at_points = [release for release in releases if release.at]
        locator = Locator(model.domain) if at_points else None
        self._points = {
            item.key: point_weights(model, locator, item.at, f"{item.key}.at")
            for item in at_points
            if locator and item.at
        }

    def between(self, start: float, end: float) -> list[Release]:
        """Return the releases from the time `start` up to, but not including, the time `end`."""
        return [release for release in self._releases if start <= release.time < end]

    def masses(self, release: Release) -> np.ndarray:
        """Return what a release adds to the entries, given the model's present water. All ranks must call it."""
        model, ports, domain = self._model, self._model.ports, self._model.domain
        if release.at:
            entries, weights = self._points[release.key]
            return np.bincount(entries, weights, model.holders.size) * release.mass / domain.thickness
        is_own = ports.entries == model.setting.ways.names.index(str(release.inlet))
        shares = is_own * ports.inflows
        if not domain.any(shares > 0):
            domain.warn(f"no water enters by {release.inlet} at the time of {release.key}, so none carries it inwards")
            shares = is_own * model.stores.final[ports.holders]
        if not (whole := total(domain.comm, shares.sum())):
            raise CaseError("is a no-flow boundary; give the place by `at`", f"{release.key}.boundary")
        return np.asarray(shares @ ports.reading * (release.mass / domain.thickness / whole))
