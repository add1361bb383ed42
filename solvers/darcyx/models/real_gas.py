"""A real gas at one temperature, after Al-Hussainy, Ramey and Crawford (1966).

    ρ = p M / (Z R T)        u = 2 ∫ (p + b) / (μ Z) dp        (2RT/M) (m/k + c_F |m| m / (μ √k)) = -∇u

Z and μ follow the pressure, and b is Klinkenberg's. The inertial term has no potential of its own, so it takes the
viscosity midway between the case's pressures.
"""

from darcyx.models.gas_flow import GasFlow
from darcyx.models.terms.gases import Tabulated


class RealGas(GasFlow):
    def make_fluid(self) -> Tabulated:
        assert self.problem.gas is not None
        return Tabulated(self.domain, self.problem.gas)
