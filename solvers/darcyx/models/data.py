"""The data that every model starts from: the case's values, its porous medium and its fluid, as UFL expressions."""

import numpy as np

from darcyx.assembly.forms import Constant
from darcyx.case.problem import Problem
from darcyx.domain.coefficients import Coefficients
from darcyx.domain.domain import Domain
from darcyx.models.materials.liquids import Fluid, Liquid
from darcyx.models.materials.media import MEDIA, Materials


class ModelData:
    """A problem's materials and fluid on a domain. `porous` marks the porous cells, if the medium has not all cells."""

    def __init__(self, problem: Problem, domain: Domain, transient: bool, porous: np.ndarray | None = None) -> None:
        self.problem, self.domain, self.transient, self.porous = problem, domain, transient, porous
        self.values = Coefficients(problem, domain)
        self.material = Materials(self.values, porous)
        self.medium = MEDIA[problem.physics.form](self.material)
        # Potentials are solved for relative to this level, so that 100 bar beside 100.01 bar costs no digits.
        self.datum = Constant(domain.mesh, 0)
        self.fluid = self.make_fluid()

    def make_fluid(self) -> Fluid:
        """Return the fluid, which converts between the quantities of the case and the potential."""
        return Liquid(self.values, self.datum)
