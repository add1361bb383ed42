"""The reading of georeferenced rasters: GeoTIFF, and the ASCII grids of ESRI and GRASS."""

import logging
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from darcyx.formats.account import Account
from darcyx.formats.coordinates import CoordinateSystem, system_beside
from darcyx.formats.errors import CaseError
from darcyx.formats.gaps import equals_code, without_codes
from darcyx.formats.grid import Grid, GridRequest
from darcyx.formats.libraries import load_library
from darcyx.formats.limits import check_values
from darcyx.formats.tables.headings import UnitHints
from darcyx.formats.text import is_number, read_text, sibling, to_float

_ESRI_KEYS = ("ncols", "nrows", "xllcorner", "yllcorner", "xllcenter", "yllcenter", "cellsize", "dx", "dy")
_GRASS_KEYS = ("north:", "south:", "east:", "west:", "rows:", "cols:", "multiplier:")
_GAP_KEYS = ("nodata_value", "nodata", "null:")
_LINEAR_UNITS = {9001: 1.0, 9002: 0.3048, 9003: 1200 / 3937, 9036: 1000.0}  # by EPSG's codes
_GEOGRAPHIC, _USER_DEFINED, _PIXEL_IS_POINT = 2, 32767, 2  # GeoTIFF's codes


def _grid_arguments(
    name: str,
    rows: np.ndarray,
    corner: np.ndarray,
    steps: np.ndarray,
    system: CoordinateSystem | None,
    account: Account,
) -> dict[str, Any]:
    """Return the arguments of the `Grid` for a raster's rows.

    `corner` is the outer corner of the first pixel, and the `steps` along x and y have signs.
    """
    if not (np.isfinite([corner, steps]).all() and steps.all()):
        raise CaseError(f"{name} needs cells of a positive size")
    counts = rows.shape[::-1]
    extent = np.sort([corner, corner + steps * counts], axis=0)
    if system:
        system.check(name, extent, account)
    account.facts.append(
        f"{counts[0]} x {counts[1]} cells of {abs(steps[0]):g} x {abs(steps[1]):g},"
        f" {'north' if steps[1] < 0 else 'south'} row first"
    )
    values = rows[:: int(np.sign(steps[1])), :: int(np.sign(steps[0]))].ravel()
    length = system and system.length
    return {"source": name, "values": values, "counts": counts, "extent": extent, "system": system, "length": length}


def _mask_missing_values(
    values: np.ndarray, code: float | None, name: str, request: GridRequest, account: Account
) -> np.ndarray:
    """Return the values with NaN for the raster's own no-data code and for those that the case names."""
    if code is not None:
        values = np.where(equals_code(values, code) | (values == code), np.nan, values)
    return without_codes(values, request.missing.codes, lambda _: name, account)


def read_text_raster(path: Path, request: GridRequest, account: Account) -> Grid:
    """Read an ESRI or GRASS ASCII grid."""
    name, text = path.name, read_text(path)
    header: dict[str, float] = {}
    rows, gap = [], "*"
    separators = r"[\s;]+" if "." not in text else r"[\s;,]+"
    for number, line in enumerate(text.split("\n"), 1):
        line = re.sub(separators, " ", line.partition("#")[0]) if re.search("[#;,]", line) else line
        words = line.replace(",", ".").replace(":", ": ").split()
        key = words[0].lower() if len(words) == 2 else ""
        try:
            if key in _GAP_KEYS:
                gap = words[1]
            elif key in (*_ESRI_KEYS, *_GRASS_KEYS):
                header[key] = to_float(words[1])
            elif header and key != "type:":
                rows.append(_parse_row(words, gap))
            elif words and not header:
                account.skipped.append(f"the line '{line[:40]}'")
        except ValueError:
            raise CaseError(f"{name}, line {number}: '{line[:40]}' is not a row of numbers") from None
    counts, corner, steps = _raster_header(name, header)
    values = np.concatenate([np.empty(0), *rows])
    if values.size != math.prod(counts):
        raise CaseError(f"{name} has {values.size} values, but its header promises {counts[0]} x {counts[1]}")
    widths = {row.size for row in rows if row.size}
    if counts[0] != counts[1] > 1 < counts[0] and widths == {counts[1]} and counts[0] % counts[1]:
        raise CaseError(f"{name} has rows of {counts[1]} values, but its header says {counts[0]}; is it transposed?")
    values = _mask_missing_values(
        values, to_float(gap) if is_number(gap) else -9999 if gap == "*" else None, name, request, account
    )
    values = values.reshape(counts[::-1]) * header.get("multiplier:", 1)
    north_west = corner + steps * (0, counts[1])
    return Grid(**_grid_arguments(name, values, north_west, steps * (1, -1), system_beside(path), account))


