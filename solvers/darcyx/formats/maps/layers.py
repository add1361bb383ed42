"""The reading of a vector layer: from a GeoPackage, a shapefile, KML or GeoJSON, also out of a zip archive."""

import json
import re
import sqlite3
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any, Literal
from xml.etree import ElementTree

import numpy as np

from darcyx.formats.account import Account, comma_list
from darcyx.formats.errors import CaseError, match
from darcyx.formats.libraries import load_library
from darcyx.formats.limits import MAX_GIS_BYTES, check_bytes
from darcyx.formats.maps.coordinates import WGS84, CoordinateSystem, coordinate_system
from darcyx.formats.maps.sidecars import isolated, names_another_file, system_beside
from darcyx.formats.text import read_text

# GDAL chooses its driver by a file's content, so only a file that begins as its suffix promises is handed over.
_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0"}
_ARCHIVED_SUFFIXES = (".shp", ".shx", ".dbf", ".prj", ".cpg", ".kml")
_GEOJSON_TYPES = ("point", "multipoint", "linestring", "multilinestring", "polygon", "multipolygon")

type Shape = Literal["Polygon", "LineString"]


@dataclass(frozen=True, eq=False)
class Layer:
    """The features of one layer of a map, in the file's own coordinates."""

    name: str  # for messages
    geometries: np.ndarray  # of Shapely, or None; a missing height is NaN
    attributes: dict[str, list[Any]]  # a value for each feature, or None
    system: CoordinateSystem | None
    is_geojson: bool = False

    def parts(self) -> tuple[np.ndarray, np.ndarray]:
        """Return all single points, lines and polygons, and the index of the feature that each belongs to."""
        shapely, parts, owners = load_shapely(), self.geometries, np.arange(len(self.geometries))
        while True:
            parts, index = shapely.get_parts(parts, return_index=True)
            owners = owners[index]
            if (shapely.get_type_id(parts) <= shapely.GeometryType.POLYGON).all():
                return parts[~shapely.is_empty(parts)], owners[~shapely.is_empty(parts)]

    def lacks(self, what: str) -> CaseError:
        """Return the error for a layer that has no geometry of the kind that is needed."""
        kinds = sorted({item.geom_type for item in self.geometries if item is not None})
        return CaseError(f"{self.name} has no {what}, only: {', '.join(kinds) or 'nothing'}")


def load_shapely() -> Any:
    return load_library("shapely", "shapely", "a map")


def read_layer(path: Path, choice: int | str | None, wanted: Shape, account: Account) -> Layer:
    """Return the layer of a map that `choice` names, or else its only one, or its only one with the `wanted` shapes."""
    suffix = path.suffix.lower()
    check_bytes(path.name, path.stat().st_size, MAX_GIS_BYTES)
    if suffix in (".geojson", ".json"):
        if choice is not None:
            raise CaseError(f"`layer` has no meaning for {path.name}, since GeoJSON has only one")
        return _read_geojson(path, account)
    if suffix in (".zip", ".kmz"):
        with _unpacked(path) as files:
            return _read_one_of(path.name, files, choice, wanted, account)
    if suffix not in (*_SIGNATURES, ".kml"):
        raise CaseError(f"cannot read '{path.suffix}' files as a map; use .gpkg, .shp, .zip, .geojson, .kml or .kmz")
    return _read_with_gdal(path, choice, wanted, account)


def _read_one_of(name: str, files: list[Path], choice: int | str | None, wanted: Shape, account: Account) -> Layer:
    """Return a layer from the files of an archive: from its one KML file, or else the chosen one of its shapefiles."""
    if len(files) == 1 and files[0].suffix == ".kml":
        return replace(_read_with_gdal(files[0], choice, wanted, account), name=name)
    by_stem = {file.stem: file for file in files if file.suffix == ".shp"}
    chosen = _choose_by_shape(name, {stem: _shape_of(file) for stem, file in by_stem.items()}, choice, wanted, account)
    return replace(_read_with_gdal(by_stem[chosen], None, wanted, account), name=f"{name} (layer '{chosen}')")


def _shape_of(path: Path) -> str:
    """Return the kind of geometry in a shapefile, whose header has it as a number that ends in 3 or 5."""
    with path.open("rb") as file:
        return {3: "LineString", 5: "Polygon"}.get(int.from_bytes(file.read(36)[32:], "little") % 10, "")


