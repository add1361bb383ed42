"""The error measures that two of the papers tabulate. Each function runs its simulation to the end."""

import numpy as np
import ufl

from darcyx.assembly.kernels import PointKernel
from darcyx.assembly.parallel import total
from darcyx.simulation import Simulation, parts_of


def choi(simulation: Simulation) -> dict[str, float]:
    """Return the error (5.12) of Choi et al.: ‖ρ - ρ_h‖² + ‖m - m_h‖_s^s at the final time, with s = 2 - α."""
    for _ in simulation:
        pass
    errors, alpha = (
        simulation.result().summary["errors"],
        parts_of(simulation).problem.materials["exponent"][0][1].number,
    )
    assert alpha is not None
    return {"(5.12)": errors["density"]["L2"] ** 2 + errors["flux"]["Ls"] ** (2 - alpha)}


def biswas(simulation: Simulation) -> dict[str, float]:
    """Return the error (4.32) of Biswas et al. With λ = 1/(γ + 1), r = 1 + λ and s the conjugate of r, it is:

    ∫‖ρ - ρ_h‖_s^s dt + ‖∫(u - u_h) dt‖_r² + ‖∫(m - m_h) dt‖² + Σ ‖∫_step (m - m_h) dt‖²
    """
    model, gamma = parts_of(simulation).model, parts_of(simulation).problem.materials["gamma"][0][1].number
    assert gamma is not None
    domain, r, s = model.domain, 1 + 1 / (gamma + 1), gamma + 2
    points, weights = domain.quadrature(4)
    errors = [model.exact[name] - model.parts[0].fields[name] for name in ("density", "pseudo_pressure", "flux")]
    kernel = PointKernel(domain, errors, points)
    weights = weights * PointKernel(domain, [abs(ufl.JacobianDeterminant(domain.mesh))], points)(domain.cells)[..., 0]
    summed, by_step, before = np.zeros((domain.cells.size, *kernel.shape)), 0.0, model.values.start
    for state in simulation:
        step, integral = state.time - before, np.zeros_like(summed)
        for node in np.polynomial.legendre.leggauss(2)[0]:
            model.values.set_time(before + step * (1 + node) / 2)
            values = kernel(domain.cells)
            integral += step / 2 * values
            by_step += step / 2 * np.vdot(weights, np.abs(values[..., 0]) ** s)
        model.values.set_time(state.time)
        by_step += np.vdot(weights, (integral[..., 2:] ** 2).sum(axis=2))
        summed, before = summed + integral, state.time
    sums = [
        by_step + np.vdot(weights, (summed[..., 2:] ** 2).sum(axis=2)),
        np.vdot(weights, np.abs(summed[..., 1]) ** r),
    ]
    squares, potential = total(domain.comm, sums)
    return {"(4.32)": float(squares + potential ** (2 / r))}
