"""Isentropic gas, after Biswas, Bavera, Baek, Kovi, Kieu and Selvaganesan (2023).

    p = c ρ^γ        u = c γ ρ^(γ+1) / (γ+1)        (μ/k) m + (c_F/√k) |m| m = -∇u        φ ∂ρ/∂t + div m = f

The paper has Darcy's law, c_F = 0, and solves for the pseudo-pressure u. Klinkenberg's slip adds a term to u.
"""

from darcyx.models.gas_flow import GasFlow
from darcyx.models.materials.gases import IsentropicFluid, IsentropicWithSlip


class IsentropicGas(GasFlow):
    """The flow law of a gas whose pressure is a power of its density."""

    def make_fluid(self) -> IsentropicFluid:
        gamma, pressure, density = (
            self.material[name] for name in ("gamma", "reference_pressure", "reference_density")
        )
        if "klinkenberg" in self.material:
            return IsentropicWithSlip(self.domain, gamma, pressure, density, self.material["klinkenberg"])
        return IsentropicFluid(self.domain, gamma, pressure, density)