def choose_layer(name: str, layers: list[str], fitting: list[str], choice: int | str | None, account: Account) -> str:
    """Return the layer of a file that `choice` names or numbers, or else the only one of those that are `fitting`."""
    if isinstance(choice, str):
        fitting = [match(choice, layers, f"layer of {name}")]
    elif choice is not None:
        fitting = layers[choice - 1 : choice]
    if len(fitting) != 1:
        raise CaseError(f"choose a `layer` of {name}; there are: {comma_list(layers) or 'none'}")
    account.skipped += [f"the layer '{layer}'" for layer in layers if layer != fitting[0]]
    return fitting[0]


def _choose_by_shape(
    name: str, shapes: dict[str, str], choice: int | str | None, wanted: Shape, account: Account
) -> str:
    """Return the name of the vector layer to read. `shapes` names the kinds of geometry in each layer."""
    fitting = [layer for layer, kinds in shapes.items() if wanted in kinds or len(shapes) == 1]
    return choose_layer(name, list(shapes), fitting, choice, account)


@contextmanager
def _unpacked(path: Path) -> Iterator[list[Path]]:
    """Yield the shapefiles and KML files of a zip archive, unpacked side by side into a temporary folder."""
    with tempfile.TemporaryDirectory(prefix="darcyx-") as folder:
        try:
            with zipfile.ZipFile(path) as archive:
                names = {item: PurePosixPath(item.filename.replace("\\", "/")) for item in archive.infolist()}
                wanted = [
                    item
                    for item, name in names.items()
                    if name.suffix.lower() in _ARCHIVED_SUFFIXES and not name.name.startswith("._")
                ]
                check_bytes(f"unpacked, {path.name}", sum(item.file_size for item in wanted), MAX_GIS_BYTES)
                for item in wanted:
                    file = Path(folder) / (names[item].stem + names[item].suffix.lower())
                    if file.exists():
                        raise CaseError(f"{path.name} holds two files named {file.name}; unpack the one that you mean")
                    with archive.open(item) as packed:
                        file.write_bytes(packed.read(item.file_size + 1))  # fails if the archive understates it
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
            raise CaseError(f"cannot unpack {path.name}: {error}") from None
        yield sorted(file for file in Path(folder).iterdir() if file.suffix in (".shp", ".kml"))


def check_geopackage(path: Path) -> None:
    """Refuse a GeoPackage with a virtual table other than a spatial index, since those can read other files."""
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as database:
            tables = database.execute("SELECT sql FROM sqlite_master WHERE type = 'table' AND rootpage = 0").fetchall()
    except sqlite3.Error as error:
        raise CaseError(f"cannot read {path.name}: {error}") from None
    if not all(
        re.fullmatch(r"(?is)CREATE VIRTUAL TABLE (\w+|\"[^\"]*\") USING (rtree|fts\d) ?\(.*", sql) for (sql,) in tables
    ):
        raise names_another_file(path.name)


def _checked_kml(path: Path) -> bytes:
    """Return a KML file as plain UTF-8, after checking that it is one and holds its own features."""
    try:
        root = ElementTree.fromstring(read_text(path).strip())
    except ElementTree.ParseError as error:
        raise CaseError(f"{path.name} is not valid KML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.tag != "kml":
        raise CaseError(f"{path.name} is not KML")
    if root.find(".//NetworkLink") is not None:
        raise names_another_file(path.name)
    root.attrib = {"xmlns": "http://www.opengis.net/kml/2.2"}
    return bytes(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))


def _read_with_gdal(path: Path, choice: int | str | None, wanted: Shape, account: Account) -> Layer:
    pyogrio, suffix = load_library("pyogrio", "pyogrio", "a vector map"), path.suffix.lower()
    with path.open("rb") as file:
        start = file.read(28)
    if not start.startswith(_SIGNATURES.get(suffix, b"")):
        raise CaseError(f"{path.name} is not a {suffix} file, or is damaged")
    if suffix == ".shp" and 2 * int.from_bytes(start[24:]) > path.stat().st_size:  # GDAL would read its beginning
        raise CaseError(f"{path.name} is cut short")
    if suffix == ".gpkg":
        check_geopackage(path)
    with isolated(path, suffix) as link, warnings.catch_warnings(), _restoring_index(pyogrio, link):
        warnings.simplefilter("ignore")  # of dropped measures and of rings that GDAL has mended
        if suffix == ".kml":
            link.unlink()
            link.write_bytes(_checked_kml(path))
        try:
            kinds = {name: kind for name, kind in pyogrio.list_layers(link) if kind}
            mixed = [
                name for name, kind in kinds.items() if kind.startswith(("Unknown", "Geometry")) and len(kinds) > 1
            ]
            for name in mixed:
                kinds[name] = " ".join({part.geom_type for part in _features_of(pyogrio, link, name).parts()[0]})
            chosen = _choose_by_shape(path.name, kinds, None if suffix == ".shp" else choice, wanted, account)
            layer = _features_of(pyogrio, link, chosen)
        except (RuntimeError, UnicodeError, load_shapely().errors.ShapelyError) as error:
            raise CaseError(f"cannot read {path.name}: {str(error).replace(str(link), path.name)}") from None
    if suffix == ".shp":
        layer = replace(layer, system=system_beside(path, account))
    return replace(layer, name=path.name + f" (layer '{chosen}')" * (len(kinds) > 1))


