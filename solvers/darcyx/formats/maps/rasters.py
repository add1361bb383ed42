"""The reading of one band of a raster with GDAL: GeoTIFF, NetCDF, GeoPackage, ERDAS Imagine and Surfer's grids."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from darcyx.formats.account import Account
from darcyx.formats.errors import CaseError, match
from darcyx.formats.gaps import equals_code, without_codes
from darcyx.formats.grid import Grid, GridRequest
from darcyx.formats.libraries import load_library
from darcyx.formats.limits import check_values
from darcyx.formats.maps.coordinates import WGS84, CoordinateSystem, coordinate_system
from darcyx.formats.maps.layers import check_geopackage, choose_layer
from darcyx.formats.maps.sidecars import isolated, names_another_file, system_beside
from darcyx.formats.point_tables import LENGTH_UNITS
from darcyx.formats.tables.headings import UnitHints, name_hints
from darcyx.formats.text import read_text

# The only drivers of GDAL that are used, each with the first bytes of its files and their usual suffix.
_DRIVERS = {
    "GTiff": ((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), ".tif"),
    "netCDF": ((b"CDF\x01", b"CDF\x02", b"\x89HDF\r\n"), ".nc"),
    "GPKG": ((b"SQLite format 3\0",), ".gpkg"),
    "HFA": ((b"EHFA_HEADER_TAG",), ".img"),
    "GSAG": ((b"DSAA", b"\xef\xbb\xbfDSAA"), ".grd"),
    "GSBG": ((b"DSBB",), ".grd"),
    "GS7BG": ((b"DSRB",), ".grd"),
}
_GDAL_SETTINGS = {
    "GTIFF_REPORT_COMPD_CS": "YES",  # for the vertical coordinate system
    "GDAL_PAM_ENABLED": "YES",  # for the .aux.xml file
    "GDAL_NETCDF_CENTERLONG_180": "NO",  # it would take 360 off an x in metres or kilometres too
}
_TIFF_ORIENTATION_TAG = 274


def raster_driver(path: Path) -> str | None:
    """Return the name of GDAL's driver for a file, judged by its first bytes, or None if it is no such raster."""
    with path.open("rb") as file:
        start = file.read(16)
    return next((driver for driver, (signatures, _) in _DRIVERS.items() if start.startswith(signatures)), None)


def raster_grid(
    name: str,
    rows: np.ndarray,
    corner: np.ndarray,
    steps: np.ndarray,
    system: CoordinateSystem | None,
    account: Account,
) -> Grid:
    """Return the grid of a raster's rows. `corner` is the outer corner of the first pixel, and `steps` have signs."""
    if not (np.isfinite([corner, steps]).all() and steps.all()):
        raise CaseError(f"{name} needs cells of a positive size")
    counts = rows.shape[::-1]
    account.facts.append(
        f"{counts[0]} x {counts[1]} cells of {abs(steps[0]):g} x {abs(steps[1]):g},"
        f" {'north' if steps[1] < 0 else 'south'} row first"
    )
    values = rows[:: int(np.sign(steps[1])), :: int(np.sign(steps[0]))].ravel()
    return Grid(name, values, counts, np.sort([corner, corner + steps * counts], axis=0), system=system, is_raster=True)


def without_no_data(
    values: np.ndarray, code: float | None, name: str, request: GridRequest, account: Account
) -> np.ndarray:
    """Return the values with NaN for the raster's own no-data code and for those that the case names."""
    if code is not None:
        values = np.where(equals_code(values, code) | (values == code), np.nan, values)
    return without_codes(values, request.missing.codes, lambda _: name, account)


def read_raster(path: Path, request: GridRequest, account: Account) -> Grid:
    """Read one band of a raster, with its mask, scale and offset applied."""
    with _opened(path, request, account) as (dataset, column):
        band = _choose_band(path.name, dataset, column)
        for shape in (dataset.shape, dataset.block_shapes[band]):
            check_values(math.prod(shape), path.name)
        if dataset.dtypes[band].startswith("complex"):
            raise CaseError(f"{path.name} must hold real numbers")
        corner, steps = _georeference(path.name, dataset)
        image = dataset.read(band + 1, out_dtype=float)
        image[dataset.read_masks(band + 1) == 0] = np.nan
        for alpha in _alpha_bands(dataset):
            image[dataset.read(alpha + 1) == 0] = np.nan
        values = without_no_data(image, dataset.nodatavals[band], path.name, request, account)
        if (factors := (dataset.scales[band], dataset.offsets[band])) != (1, 0):
            account.facts.append("its own scale {:g} and offset {:g}".format(*factors))
            values = values * factors[0] + factors[1]
        system = (
            coordinate_system(dataset.crs.to_wkt(version="WKT2_2019")) if dataset.crs else system_beside(path, account)
        )
        system, axis_length = _with_units_of_axes(system, dataset.tags())
        hints = _unit_hints(path.name, dataset, band, system)
    return replace(
        raster_grid(path.name, values, corner * axis_length, steps * axis_length, system, account), hints=hints
    )


