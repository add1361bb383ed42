"""The formulations of the models: their material keys, their fields and the units of both."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from darcyx.formats.errors import CaseError, match


@dataclass(frozen=True)
class Bounds:
    """An interval of allowed values, with the words that describe it in a message."""

    text: str
    lowest: float
    highest: float = math.inf
    closed: tuple[bool, bool] = (False, False)

    def contains(self, x: Any) -> Any:
        """Return whether each value lies within the bounds."""
        above = x >= self.lowest if self.closed[0] else x > self.lowest
        return above & (x <= self.highest if self.closed[1] else x < self.highest)


FINITE = Bounds("finite", -math.inf)
POSITIVE = Bounds("positive", 0)
NOT_NEGATIVE = Bounds("zero or positive", 0, closed=(True, False))
FRACTION = Bounds("above 0 and at most 1", 0, 1, (False, True))


@dataclass(frozen=True)
class Property:
    """The declaration of a key of [material], for a model of your own.

    Args:
        unit: The SI unit to which values are converted, such as "m/s", or "" for a pure number.
        default: The value in that unit if the case gives none.
        need: Whether the key is needed "always", only in a "transient" run, or is "optional".
        bounds: The allowed values; positive ones by default.
        tensor: Whether the value may be a vector of diagonal entries or a full tensor.
        uniform: Whether it must be one number for the whole domain.
        timed: Whether it may vary in time.
    """

    unit: str
    default: float | None = None
    need: Literal["always", "transient", "optional"] = "always"
    bounds: Bounds = POSITIVE
    tensor: bool = False
    uniform: bool = False
    timed: bool = False


@dataclass(frozen=True)
class Physics:
    """One formulation of a model, such as Darcy's law in heads or in pressures, with its keys and fields."""

    form: str
    materials: dict[str, Property]
    fields: dict[str, str]  # with their SI units; the first is the potential, such as the head, that drives the flow
    potentials: tuple[str, ...]  # the fields that a boundary or a well can give
    amount: str = "m^3"  # the unit of the conserved quantity
    degrees: tuple[int, ...] = (0, 1, 2)  # the first is the default
    units: dict[str, str] = field(default_factory=dict)

    @property
    def potential(self) -> str:
        """Return the name of the field that drives the flow, such as "head" or "pressure"."""
        return next(iter(self.fields))

    @property
    def is_gas(self) -> bool:
        return "pseudo_pressure" in self.fields

    @property
    def has_conduit(self) -> bool:
        """Return whether the model resolves the free flow in a conduit, as Stokes-Darcy does."""
        return "kinematic_pressure" in self.fields

    @property
    def has_water_table(self) -> bool:
        return "saturated_thickness" in self.fields

    def unit(self, quantity: str) -> str:
        """Return the SI unit of a quantity such as "rate", "flux", "source", "force", "conductance" or "resistance"."""
        if quantity == "line_conductance":
            return "m/s" if self.potential == "head" else f"m*{self.units['conductance']}"
        mass = self.amount == "kg"
        driving = self.fields.get("pseudo_pressure") or self.fields[self.potential]
        flows = {
            "length": "m",
            "velocity": "m/s",
            "rate": f"{self.amount}/s",
            "flux": "kg/m^2/s" if mass else "m/s",
            "source": "kg/m^3/s" if mass else "1/s",
            "quadratic_loss": f"{driving}*s^2/{'kg^2' if mass else 'm^6'}",
        }
        return (flows | self.units)[quantity]

    def extended(self, **materials: Property) -> "Physics":
        """Return this formulation with more material keys."""
        return replace(self, materials=self.materials | materials)