def _parse_row(words: list[str], gap: str) -> np.ndarray:
    try:
        return np.array(words, dtype=float)
    except ValueError:
        return np.array([math.nan if word.lower() == gap.lower() else to_float(word) for word in words])


def _raster_header(name: str, header: dict[str, float]) -> tuple[tuple[int, int], np.ndarray, np.ndarray]:
    """Return the counts of cells, the south-western corner and the cell size from an ASCII grid's header."""
    try:
        if "north:" in header:
            counts = (int(header["cols:"]), int(header["rows:"]))
            corner = np.array([header["west:"], header["south:"]])
            steps = (np.array([header["east:"], header["north:"]]) - corner) / np.maximum(counts, 1)
        else:
            counts = (int(header["ncols"]), int(header["nrows"]))
            steps = np.array([header.get("dx") or header["cellsize"], header.get("dy") or header["cellsize"]])
            corner = np.array([
                header[f"{axis}llcenter"] - step / 2 if f"{axis}llcenter" in header else header[f"{axis}llcorner"]
                for axis, step in zip("xy", steps, strict=True)
            ])  # fmt: skip
    except KeyError as missing:
        raise CaseError(f"the header of the raster {name} lacks {missing.args[0].upper()}") from None
    except (ValueError, OverflowError):
        counts, corner, steps = (0, 0), np.zeros(2), np.zeros(2)
    if min(counts) < 1 or not (steps > 0).all():
        raise CaseError(f"the raster {name} needs positive NCOLS, NROWS and CELLSIZE")
    return counts, corner, steps


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_geotiff(path: Path, request: GridRequest, account: Account) -> Grid:
    """Read one band of a GeoTIFF, with its scale, offset and mask applied."""
    tifffile = load_library("tifffile", "tifffile", "a GeoTIFF")
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # what matters is raised
    try:
        with tifffile.TiffFile(path) as file:
            page = file.pages.first
            check_values(math.prod(page.shaped), path.name)
            band, image = _read_band(path.name, file, request.column)
            tags = {tag.name: tag.value for tag in page.tags.values()}
            keys = page.geotiff_tags or {}
    except (CaseError, MemoryError):
        raise
    except Exception as error:  # its decoders raise whatever they run into
        raise CaseError(f"cannot read {path.name}: {error}") from None
    if tags.get("Orientation", 1) != 1:
        raise CaseError(f"{path.name} is stored turned or mirrored; save it again with gdalwarp")
    facts = _band_facts(path, tags, band)
    gap = to_float(facts["nodata"]) if is_number(facts.get("nodata", "")) else None
    values = _mask_missing_values(image, gap, path.name, request, account)
    scale, offset = to_float(facts.get("scale", "1")), to_float(facts.get("offset", "0"))
    account.facts += [f"its own scale {scale:g} and offset {offset:g}"] if (scale, offset) != (1, 0) else []
    corner, steps = _georeference(path, tags, keys)
    hints = UnitHints(f"the band of {path.name}", [facts["unittype"]] if "unittype" in facts else [])
    system = _coordinate_system(path.name, keys) or system_beside(path)
    return Grid(**_grid_arguments(path.name, values * scale + offset, corner, steps, system, account), hints=hints)


