"""The coordinate systems of maps, as PROJ understands them, and the conversion of points between two of them."""

import functools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from darcyx.formats.errors import CaseError
from darcyx.formats.libraries import load_library

WGS84 = "OGC:CRS84"
_WEB_MERCATOR_CODES = (3857, 3785, 900913, 102100)


def _pyproj() -> Any:
    return load_library("pyproj", "pyproj", "a coordinate system")


@dataclass(frozen=True)
class CoordinateSystem:
    """The coordinate system of a map. Its horizontal and its vertical unit are separate."""

    name: str
    plan: str = ""  # the horizontal system as WKT; empty for a local grid, which has no place on the earth
    length: float | None = None  # the size of the horizontal unit in metres; None for degrees
    height: float | None = None  # the size of the vertical unit in metres, if it has one; negative for depths
    height_unit: str = ""
    is_web_mercator: bool = False

    @property
    def is_geographic(self) -> bool:
        """Return whether the coordinates are longitude and latitude."""
        return self.length is None


@functools.lru_cache(maxsize=32)
def coordinate_system(text: str) -> CoordinateSystem | None:
    """Return the system that a code such as "EPSG:25832" or a WKT text describes, or None if PROJ knows none."""
    pyproj = _pyproj()
    if re.search(r"""(?i)(?:grids|init|file)\s*=[^\s"]*[/\\]|PARAMETERFILE\[[^\]]*[/\\]""", text):
        raise CaseError("its coordinate system names a file by its path; give the map a system with an EPSG code")
    try:
        whole = pyproj.CRS.from_user_input(text)
        plan = whole.to_2d()
        length = None if plan.is_geographic else plan.axis_info[0].unit_conversion_factor
    except (pyproj.exceptions.CRSError, IndexError):
        return None
    vertical = next((axis for axis in whole.axis_info if axis.direction in ("up", "down")), None)
    code, wkt = plan.to_epsg(), plan.to_wkt()
    return CoordinateSystem(
        f"EPSG:{code} ({plan.name})" if code else plan.name,
        wkt if plan.is_geographic or plan.is_projected else "",
        length,
        vertical and vertical.unit_conversion_factor * (1 if vertical.direction == "up" else -1),
        vertical.unit_name if vertical else "",
        code in _WEB_MERCATOR_CODES or "Pseudo Mercator" in wkt,
    )


@functools.lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> Any:
    try:
        return _pyproj().Transformer.from_crs(source, target, always_xy=True)
    except _pyproj().exceptions.ProjError as error:
        raise CaseError(f"there is no way to convert between the coordinate systems: {error}") from None


@dataclass(frozen=True)
class Reprojection:
    """The conversion between a map's own coordinates and the metres of a mesh in another, projected system."""

    source: CoordinateSystem
    target: CoordinateSystem

    def to_mesh(self, points: np.ndarray) -> np.ndarray:
        """Return the x and y in the mesh of some points of the map. Those that have no place there are infinite."""
        x, y = _transformer(self.source.plan, self.target.plan).transform(*points[:, :2].T.tolist())
        return np.column_stack([x, y]) * (self.target.length or 1.0)

    def to_map(self, points: np.ndarray) -> np.ndarray:
        """Return the x and y on the map of some points of the mesh."""
        x, y = (points[:, :2] / (self.target.length or 1.0)).T.tolist()
        return np.column_stack(_transformer(self.source.plan, self.target.plan).transform(x, y, direction="INVERSE"))

    def accuracy(self, point: np.ndarray) -> float | None:
        """Return the error in metres that the change of datum may have at a point of the map, or None if unknown."""
        self.to_mesh(point[None])
        used = _transformer(self.source.plan, self.target.plan)
        used = used.get_last_used_operation() if used.accuracy < 0 and "unavailable" in used.description else used
        return None if "ballpark" in used.description.lower() else max(float(used.accuracy), 0.0)


def degrees_error(name: str, can_reproject: bool = False) -> CaseError:
    """Return the error for a map whose coordinates are longitude and latitude."""
    cure = (
        'name a projected system for the model, such as its UTM zone in mesh.crs = "EPSG:32632"'
        if can_reproject
        else "project it to metres first, such as to its UTM zone with QGIS"
    )
    return CaseError(f"{name} is in degrees of longitude and latitude; {cure}")


def may_be_degrees(points: np.ndarray) -> bool:
    """Return whether all points lie within the range of longitude and latitude, or half a coarse pixel beyond."""
    return bool((np.abs(points[:, :2]) <= (362, 92)).all())


def looks_like_degrees(points: np.ndarray, widest: float = 5.0) -> bool:
    """Return whether points form a small patch far from the origin, as coordinates in degrees do.

    A laboratory model is as small, but is measured from its own corner.
    """
    size = np.ptp(points[:, :2], axis=0).max()
    return may_be_degrees(points) and size < widest and np.abs(points[:, :2]).min(axis=0).max() > max(2 * size, 1)
