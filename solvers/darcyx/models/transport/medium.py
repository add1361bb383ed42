"""The porous medium as a solute meets it, with one value of each property in each owned cell."""

from dataclasses import replace

import numpy as np

from darcyx.assembly.integrals import values_at_centres
from darcyx.assembly.kernels import FormKernel, PointKernel
from darcyx.assembly.parallel import total
from darcyx.case.formulas import number
from darcyx.case.problem import Problem
from darcyx.case.transport import DISPERSIVITIES, MEDIUM
from darcyx.case.values import Value
from darcyx.domain.coefficients import Coefficients
from darcyx.formats.errors import CaseError
from darcyx.models.discretisations.model import Model

# A resolved conduit has these properties, unless its region has its own.
_OPEN_WATER = {"porosity": 1, "retardation": 1, "immobile_porosity": 0, **dict.fromkeys(DISPERSIVITIES, 0)}
_DRY_FILM = 1e-6  # a dry cell keeps this share of the least saturated thickness, so that it has a concentration


def with_solute_medium(problem: Problem) -> Problem:
    """Return a problem whose materials are those of its transport, so that `Coefficients` can evaluate them."""
    assert problem.transport is not None
    medium, conduits = dict(problem.transport.medium), problem.interface.conduit if problem.interface else ()
    for name, value in _OPEN_WATER.items():
        own = {region for region, _ in medium[name]}
        medium[name] = medium[name] + [
            (region, Value(f"transport.{region}.{name}", number(value))) for region in conduits if region not in own
        ]
    return replace(problem, materials=medium, physics=replace(problem.physics, materials=MEDIUM))


class SoluteMedium:
    """The properties of `MEDIUM` by their names, and the volume of each cell that a flow model saturates.

    Attributes:
        cell_volumes: The true volume of each cell per unit thickness. Under a water table, it is the cell's area.
        dispersivities: The longitudinal, the transverse and the vertical dispersivity, with a row for each cell.
        specific_yield: The specific yield under a water table that moves, and None otherwise.
    """

    def __init__(self, flow: Model, values: Coefficients) -> None:
        self._domain = domain = flow.domain
        self._values = {
            name: values_at_centres(domain, values.material(name), domain.cells) for name in MEDIUM if name != "initial"
        }
        if domain.any(self["porosity"] + self["immobile_porosity"] > 1 + 1e-12):
            raise CaseError(
                "and `porosity`, which is the mobile one, add up to more than 1", "transport.immobile_porosity"
            )
        self.cell_volumes = FormKernel(domain, flow.geometry.weight * domain.dx(4)).rows()
        self.dispersivities = np.column_stack([self[name] for name in DISPERSIVITIES])
        self.specific_yield: np.ndarray | None = None
        self._aquifer, fields = flow.geometry.aquifer, flow.parts[0].fields
        self._counts_mass = flow.problem.physics.amount == "kg"
        filling = fields["density"] if self._counts_mass else fields.get("saturated_thickness")
        self._filling = None if filling is None else PointKernel(domain, [filling], domain.centre)
        if self._aquifer and flow.transient:
            self.specific_yield = values_at_centres(domain, flow.material["specific_yield"], domain.cells)
            self._raise_porosity_to(self.specific_yield)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._values[name]

    def _raise_porosity_to(self, specific_yield: np.ndarray) -> None:
        if self._domain.any(self["porosity"] < specific_yield * (1 - 1e-9)):
            self._domain.warn(
                "transport.porosity is below material.specific_yield, but pores cannot give more water than they"
                " hold; the specific yield is taken as the porosity there"
            )
        self._values["porosity"] = np.maximum(self["porosity"], specific_yield)

    def saturated_volumes(self, density: float) -> np.ndarray:
        """Return the volume of each cell that is below the water table at present.

        In a model that conserves mass, it is the volume that would hold the cell's liquid at this `density`.
        """
        if self._filling is None:
            return self.cell_volumes
        filling = self._filling(self._domain.cells).ravel().clip(min=0)
        if self._aquifer:
            return np.asarray(self.cell_volumes * (filling + _DRY_FILM * self._aquifer.min_thickness))
        return np.asarray(self.cell_volumes * np.maximum(filling / density, _DRY_FILM))

    def mean_density(self) -> float:
        """Return the number by which the model's flows are divided to give volumes: its mean density, or else 1."""
        if not self._counts_mass:
            return 1.0
        mass, volume = total(self._domain.comm, [self.saturated_volumes(1.0).sum(), self.cell_volumes.sum()])
        if mass <= 2 * _DRY_FILM * volume:
            raise CaseError("needs a liquid that fills the pores, but the density is not positive", "transport")
        return float(mass / volume)

    def is_wet(self, saturated_volumes: np.ndarray) -> np.ndarray:
        """Return a mask of the cells that have more than the least saturated thickness."""
        return np.asarray(saturated_volumes > self.cell_volumes * (self._aquifer.min_thickness if self._aquifer else 0))