def _read_band(name: str, file: Any, column: int | str | None) -> tuple[int, np.ndarray]:
    """Return the index of the chosen band, and its values with NaN where the file masks them."""
    images = [page for page in file.pages if not page.is_reduced and not page.is_mask]
    masks = [page for page in file.pages if page.is_mask and not page.is_reduced]
    first = file.pages.first
    alpha = int(any(kind in (1, 2) for kind in first.extrasamples))
    count = (first.samplesperpixel - alpha) * len(images)
    if isinstance(column, str) or (column or count) > count or (column is None and count > 1):
        raise CaseError(f"{name} has {count} band(s); choose one by its number with `column`")
    page, sample = divmod((column or 1) - 1, first.samplesperpixel - alpha)
    if images[page].dtype.kind not in "fiub" or images[page].shaped != first.shaped:
        raise CaseError(f"{name} must hold real numbers, in bands of one size")
    planes = np.moveaxis(images[page].asarray().reshape(first.shaped), -1, 1).reshape(-1, *first.shaped[2:4])
    image = planes[sample].astype(float)
    for mask in [planes[-1]] * alpha + [mask.asarray() for mask in masks[:1]]:
        image[mask == 0] = np.nan
    return (column or 1) - 1, image


def _band_facts(path: Path, tags: dict[str, Any], band: int) -> dict[str, str]:
    """Return a band's no-data code, scale, offset and unit, as GDAL keeps them in the file or beside it."""
    facts = {"nodata": str(tags["GDAL_NODATA"]).strip("\0 ")} if "GDAL_NODATA" in tags else {}
    for attributes, text in re.findall(r"<Item ([^>]*)>([^<]*)<", tags.get("GDAL_METADATA", "")):
        role = re.search(r'role="(scale|offset|unittype)"', attributes)
        facts |= {role[1]: text} if role and f'sample="{band}"' in attributes else {}
    if beside := sibling(path, f"{path.name}.aux.xml"):
        text = read_text(beside)
        if "<GeoTransform>" in text:
            raise CaseError(f"{beside.name} moves the raster; save it again with gdal_translate, which takes that in")
        own = re.search(rf'(?s)<PAMRasterBand band="{band + 1}".*?</PAMRasterBand>', text)
        for name, value in re.findall(r"<(NoData|Scale|Offset|UnitType)[^>]*>([^<]*)<", own[0] if own else ""):
            facts[name.lower()] = value
    if not all(is_number(facts.get(name, "0")) for name in ("scale", "offset")):
        raise CaseError(f"the scale or offset of {path.name} is not a number")
    return facts


def _georeference(path: Path, tags: dict[str, Any], keys: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return the outer corner of the first pixel, and the steps to the next column and the next row."""
    at_centres = keys.get("GTRasterTypeGeoKey") == _PIXEL_IS_POINT
    world = next(filter(None, (sibling(path, path.stem + end) for end in (".tfw", ".tifw", ".wld"))), None)
    if "ModelTransformationTag" in tags:
        matrix = np.reshape(tags["ModelTransformationTag"], (4, 4))[:2, [0, 1, 3]]
    elif "ModelPixelScaleTag" in tags and "ModelTiepointTag" in tags:
        tie, steps = np.ravel(tags["ModelTiepointTag"]), np.multiply(tags["ModelPixelScaleTag"][:2], (1, -1))
        matrix = np.column_stack([np.diag(steps), tie[3:5] - tie[:2] * steps])
    elif world and len(words := read_text(world).replace(",", ".").split()) == 6 and all(map(is_number, words)):
        matrix, at_centres = np.reshape([to_float(word) for word in words], (3, 2)).T, True
    else:
        raise CaseError(f"{path.name} does not say where it lies; save it as a GeoTIFF, or with a world file")
    steps = np.diag(matrix)
    if np.abs([matrix[0, 1], matrix[1, 0]]).max() > 1e-9 * np.abs(steps).max():
        raise CaseError(f"{path.name} is rotated; save it north up, such as with gdalwarp")
    return matrix[:, 2] - at_centres * steps / 2, steps


def _coordinate_system(name: str, keys: dict[str, Any]) -> CoordinateSystem | None:
    """Return the coordinate system that a GeoTIFF's keys describe, or None."""
    code, unit = (keys.get(key) and int(keys[key]) for key in ("ProjectedCSTypeGeoKey", "ProjLinearUnitsGeoKey"))
    if keys.get("GTModelTypeGeoKey") == _GEOGRAPHIC:
        return CoordinateSystem(geographic=True)
    length = _LINEAR_UNITS.get(unit or 0) or keys.get("ProjLinearUnitSizeGeoKey")
    if unit and not length:
        raise CaseError(f"{name} has its coordinates in EPSG's unit {unit}; project it to metres")
    return CoordinateSystem(False, None if code == _USER_DEFINED else code, length) if code or length else None
