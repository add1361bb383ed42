"""The solute transport of a case as it was understood, and the properties of the medium that it needs."""

from dataclasses import dataclass

import numpy as np

from darcyx.case.physics import FRACTION, NOT_NEGATIVE, Bounds, Property
from darcyx.case.values import Value

CONCENTRATION, IMMOBILE_CONCENTRATION, AGE = "concentration", "immobile_concentration", "age"
CONCENTRATION_UNIT = "kg/m^3"
RELEASE, DECAY = "release", "decay"  # the entries of the solute's budget that no water carries
DISPERSIVITIES = ("longitudinal_dispersivity", "transverse_dispersivity", "vertical_dispersivity")

# The properties that may vary in space and by region. The key `dispersivity` gives three of them.
MEDIUM = {
    "porosity": Property("", bounds=FRACTION),
    **dict.fromkeys(DISPERSIVITIES, Property("m", 0, bounds=NOT_NEGATIVE)),
    "diffusion": Property("m^2/s", 0, bounds=NOT_NEGATIVE),
    "retardation": Property("", 1),
    "decay": Property("1/s", 0, bounds=NOT_NEGATIVE),
    "immobile_porosity": Property("", 0, bounds=Bounds("at least 0 and below 1", 0, 1, (True, False))),
    "exchange_rate": Property("1/s", 0, bounds=NOT_NEGATIVE),
    "initial": Property(CONCENTRATION_UNIT, 0, bounds=NOT_NEGATIVE),
}


def capture_field(outlet: str) -> str:
    """Return the name of the field that has the probability of leaving by a well or a boundary."""
    return f"capture.{outlet}"


def is_transported(field: str) -> bool:
    """Return whether a field of the results is one of the transport's."""
    return field in (CONCENTRATION, IMMOBILE_CONCENTRATION, AGE) or field.startswith(capture_field(""))


@dataclass(frozen=True)
class Release:
    """An instantaneous injection of solute: at a point, or into the water that enters by a boundary or a well."""

    key: str
    mass: float
    time: float
    at: tuple[float, ...] | None
    inlet: str | None


@dataclass(frozen=True, eq=False)
class Transport:
    """The [transport] section, with the concentrations and releases that the rest of the case gives."""

    medium: dict[str, list[tuple[str | None, Value]]]  # by the keys of `MEDIUM`, like the materials of the flow
    inflows: dict[str, Value]  # by the name of a budget entry, the concentration of the water that enters
    fixed: dict[str, Value]  # by the name of a boundary, the concentration that is held on it
    releases: list[Release]
    pipe_dispersivities: list[float | None]  # one for each pipe, or None where the case gives none
    degree: int
    has_age: bool
    captures: tuple[str, ...]  # the wells and boundaries whose capture zones are wanted
    has_steady_flow: bool  # whether the run's time steps, if it has any, are only those of the transport
    landings: np.ndarray  # the times at which the solute's data jump or bend
    jumps: np.ndarray

    @property
    def has_immobile_water(self) -> bool:
        return any(value.number != 0 for _, value in self.medium["immobile_porosity"])

    @property
    def fields(self) -> dict[str, str]:
        """Return the names of the fields that the transport adds to the results, with their SI units."""
        solute = [CONCENTRATION, IMMOBILE_CONCENTRATION] if self.has_immobile_water else [CONCENTRATION]
        return (
            dict.fromkeys(solute, CONCENTRATION_UNIT)
            | ({AGE: "s"} if self.has_age else {})
            | dict.fromkeys(map(capture_field, self.captures), "")
        )