@contextmanager
def _opened(path: Path, request: GridRequest, account: Account) -> Iterator[tuple[Any, int | str | None]]:
    """Yield a raster's dataset, or that of one of its layers, and what is left of the request to choose a band."""
    rasterio, driver = load_library("rasterio", "rasterio", "a raster"), raster_driver(path)
    assert driver
    with (
        isolated(path, _DRIVERS[driver][1]) as link,
        rasterio.Env(**_GDAL_SETTINGS),
        warnings.catch_warnings(),
        ExitStack() as stack,
    ):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)  # that is refused later

        def open_checked(name: Path | str, driver: str) -> Any:
            dataset = stack.enter_context(rasterio.open(name, driver=driver))
            if "OVERVIEW_FILE" in map(str.upper, dataset.tags(ns="OVERVIEWS")):  # reading the mask would open that
                raise names_another_file(path.name)
            return dataset

        try:
            _prepare(path, link, driver)
            if (mask := link.with_name(f"{link.name}.msk")).exists():
                open_checked(mask, "GTiff")
            dataset, choice, column = open_checked(link, driver), request.layer, request.column
            layers = _layers_of(dataset, link)
            # A variable may be named as a column, and the pages of a TIFF file count as its bands.
            if choice is None and layers and (isinstance(column, str) or driver == "GTiff"):
                choice, column = column, None
            if choice is not None or len(layers) > 1:
                chosen = layers[choose_layer(path.name, list(layers), [], choice, account)]
                dataset = open_checked(chosen, driver) if chosen else dataset
            yield dataset, column
        except (rasterio.errors.RasterioError, rasterio._err.CPLE_BaseError, UnicodeError) as error:
            cause = str(error.__cause__ or error).replace(str(link), path.name).replace(link.name, path.name)
            raise CaseError(f"cannot read {path.name}: {cause}") from None


def _prepare(path: Path, link: Path, driver: str) -> None:
    """Refuse a raster that GDAL would misread or complete from other files, and give a text grid its plain form."""
    if driver == "GPKG":
        check_geopackage(path)
    elif driver == "netCDF":
        _check_hdf5(path)
    elif driver == "GTiff" and _tiff_orientation(path) != 1:
        raise CaseError(f"{path.name} is stored turned or mirrored; save it again with gdalwarp")
    elif driver == "GSAG":
        text = read_text(path)
        link.unlink()
        link.write_text(re.sub(r"\s*\n", "\n", text.replace(",", " " if "." in text else ".") + "\n"), encoding="utf-8")


def _check_hdf5(path: Path) -> None:
    """Refuse a NetCDF-4 file that keeps some of its data in other files."""
    h5py = load_library("h5py", "h5py", "NetCDF")
    if not h5py.is_hdf5(path):
        return

    def is_outside(name: str, link: Any) -> bool | None:
        item = file[name] if isinstance(link, h5py.HardLink) else None
        is_stored_outside = isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)
        return isinstance(link, h5py.ExternalLink) or bool(is_stored_outside) or None

    try:
        with h5py.File(path, locking=False) as file:
            if file.visititems_links(is_outside):
                raise names_another_file(path.name)
    except OSError as error:
        raise CaseError(f"cannot read {path.name}: {error}") from None


def _tiff_orientation(path: Path) -> int:
    """Return the TIFF tag that says how the rows are stored, which GDAL ignores. The usual way is 1."""
    tiff = load_library("PIL.TiffImagePlugin", "pillow", "a GeoTIFF")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # GDAL reports a damaged file
        start = file.read(16)
        if start.startswith(b"MM\0+") or len(start) < 16:  # Pillow cannot read the first kind
            return 1
        tags = tiff.ImageFileDirectory_v2(start if b"+" in start[:4] else start[:8])
        file.seek(min(tags.next, path.stat().st_size))
        tags.load(file)
        return int(tags.get(_TIFF_ORIENTATION_TAG, 1))


