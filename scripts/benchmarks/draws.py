"""Random nonlinear cases that start where their laws are singular. The tests take a few, the benchmark 200."""

import numpy as np

import darcyx

LENGTH = 10.0  # m


def draw(seed: int, cells: int = 16) -> darcyx.Case:
    """Return a random case from rest or vacuum, steady or with very long steps, with up to six decades of contrast."""
    random = np.random.default_rng(seed)
    gas, steady = seed % 3 == 2, random.random() < 0.35
    decades = random.choice([0, 3, 6, 6])
    pattern = "10^(decades/2*max(-1, min(1, sharpness*sin(a*x + c)*sin(b*y + 2*c))))"
    parameters = {"decades": decades, "sharpness": random.choice([1, 100])}
    parameters |= dict(zip("abc", random.uniform(0.2, 1.5, 3), strict=True))
    if gas:
        permeability, level = 10 ** random.uniform(-17, -12), 10 ** random.uniform(5, 7.5)
        gamma = random.choice([1, 3, *random.uniform(1, 3, 4)])
        material = {"permeability": f"{permeability}*{pattern}", "viscosity": 1.5e-5, "porosity": 0.2, "gamma": gamma}
        material |= {"reference_pressure": 1e5, "reference_density": 1.2}
        potential, flux = "pressure", permeability / 1.5e-5 * level / LENGTH * 1.2 * (level / 1e5) ** (1 / gamma)
        diffusion_time = 0.2 * 1.5e-5 * LENGTH**2 / (permeability * level)
    else:
        conductivity, level = 10 ** random.uniform(-11, -3), 10 ** random.uniform(-1, 2)
        alpha = random.choice([0, 0.9, *random.uniform(0, 0.9, 6)])
        reference = conductivity * 10 ** random.uniform(-2, 2)
        material = {
            "conductivity": f"{conductivity}*{pattern}",
            "storage": 1e-4,
            "exponent": alpha,
            "reference_flux": reference,
        }
        potential, flux = "head", reference * (conductivity * level / LENGTH / reference) ** (1 / (1 - alpha))
        diffusion_time = 1e-4 * level * LENGTH / flux
    drive = random.choice(["potential", "flux", "well", "bore"])
    case = {
        "model": "isentropic-gas" if gas else "pre-darcy",
        "parameters": parameters | {"level": level},
        "mesh": {"box": [[0, 0], [LENGTH, LENGTH]], "cells": [cells, cells]},
        "material": material,
        "boundary": {"xmax": {potential: 0}},
        "probe": [{"name": "middle", "at": [0.45 * LENGTH, 0.52 * LENGTH]}],
    }
    if drive in ("potential", "flux"):
        case["boundary"]["xmin"] = {potential: level} if drive == "potential" else {"flux": flux}
    else:
        given = {"rate": flux * LENGTH} if drive == "well" else {potential: level, "radius": 0.02}
        case["well"] = [{"name": "well", "at": [0.31 * LENGTH, 0.43 * LENGTH], **given}]
    if not steady:
        case["time"] = {"end": diffusion_time * 10 ** random.uniform(-3, 6), "steps": int(random.choice([1, 3]))}
    return darcyx.Case.from_dict(case)


def tightened(case: darcyx.Case) -> darcyx.Case:
    settings = case._problem.solver
    return case.with_values(
        {"solver.tolerance": settings.tolerance / 100, "solver.regularization": settings.regularization / 100}
    )


def shift(case: darcyx.Case, first: dict, second: dict) -> float:
    """Return the largest change of a flow, the stored amount or the probe's potential, each relative to
    its own scale.
    """
    potential = next(iter(first["units"]))
    level = case.to_dict()["parameters"]["level"]
    flows = max(abs(first["inflow"][name] - flow) for name, flow in second["inflow"].items())
    probe = abs(first["probes"]["middle"][potential] - second["probes"]["middle"][potential])
    stored = abs(first["budget"]["stored"] - second["budget"]["stored"])
    scales = (
        max(map(abs, second["inflow"].values())),
        max(level, *second["range"][potential]),
        abs(second["budget"]["stored"]),
    )
    return max(change / scale for change, scale in zip((flows, probe, stored), scales, strict=True) if scale)