@contextmanager
def _restoring_index(pyogrio: Any, link: Path) -> Iterator[None]:
    """Let GDAL make the .shx file of a shapefile that has lost it."""
    before = pyogrio.get_gdal_config_option("SHAPE_RESTORE_SHX")
    pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": not link.with_suffix(".shx").exists()})
    try:
        yield
    finally:
        pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": before})


def _features_of(pyogrio: Any, link: Path, name: str) -> Layer:
    facts, _, geometries, columns = pyogrio.raw.read(link, layer=name)
    attributes = {str(field): column.tolist() for field, column in zip(facts["fields"], columns, strict=True)}
    if link.suffix == ".kml":  # its driver adds a dozen fields of its own
        own = ("tessellate", "extrude", "visibility", "altitudeMode", "drawOrder", "icon", "timestamp", "begin", "end")
        attributes = {field: values for field, values in attributes.items() if field not in own and any(values)}
    system = coordinate_system(facts["crs"]) if facts["crs"] and "Undefined" not in facts["crs"] else None
    return Layer(name, load_shapely().from_wkb(geometries, on_invalid="fix"), attributes, system)


def _read_geojson(path: Path, account: Account) -> Layer:
    """Read GeoJSON without GDAL, which would fetch a linked coordinate system and take a missing height for zero."""
    try:
        content = json.loads(read_text(path, MAX_GIS_BYTES))
        items = content["features"] if content["type"] == "FeatureCollection" else [content]
        shapes = [item["geometry"] if item["type"] == "Feature" else item for item in items]
        properties = [dict(item.get("properties") or {}) for item in items]
        named = str((content.get("crs") or {}).get("properties", {}).get("name", ""))
    except CaseError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise CaseError(f"{path.name} is not valid GeoJSON: {error!r}") from None
    geometries = np.empty(len(shapes), dtype=object)
    try:
        geometries[:] = [_as_geometry(shape) for shape in shapes]
    except CaseError as error:
        raise CaseError(f"{path.name} {error.cause}") from None
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError):
        raise CaseError(f"{path.name} has coordinates that are not lists of numbers") from None
    system = coordinate_system(WGS84 if "CRS84" in named else named) if named else None
    if content.get("crs") and system is None:
        account.warnings.append(
            f"the coordinate system '{named}' of {path.name} is unknown, so it is taken in that of the mesh"
        )
    fields = dict.fromkeys(field for row in properties for field in row)
    attributes = {field: [row.get(field) for row in properties] for field in fields}
    return Layer(path.name, geometries, attributes, system, is_geojson=True)


def _as_geometry(shape: dict[str, Any] | None) -> Any:
    """Return a geometry of GeoJSON as one of Shapely. Polygons lose their heights, and missing heights are NaN."""
    shapely = load_shapely()
    if not shape:
        return None
    if (kind := str(shape["type"]).strip().lower()) == "geometrycollection":
        return shapely.GeometryCollection([_as_geometry(part) for part in shape["geometries"]])
    if kind not in _GEOJSON_TYPES:
        raise CaseError(f"has a feature of the unknown type '{shape['type']}'")
    parts = [part for part in (shape["coordinates"] if kind.startswith("multi") else [shape["coordinates"]]) if part]
    if kind.endswith("polygon"):
        rings = [[np.array([point[:2] for point in ring], dtype=float) for ring in part] for part in parts]
        return shapely.MultiPolygon([(outer, holes) for outer, *holes in rings])
    if kind.endswith("point"):
        return shapely.MultiPoint([point[:2] for point in parts])
    lines = [np.array([[*point, np.nan][:3] for point in part], dtype=float) for part in parts]
    with np.errstate(invalid="ignore"):
        return shapely.MultiLineString([line for line in lines if len(line) > 1])
