"""The coordinate systems of maps, which are checked and give the unit of length. Nothing is reprojected."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from darcyx.formats.account import Account
from darcyx.formats.errors import CaseError
from darcyx.formats.text import read_text, sibling

_WEB_MERCATOR = (3857, 3785, 900913, 102100)


@dataclass(frozen=True)
class CoordinateSystem:
    """The coordinate system of a map, as far as its file describes it."""

    geographic: bool = False  # whether its coordinates are in degrees
    code: int | None = None  # its EPSG code
    length: float | None = None  # the size of its unit in metres

    def check(self, name: str, corners: np.ndarray, account: Account) -> None:
        """Refuse a map in degrees, and warn of one in Web Mercator. `corners` are some of the map's points."""
        if self.geographic and may_be_degrees(corners):
            raise degrees_error(name)
        if self.geographic:
            account.notes.append(f"{name} claims to be in degrees, but lies far beyond them; the claim is ignored")
        if self.code in _WEB_MERCATOR:
            account.warnings.append(
                f"{name} is in Web Mercator, whose lengths are too long by 1/cos(latitude); project it to UTM"
            )
        account.facts += [f"coordinates: EPSG:{self.code}"] if self.code else []


def degrees_error(name: str) -> CaseError:
    """Return the error for a map whose coordinates are longitude and latitude."""
    return CaseError(
        f"{name} is in degrees of longitude and latitude; project it to metres first, such as to its UTM zone with"
        " QGIS, ogr2ogr or gdalwarp"
    )


def may_be_degrees(points: np.ndarray) -> bool:
    """Return whether all points lie within the range of longitude and latitude."""
    return bool((np.abs(points[:, :2]) <= (360, 90)).all())


def looks_like_degrees(points: np.ndarray, widest: float = 5.0) -> bool:
    """Return whether points form a small patch far from the origin, as coordinates in degrees do.

    A laboratory model is as small, but is measured from its own corner.
    """
    size = np.ptp(points[:, :2], axis=0).max()
    return may_be_degrees(points) and size < widest and np.abs(points[:, :2]).min(axis=0).max() > max(2 * size, 1)


def system_beside(path: Path) -> CoordinateSystem | None:
    """Return the coordinate system from the .prj file beside a map, or None if there is none."""
    if not (projection := sibling(path, f"{path.stem}.prj")):
        return None
    text = re.split(r"VERT_?CR?S", read_text(projection).upper())[0]
    if not re.search(r"PROJCR?S|LOCAL_CS|ENGCRS", text):
        return CoordinateSystem(geographic=bool(re.search(r"GEO[GD]CR?S|GEOGRAPHIC", text)))
    units = re.findall(r'(?<!ANGLE)(?<!SCALE)UNIT\["[^"]*",\s*([\d.]+)', text)
    code = re.search(r'(?:AUTHORITY|ID)\["EPSG",\s*"?(\d+)"?\]\s*\]\s*,?\s*$', text)
    mercator = "AUXILIARY_SPHERE" in text or "PSEUDO-MERCATOR" in text
    return CoordinateSystem(
        False, _WEB_MERCATOR[0] if mercator else code and int(code[1]), float(units[-1]) if units else None
    )
