"""Reading the [source] section, with its distributed sources, its leakage and its body force."""

from collections.abc import Mapping
from typing import Any

from darcyx.case import schema
from darcyx.case.physics import POSITIVE
from darcyx.case.problem import Leakage
from darcyx.case.readers.conditions import ConditionReader
from darcyx.case.readers.maps import read_polygons
from darcyx.case.values import Value
from darcyx.formats.errors import CaseError, blame
from darcyx.formats.maps.polygons import Polygon, checked_polygons


def source_keys(section: schema.Source) -> tuple[str, ...]:
    """Return the keys of the section that give or take fluid, in the order of the schema."""
    keys = (key for key in schema.Source.model_fields if key not in ("force", "concentration"))
    return tuple(key for key in keys if getattr(section, key) is not None)


def read_sources(
    conditions: ConditionReader, section: schema.Source
) -> tuple[dict[str, Value], dict[str, tuple[Polygon, ...]]]:
    """Return the given rates and the body force by their keys, and the polygons that some rates are confined to."""
    values, physics, sources, polygons = conditions.values, conditions.physics, {}, {}
    for name, quantity in schema.quantities(schema.Source).items():
        raw, key = getattr(section, name), f"source.{name}"
        if isinstance(raw, Mapping) and "polygon" in (table := {str(k).lower(): v for k, v in raw.items()}):
            if table.keys() != {"polygon", "value"}:
                raise CaseError("with a `polygon`, takes the `value` within it and nothing else", key)
            polygons[name] = _read_polygons(conditions, table["polygon"], f"{key}.polygon")
            raw, key = table["value"], f"{key}.value"
        if raw is not None:
            sources[name] = values.scalar(raw, key, physics.unit(quantity.name))
        if name in polygons and sources[name].variables - {"t"}:
            raise CaseError("may vary in time only; in a formula, where() confines a source too", key)
    if section.force is not None:
        sources["force"] = values.vector(section.force, "source.force", physics.unit("force"))
    return sources, polygons


def _read_polygons(conditions: ConditionReader, raw: Any, key: str) -> tuple[Polygon, ...]:
    with blame(key):
        if isinstance(raw, Mapping):
            return checked_polygons(read_polygons(conditions.values, raw, key)[0])
        if not (isinstance(raw, list) and all(isinstance(corner, list) for corner in raw)):
            raise CaseError('must be a list of corners [x, y], or { file = "…" }')
        return checked_polygons([(tuple(conditions.point(corner, key) or () for corner in raw),)])


def read_source_tables(conditions: ConditionReader, section: schema.Source) -> dict[str, dict[str, Value]]:
    """Return the values of each source that is a table of plain quantities, by the source's key and then their own."""
    tables: dict[str, dict[str, Value]] = {}
    for name, table in section:
        for inner, quantity in schema.quantities(type(table)).items() if isinstance(table, schema.Section) else ():
            if (raw := getattr(table, inner)) is not None:
                value = conditions.values.scalar(raw, f"source.{name}.{inner}", conditions.physics.unit(quantity.name))
                value.check(quantity.bounds)
                tables.setdefault(name, {})[inner] = value
    return tables


def read_leakage(conditions: ConditionReader, section: schema.Leakage | None) -> Leakage | None:
    """Return the resistance of an aquitard and the head or pressure above it, or None if the case has no leakage."""
    if section is None:
        return None
    given = conditions.given(section, "source.leakage", ())
    if given is None:
        raise CaseError("is missing", f"source.leakage.{conditions.physics.potential}")
    resistance = conditions.data("resistance", section.resistance, "source.leakage.resistance", series_files=False)
    resistance.check(POSITIVE)
    if "t" in resistance.variables:
        raise CaseError("cannot vary in time", resistance.key)
    return Leakage(resistance, given[0], conditions.data(*given, f"source.leakage.{given[0]}", series_files=False))
