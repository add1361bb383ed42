"""Seeded random aquifers that start dry: over rough bases, with recharge, a river, and wells that may ask too much."""

import numpy as np
from scipy.ndimage import gaussian_filter

LAWS = {
    "darcy": lambda random: {},
    "forchheimer": lambda random: {"quadratic_resistance": 10 ** random.uniform(4, 9)},
    "pre-darcy": lambda random: {"exponent": random.uniform(-0.5, 0.6), "reference_flux": 1e-6},
    "threshold-gradient": lambda random: {"threshold": 10 ** random.uniform(-4, -2)},
}


def draw(seed, folder, model=None, cell=None):
    """Return a random case, with its rasters saved in `folder`.

    Seven in ten have Darcy's law, unless a `model` is named.
    """
    random = np.random.default_rng(seed)
    count, length, width = int(random.integers(10, 22)), 1000.0, random.choice([1000.0, 1000.0, 300.0])
    drawn = random.choice(["triangle", "quadrilateral"], 1), random.choice(list(LAWS), 1, p=[0.7, 0.1, 0.1, 0.1])
    cell, model = cell or drawn[0].item(), model or drawn[1].item()

    def noise(correlation):
        field = gaussian_filter(random.standard_normal((count, count)), correlation)
        return field / field.std()

    def raster(name, values):
        np.save(path := folder / f"{name}{seed}.npy", values)
        return {"file": str(path), "grid": [count, count]}

    def place():
        return (random.uniform(0.05, 0.95, 2) * [length, width]).tolist()

    # From level to a slope of 0.3, and from smooth to steps of tens of metres between neighbours.
    slope = random.choice([0, 0.01, 0.1, 0.3])
    base = (
        100 + noise(random.choice([0.3, 1, 3])) * 10 ** random.uniform(-1, 1.3) + slope * np.linspace(0, length, count)
    )
    material = {
        "conductivity": raster("k", 10 ** random.uniform(-6, -3) * np.exp(random.uniform(0, 2) * noise(1))),
        "bottom": raster("bottom", base),
        "specific_yield": random.uniform(0.01, 0.3),
    }
    if random.random() < 0.4:
        thickness = 10 ** random.uniform(0, 1.3) * np.exp(0.5 * noise(1))
        material |= {"top": raster("top", base + thickness), "storage": 10 ** random.uniform(-6, -4)}
    stage = base.mean() + random.uniform(-3, 5)
    river = {"path": [[0.1 * length, 0], place(), [length, place()[1]]], "conductance": 10 ** random.uniform(-8, -4)}
    stage = f"{stage} + {slope}*(x - {length / 2})"
    river |= (
        {"head": stage, "outflow_only": True} if random.random() < 0.5 else {"head": stage, "bed": f"{stage} - 0.5"}
    )
    case = {
        "model": model,
        "mesh": {"box": [[0, 0], [length, width]], "cells": [count, count], "cell": cell},
        "material": material | LAWS[model](random),
        "boundary": {"xmin": {"head": base[:, 0].min() + random.uniform(-2, 20)}, "river": river},
        "source": {"recharge": 10 ** random.uniform(-10, -7) * (random.random() < 0.85)},
        "well": [
            {"name": "bore", "at": place(), "radius": 0.2, "rate": -(10 ** random.uniform(-4, -1))},
            {"name": "point", "at": place(), "rate": -(10 ** random.uniform(-4, -1))},
        ],
        "output": {"fields": False},
    }
    if random.random() < 0.6:  # three steps, each of a day to eight years
        case |= {"initial": {"head": -100}, "time": {"end": 3 * 86400 * 10 ** random.uniform(0, 3.5), "steps": 3}}
    return case