POTENTIALS = ("head", "pressure", "density", "pseudo_pressure", "kinematic_pressure")  # fields that drive a flow
VECTOR_FIELDS = ("flux", "velocity")
DERIVED_FIELDS = ("regime", "saturated_thickness")  # outputs only, which a case cannot give
_PERMEABILITY = Property("m^2", tensor=True, timed=True)
_CONDUCTIVITY = Property("m/s", tensor=True, timed=True)
_VISCOSITY = Property("Pa*s")
_DENSITY = Property("kg/m^3")
_POROSITY = Property("", need="transient", bounds=FRACTION)
_STORAGE = Property("1/m", need="transient", bounds=NOT_NEGATIVE)
_GRAVITY = Property("m/s^2", need="optional", bounds=NOT_NEGATIVE, uniform=True)
_EXPONENT = Property("", bounds=Bounds("at least 0 and below 1", 0, 1, (True, False)), timed=True)
_IZBASH_EXPONENT = replace(_EXPONENT, bounds=Bounds("at least -1 and below 1", -1, 1, (True, False)))
_QUADRATIC_RESISTANCE = Property("s^2/m^2", bounds=NOT_NEGATIVE)
_FORCHHEIMER_CONSTANT = Property("", bounds=NOT_NEGATIVE)
_PRESSURE_UNITS = {"force": "Pa/m", "conductance": "m/Pa/s", "resistance": "Pa*s/m"}

_HEAD_FORM = Physics(
    "head",
    {"conductivity": _CONDUCTIVITY, "storage": _STORAGE, "kinematic_viscosity": Property("m^2/s", 1e-6)},
    {"head": "m", "flux": "m/s"},
    ("head",),
    units={"force": "", "conductance": "1/s", "resistance": "s", "quadratic_loss": "s^2/m^5"},
)
_PRESSURE_FORM = Physics(
    "pressure",
    {
        "permeability": _PERMEABILITY,
        "viscosity": _VISCOSITY,
        "porosity": _POROSITY,
        "compressibility": Property("1/Pa", need="transient", bounds=NOT_NEGATIVE),
        "density": replace(_DENSITY, need="optional"),
        "gravity": _GRAVITY,
    },
    {"pressure": "Pa", "flux": "m/s"},
    ("pressure",),
    units=_PRESSURE_UNITS,
)
_DENSITY_FORM = Physics(
    "density",
    {
        "resistance": Property("", tensor=True, timed=True),  # its unit depends on the exponent
        "exponent": _IZBASH_EXPONENT,
        "porosity": Property("", 1, bounds=POSITIVE),
        "bulk_modulus": Property("Pa", 1),
    },
    {"density": "kg/m^3", "flux": "kg/m^2/s"},
    ("density",),
    amount="kg",
    units={"force": "kg/m^4", "conductance": "m/s", "resistance": "s/m"},
)
_COMMON_GAS_KEYS = {
    "forchheimer_constant": replace(_FORCHHEIMER_CONSTANT, need="optional"),
    "klinkenberg": Property("Pa", need="optional", bounds=NOT_NEGATIVE, uniform=True),
    "molar_mass": Property(
        "kg/mol", need="optional", bounds=Bounds('below 0.5 kg/mol, as "16 g/mol" is', 0, 0.5), uniform=True
    ),
}
_GAS_FORM = Physics(
    "gas",
    {
        "permeability": _PERMEABILITY,
        "viscosity": _VISCOSITY,
        "porosity": replace(_POROSITY, bounds=FRACTION),
        "gamma": Property("", bounds=Bounds("at least 1", 1, closed=(True, False)), uniform=True),
        "reference_pressure": Property("Pa", uniform=True),
        "reference_density": Property("kg/m^3", uniform=True),
        **_COMMON_GAS_KEYS,
    },
    {"pressure": "Pa", "density": "kg/m^3", "pseudo_pressure": "Pa*kg/m^3", "flux": "kg/m^2/s"},
    ("pressure", "density", "pseudo_pressure"),
    amount="kg",
    units=_PRESSURE_UNITS | {"force": "Pa*kg/m^4"},
)
_REAL_GAS = replace(
    _GAS_FORM,
    form="real gas",
    materials={
        "permeability": _PERMEABILITY,
        "porosity": _POROSITY,
        "gas": Property(""),  # a name or a table
        "temperature": Property("K", uniform=True),
        **_COMMON_GAS_KEYS,
    },
    fields=_GAS_FORM.fields | {"pseudo_pressure": "Pa/s"},
    units={"force": "Pa/s/m", "conductance": "kg/m^2/Pa", "resistance": "Pa*m^2/kg"},
)
_DRAG_FORM = Physics(
    "drag",
    {"drag": Property("Pa*s/m^2", tensor=True), "inertia": Property("kg/m^3", 1)},
    {"pressure": "Pa", "velocity": "m/s"},
    ("pressure",),
    degrees=(1, 0, 2),
    units=_PRESSURE_UNITS,
)
_INERTIAL_FORM = replace(
    _DRAG_FORM,
    form="pressure",
    materials={
        "permeability": replace(_PERMEABILITY, timed=False),
        "viscosity": _VISCOSITY,
        "density": replace(_DENSITY, need="transient"),
        "porosity": _POROSITY,
        "gravity": _GRAVITY,
    },
)
_STOKES_DARCY = Physics(
    "head",
    {
        "conductivity": replace(_CONDUCTIVITY, timed=False),
        "storage": _STORAGE,
        "kinematic_viscosity": Property("m^2/s", uniform=True),
        "gravity": Property("m/s^2", 9.81, uniform=True),
    },
    {"head": "m", "flux": "m/s", "velocity": "m/s", "kinematic_pressure": "m^2/s^2"},
    ("head", "kinematic_pressure"),
    degrees=(2,),
    units=_HEAD_FORM.units | {"force": "m/s^2"},
)
_IZBASH_KEYS = {"exponent": _IZBASH_EXPONENT, "reference_flux": Property("m/s", 1)}
_TRANSITION_KEYS = {"exponent": _EXPONENT, "transition_flux": Property("m/s")}
_HEAD_FORCHHEIMER = _HEAD_FORM.extended(quadratic_resistance=_QUADRATIC_RESISTANCE)
_PRESSURE_FORCHHEIMER = _PRESSURE_FORM.extended(density=_DENSITY, forchheimer_constant=_FORCHHEIMER_CONSTANT)

