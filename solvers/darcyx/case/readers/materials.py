"""The reading of the [material] section."""

from collections.abc import Iterable, Mapping
from typing import Any

from darcyx.case import formulas, schema
from darcyx.case.physics import POSITIVE, Physics, choose_physics, material_keys
from darcyx.case.problem import Materials
from darcyx.case.readers.values import ValueReader
from darcyx.case.values import Value
from darcyx.formats.errors import CaseError

_KEYS_OF_VALUE_TABLES = {"formula", "file", "field", "times"}


def _material_entries(document: schema.Document) -> Iterable[tuple[str | None, str, str, Any]]:
    """Yield the region (None for everywhere), the name, the dotted path and the content of each material key."""
    keys = material_keys()
    for name, raw in document.material.items():
        is_value = not isinstance(raw, Mapping) or bool(_KEYS_OF_VALUE_TABLES & {key.lower() for key in raw})
        is_value = is_value or (name.lower() == "gas" and document.model == "real-gas")
        if is_value or (name.lower() in keys and not keys & {key.lower() for key in raw}):
            yield None, name.lower(), f"material.{name}", raw
        else:
            yield from ((name, key.lower(), f"material.{name}.{key}", item) for key, item in raw.items())


def read_physics(document: schema.Document) -> Physics:
    """Return the formulation of the case's model that its material keys belong to."""
    return choose_physics(document.model, [(name, key) for _, name, key, _ in _material_entries(document)])


def read_materials(document: schema.Document, physics: Physics, values: ValueReader) -> Materials:
    """Return the checked values of all material keys, with the defaults of those that are not given."""
    entries = sorted(_material_entries(document), key=lambda entry: entry[0] is not None)
    materials: Materials = {}
    for name, rule in physics.materials.items():
        pieces: list[tuple[str | None, Value]] = []
        for region, _, key, raw in (entry for entry in entries if entry[1] == name):
            raw = 1 if name == "gas" and physics.is_gas else raw  # `GasReader` reads it
            value = values.value(raw, key, rule.unit) if rule.tensor else values.scalar(raw, key, rule.unit)
            if rule.uniform and (region is not None or value.number is None):
                raise CaseError("must be one number for the whole domain, in [material]", key)
            if "t" in value.variables and not rule.timed:
                raise CaseError("cannot vary in time in this model", key)
            for leaf in value.leaves() if len(value.shape) < 2 else ():
                leaf.check(rule.bounds)
            pieces.append((region, value))
        if rule.default is not None and (not pieces or pieces[0][0] is not None):
            pieces.insert(0, (None, Value(f"material.{name}", formulas.number(rule.default))))
        if pieces:
            materials[name] = pieces
        elif rule.need == "always" or (rule.need == "transient" and document.time):
            when = " in a transient run" if rule.need == "transient" else ""
            raise CaseError(f"is missing; the model {document.model} needs it{when}", f"material.{name}")
    if physics.form == "pressure" and "gravity" in materials and "density" not in materials:
        raise CaseError("is missing; buoyancy needs it beside `gravity`", "material.density")
    if physics.has_water_table and "top" in materials and document.time:
        if "storage" not in materials:
            raise CaseError("is missing; the aquifer stores by it where the head is above `top`", "material.storage")
        for _, value in materials["storage"]:
            value.check(POSITIVE)
    return materials