def _layers_of(dataset: Any, link: Path) -> dict[str, str]:
    """Return GDAL's name for each variable, table or page of a file. It is "" if the dataset is that one already."""
    names = [name for key, name in dataset.tags(ns="SUBDATASETS").items() if key.endswith("NAME")]
    own_path = re.escape(str(link))  # a file's own metadata could list any other
    names = [
        name for name in names if re.fullmatch(rf'GTIFF_DIR:\d+:{own_path}|(NETCDF|GPKG):"?{own_path}"?:[^:"]+', name)
    ]
    if dataset.driver == "GTiff":
        return {f"page {number}": name for number, name in enumerate(names, 1)}
    own = dataset.count and dataset.tags(1).get("NETCDF_VARNAME", dataset.tags().get("IDENTIFIER"))
    return {name.rpartition(":")[2]: name for name in names} or ({own: ""} if own else {})


def _alpha_bands(dataset: Any) -> list[int]:
    return [band for band, meaning in enumerate(dataset.colorinterp) if meaning.name == "alpha"]


def _choose_band(name: str, dataset: Any, column: int | str | None) -> int:
    """Return the index of the band that `column` numbers or names, or of the only one."""
    count = dataset.count - len(_alpha_bands(dataset))
    if isinstance(column, str) and any(dataset.descriptions):
        titles = [title or "" for title in dataset.descriptions]
        return titles.index(match(column, filter(None, titles), f"band of {name}"))
    if isinstance(column, str) or not 1 <= (column or count) <= count or (column is None and count > 1):
        raise CaseError(f"{name} has {count} band(s); choose one by its number with `column`")
    return (column or 1) - 1


def _georeference(name: str, dataset: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the outer corner of the first pixel, and the steps to the next column and the next row."""
    matrix = np.reshape(tuple(dataset.transform)[:6], (2, 3))
    if dataset.transform.is_identity:
        cure = (
            "give it evenly spaced coordinates with the attributes `axis` or `standard_name`"
            if dataset.driver == "netCDF"
            else "save it as a GeoTIFF, or with a world file"
        )
        raise CaseError(f"{name} does not say where it lies; {cure}")
    steps = np.diag(matrix)
    if np.abs([matrix[0, 1], matrix[1, 0]]).max() > 1e-9 * np.abs(steps).max():
        raise CaseError(f"{name} is rotated; save it north up, such as with gdalwarp")
    return matrix[:, 2], steps


def _with_units_of_axes(system: CoordinateSystem | None, tags: dict[str, str]) -> tuple[CoordinateSystem | None, float]:
    """Return the system of a NetCDF file whose axes name their unit, and the factor from that unit to the system's."""
    units = {key.lower().removesuffix("#units"): unit.strip().lower() for key, unit in tags.items() if "#units" in key}
    if system is None and any(re.fullmatch(r"degrees?_?e(ast)?", unit) for unit in units.values()):
        return coordinate_system(WGS84), 1.0
    length = next((LENGTH_UNITS.get(units[axis]) for axis in ("x", "easting") if axis in units), None)
    if length is None or (system and system.is_geographic):
        return system, 1.0
    if system is None:
        return CoordinateSystem("a local grid", length=length), 1.0
    factor = length / (system.length or 1.0)
    return system, 1.0 if math.isclose(factor, 1, rel_tol=1e-5) else factor


def _unit_hints(name: str, dataset: Any, band: int, system: CoordinateSystem | None) -> UnitHints:
    """Return what a raster says about the unit of a band."""
    tags = {key.lower(): text for key, text in (dataset.tags() | dataset.tags(band + 1)).items()}
    unit = dataset.units[band] or tags.get("units") or tags.get("unit")
    title = dataset.descriptions[band] or tags.get("netcdf_varname", "")
    hints = name_hints(f"the band of {name}", "" if re.fullmatch(r"(?i)(band|layer)[ _]?\d+", title) else title)
    # GDAL also gives the unit of the vertical system as the band's, although the band need not hold heights.
    is_own = unit and not (system and unit == system.height_unit)
    return replace(
        hints, stated=[str(unit)] * bool(is_own) + hints.stated, height_unit=system.height_unit if system else ""
    )