MODELS: dict[str, tuple[Physics, ...]] = {
    "darcy": (_HEAD_FORM, _PRESSURE_FORM),
    "pre-darcy": (_HEAD_FORM.extended(**_IZBASH_KEYS), _PRESSURE_FORM.extended(**_IZBASH_KEYS), _DENSITY_FORM),
    "forchheimer": (_HEAD_FORCHHEIMER, _PRESSURE_FORCHHEIMER),
    "mixed-regime": tuple(
        replace(physics.extended(**_TRANSITION_KEYS), fields=physics.fields | {"regime": ""})
        for physics in (_HEAD_FORCHHEIMER, _PRESSURE_FORCHHEIMER)
    ),
    "threshold-gradient": (
        _HEAD_FORM.extended(threshold=Property("", bounds=NOT_NEGATIVE)),
        _PRESSURE_FORM.extended(threshold=Property("Pa/m", bounds=NOT_NEGATIVE)),
    ),
    "isentropic-gas": (_GAS_FORM,),
    "real-gas": (_REAL_GAS,),
    "unsteady-darcy": (_DRAG_FORM, _INERTIAL_FORM),
    "stokes-darcy": (_STOKES_DARCY,),
    "navier-stokes-darcy": (_STOKES_DARCY,),
}


def _with_water_table(confined: Physics) -> Physics:
    """Return the formulation of an unconfined aquifer that goes with a confined one in heads."""
    surface = Property("m", bounds=FINITE)
    unconfined = confined.extended(
        storage=replace(_STORAGE, need="optional"),
        bottom=surface,
        top=replace(surface, need="optional"),
        specific_yield=_POROSITY,
    )
    return replace(unconfined, fields=confined.fields | {"saturated_thickness": "m"}, degrees=(0,))


for _name in ("darcy", "pre-darcy", "forchheimer", "mixed-regime", "threshold-gradient"):
    MODELS[_name] += (_with_water_table(MODELS[_name][0]),)
BUILT_IN = tuple(MODELS)  # users may register more


def material_keys() -> set[str]:
    """Return the names of the material keys of all models."""
    return {key for forms in MODELS.values() for physics in forms for key in physics.materials}


def choose_physics(model: str, keys: Iterable[tuple[str, str]]) -> Physics:
    """Return the formulation of a model that these material keys belong to, each given by its name and dotted path."""
    given = list(keys)
    forms = MODELS[model]
    known = dict.fromkeys(name for physics in forms for name in physics.materials)
    names = {match(name, known, f"material key of the model {model}", place) for name, place in given}
    physics = max(forms, key=lambda form: (next(iter(form.materials)) in names, len(names & set(form.materials))))
    for name, place in given:
        if name not in physics.materials:
            raise CaseError(
                f"does not go with `{next(iter(physics.materials))}`, whose keys are: {', '.join(physics.materials)}",
                place,
            )
    return physics
