"""The checks that the rest of a case fits an aquifer with a water table."""

from darcyx.case import schema
from darcyx.case.problem import Materials
from darcyx.formats.errors import CaseError

_THICKNESS_CHANGES_TEXT = "and the saturated thickness changes"


def check_water_table(document: schema.Document, materials: Materials, notes: list[str]) -> None:
    """Raise a CaseError for a key that has no meaning where the saturated thickness changes."""
    if document.mesh.thickness is not None:
        raise CaseError("cannot stand beside `material.bottom`; give `material.top` for a roof", "mesh.thickness")
    if document.manufactured:
        raise CaseError("has no water table; compare with [exact]", "manufactured")
    source = document.source or schema.Source()
    if source.rate is not None:
        raise CaseError(
            f"is per volume, {_THICKNESS_CHANGES_TEXT}; give `recharge`, which is per plan area", "source.rate"
        )
    if source.force is not None:
        raise CaseError("cannot stand beside `material.bottom`, where the head alone drives the flow", "source.force")
    for name, section in document.boundary.items():
        for kind, quantity in schema.quantities(schema.Boundary).items():
            if quantity.name != "rate" and getattr(section, kind) not in (None, 0):
                raise CaseError(
                    f"is per area, {_THICKNESS_CHANGES_TEXT}; give the boundary's whole `rate`",
                    f"boundary.{name}.{kind}",
                )
    if "storage" in materials and "top" not in materials:
        notes.append("material.storage is not used: with no `top`, the aquifer stores by its specific yield alone")
