"""The files beside a map that belong to it, and a private folder in which GDAL sees nothing else.

GDAL opens whatever lies beside a map, with any of its drivers, and some of those formats name URLs or other paths.
"""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from darcyx.formats.account import Account
from darcyx.formats.errors import CaseError
from darcyx.formats.libraries import load_library
from darcyx.formats.maps.coordinates import CoordinateSystem, coordinate_system
from darcyx.formats.text import read_text, sibling

_BINARY_SIDECARS = ("{stem}.shx", "{stem}.dbf", "{stem}.ige", "{name}.msk")
_WORLD_FILES = ("{stem}.tfw", "{stem}.tifw", "{stem}.wld")
_TEXT_SIDECARS = ("{stem}.cpg", "{name}.aux.xml", *_WORLD_FILES)
SIDECARS = ("{stem}.prj", *_BINARY_SIDECARS, *_TEXT_SIDECARS)
_MAX_TEXT_BYTES = 20_000_000


def sidecar(path: Path, pattern: str) -> Path | None:
    """Return the file beside a map whose name fits one of the `SIDECARS`, or None."""
    return sibling(path, pattern.format(stem=path.stem, name=path.name))


@contextmanager
def isolated(path: Path, suffix: str) -> Iterator[Path]:
    """Yield a link to a map, with a plain name and this suffix, in a folder that holds only it and its sidecars."""
    with tempfile.TemporaryDirectory(prefix="darcyx-") as folder:
        link = Path(folder) / f"map{suffix}"
        link.symlink_to(path.absolute())
        for pattern in (*_BINARY_SIDECARS, *_TEXT_SIDECARS):
            if (found := sidecar(path, pattern)) and found.is_file():
                copy = link.with_name(pattern.format(stem=link.stem, name=link.name))
                if pattern in _BINARY_SIDECARS:
                    copy.symlink_to(found.absolute())
                else:
                    text = read_text(found, _MAX_TEXT_BYTES)
                    copy.write_text(text.replace(",", ".") if pattern in _WORLD_FILES else text, encoding="utf-8")
        yield link


def system_beside(path: Path, account: Account) -> CoordinateSystem | None:
    """Return the coordinate system from the .prj file beside a map, or None if there is none or it is empty."""
    projection = sidecar(path, "{stem}.prj")
    if not (projection and (text := read_text(projection, _MAX_TEXT_BYTES).strip())):
        return None
    if found := coordinate_system(_arcinfo_as_wkt(text) if text.lower().startswith("projection") else text):
        return found
    # A text that is too incomplete to place the map may still name its unit.
    if re.match(r"(?i)PROJCS|LOCAL_CS", text) and (sizes := re.findall(r'(?i)UNIT\["[^"]*",\s*(\d[\d.]*)', text)):
        return CoordinateSystem(f"the incomplete system of {projection.name}", length=float(sizes[-1]))
    if re.match(r"(?i)GEOGCS|projection\s+geographic", text):
        return CoordinateSystem(f"the incomplete system of {projection.name}")
    account.warnings.append(
        f"{projection.name} is not understood, so {path.name} is taken in the system and unit of the mesh"
    )
    return None


def _arcinfo_as_wkt(text: str) -> str:
    """Return a projection in ArcInfo's old list of keywords as WKT. Only GDAL knows it, and only beside a raster."""
    rasterio = load_library("rasterio", "rasterio", "ArcInfo's projection file")
    with tempfile.TemporaryDirectory(prefix="darcyx-") as folder:
        raster = Path(folder) / "map.asc"
        raster.write_text("ncols 1\nnrows 1\nxllcorner 1\nyllcorner 1\ncellsize 1\n0\n")
        raster.with_suffix(".prj").write_text(text + "\n", encoding="utf-8")
        with rasterio.Env(), rasterio.open(raster, driver="AAIGrid") as dataset:
            return str(dataset.crs.to_wkt()) if dataset.crs else ""


def names_another_file(name: str) -> CaseError:
    """Return the error for a map that would make GDAL open a further path or a URL."""
    return CaseError(f"{name} refers to another file or address, which is not followed; save it with its own data")
