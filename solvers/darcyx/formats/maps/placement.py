"""The placing of all maps of a case in one coordinate system, in metres."""

from dataclasses import dataclass

import numpy as np

from darcyx.formats.account import Account
from darcyx.formats.errors import CaseError
from darcyx.formats.maps.coordinates import (
    CoordinateSystem,
    Reprojection,
    degrees_error,
    looks_like_degrees,
    may_be_degrees,
)

# Two systems that put a map within this many metres of the same place count as one, as UTM on ETRS89 and WGS 84 do.
_MAX_SHIFT = 2.0
_NO_SHIFT = 1e-3  # metres; two descriptions of one system differ by less
_MAX_UNREPORTED_DATUM_ERROR = 5.0  # metres


@dataclass
class Maps:
    """The coordinate systems of a case: that of its mesh, if it names one, or else that of its first map."""

    target: CoordinateSystem | None = None
    first: tuple[str, CoordinateSystem] | None = None  # the name of that map's file, and its system

    @property
    def system(self) -> CoordinateSystem | None:
        """Return the system that the mesh is in, as far as the case or its maps say."""
        return self.target or (self.first[1] if self.first else None)

    def conversion(
        self, name: str, system: CoordinateSystem | None, points: np.ndarray, account: Account
    ) -> Reprojection | float | None:
        """Return how a map's coordinates become the mesh's metres, after checking them by some of its `points`.

        That is a reprojection, or the size of the map's unit, or None if the map is in the mesh's own unit.
        """
        if system and system.is_geographic and not may_be_degrees(points):
            account.notes.append(f"{name} claims to be in degrees, but lies far beyond them; the claim is ignored")
            system = None
        if system is None:
            account.facts.append(f"coordinates: it names no system, and is taken in {self._mesh_text}")
            return None
        account.facts.append(
            f"coordinates: {system.name}"
            + f", in units of {system.length or 1:.9g} m" * (system.length not in (1, None))
        )
        if self.target and system.plan and not _shift(system, self.target, points) <= _NO_SHIFT:
            return self._reprojection(name, Reprojection(system, self.target), points, account)
        if system.is_geographic:
            raise degrees_error(name, can_reproject=bool(system.plan))
        if system.is_web_mercator and not self.target:
            account.warnings.append(
                f"{name} is in Web Mercator, whose lengths are too long by 1/cos(latitude); name a UTM zone as mesh.crs"
            )
        if system.plan and not self.target:
            self._check_against_first(name, system, points, account)
        return system.length

    @property
    def _mesh_text(self) -> str:
        return self.target.name if self.target else "that of the mesh"

    def _reprojection(self, name: str, found: Reprojection, points: np.ndarray, account: Account) -> Reprojection:
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        account.facts.append(f"reprojected to {self._mesh_text}")
        error = found.accuracy(middle) if np.isfinite(found.to_mesh(middle[None])).all() else 0.0
        if error is None or error > _MAX_UNREPORTED_DATUM_ERROR:
            account.warnings.append(
                f"{name} may lie {'some hundred' if error is None else f'up to {error:g}'} metres off, since no better"
                f" change of datum is known from {found.source.name} to mesh.crs; reproject it in a GIS"
            )
        return found

    def _check_against_first(self, name: str, system: CoordinateSystem, points: np.ndarray, account: Account) -> None:
        """Refuse a map whose system would put it elsewhere than that of the first map does."""
        self.first = self.first or (name, system)
        other_name, other = self.first
        if (shift := _shift(system, other, points)) <= _NO_SHIFT:
            return
        both = f"{name} is in {system.name} and {other_name} in {other.name}"
        if not shift <= _MAX_SHIFT:
            raise CaseError(f"{both}; name the system of the model as mesh.crs, and both are reprojected to it")
        account.notes.append(f"{both}, which agree within {_MAX_SHIFT:g} m there; nothing is reprojected")

    def in_metres(
        self,
        name: str,
        system: CoordinateSystem | None,
        points: np.ndarray,
        usual_length: float | None,
        account: Account,
    ) -> tuple[np.ndarray, float]:
        """Return the points of a vector layer in the mesh's metres, and the size in metres of the unit they had.

        `usual_length` is the unit of a map that names none, or None if the case names none either.
        """
        if system is None and (usual_length is None or self.target) and looks_like_degrees(points, widest=30):
            cure = 'name a projected system as mesh.crs, or if it is in metres after all, say mesh.unit = "m"'
            raise CaseError(
                f"{name} seems to be in degrees of longitude and latitude; "
                + ("give the file its coordinate system" if self.target else cure)
            )
        conversion = self.conversion(name, system, points, account)
        if isinstance(conversion, Reprojection):
            length, plan = conversion.source.length or 1.0, conversion.to_mesh(points)
            if not np.isfinite(plan).all():
                raise CaseError(f"{name} lies outside the part of the earth that mesh.crs covers")
        else:
            length = conversion or usual_length or 1.0
            plan = points[:, :2] * length
        height = system and system.height
        if not height and conversion and length != 1 and points[:, 2:].any():
            account.warnings.append(
                f"{name} names no unit for its heights, so they are taken in that of its plan, {length:.9g} m;"
                " a vertical coordinate system in the file settles it"
            )
        return np.hstack([plan, points[:, 2:] * (height or length)]), length


def _shift(system: CoordinateSystem, other: CoordinateSystem, points: np.ndarray) -> float:
    """Return by how many metres a reprojection would move the corners of some points, beyond a change of unit."""
    if system.is_geographic or system.plan == other.plan:
        return np.inf if system.is_geographic else 0.0
    corners = np.array([points.min(axis=0), points.max(axis=0)])[:, :2]
    return float(np.abs(Reprojection(system, other).to_mesh(corners) - corners * (system.length or 1.0)).max())


def extent_text(points: np.ndarray) -> str:
    """Return the two corners of the box around some points in metres, for `darcyx check`."""
    corners = (", ".join(f"{x:.10g}" for x in corner) for corner in (points.min(axis=0), points.max(axis=0)))
    return " to ".join(f"({corner})" for corner in corners) + " m"
