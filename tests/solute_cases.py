"""Cases of transport that have closed forms. Each function runs one, and returns its errors relative to the peak."""

import math

import numpy as np
import ufl
from scipy.special import airye, erfc

import darcyx
from support import box, make

DAY = 86400.0


def run(case, values=None):
    """Return the result of a case, after checking what holds for every transport."""
    result = darcyx.run(make(case, values))
    assert result.summary["transport"]["relative_error"] < 1e-8
    assert result.summary["range"]["concentration"][0] > -1e-12 * result.summary["range"]["concentration"][1] - 1e-300
    return result


def probes(points):
    return [{"name": f"p{number}", "at": [float(x) for x in point]} for number, point in enumerate(points)]


def at_probes(result, field="concentration"):
    return np.array([values[field] for values in result.summary["probes"].values()])


def misfit(found, exact):
    return float(np.abs(found - exact).max() / np.abs(exact).max())


def inverse_laplace(transform, times, terms=400):
    """Invert a Laplace transform by its Fourier series, with the Euler summation of Abate and Whitt (1995)."""
    times, k, shift, tail = np.asarray(times, dtype=float)[:, None], np.arange(terms), 18.4, 15
    series = (-1.0) ** k * transform((shift + 2j * np.pi * k) / (2 * times)).real * np.where(k, 1, 0.5)
    weights = np.array([math.comb(tail, j) for j in range(tail + 1)]) / 2**tail
    return math.exp(shift / 2) / times[:, 0] * (series.cumsum(axis=1)[:, -tail - 1 :] @ weights)


# The pore water moves at 0.4 m/d, and the cell Péclet number is 4.
COLUMN = {
    "model": "darcy",
    "mesh": box((200, 8), (50, 2)),
    "material": {"conductivity": "10 m/d"},
    "boundary": {"xmin": {"head": 2, "concentration": 1}, "xmax": {"head": 0}},
    "transport": {
        "porosity": 0.25,
        "dispersivity": ["1 m", "0.1 m"],
        "retardation": 2,
        "decay": "1e-3 1/d",
        "time": {"end": "400 d", "steps": 100, "scheme": "bdf2"},
    },
    "probe": probes([(60, 3), (80, 3), (95, 3)]),
}


def column_curve(x, days, immobile=0.0, exchange=0.0, is_held=False):
    """The concentration in that column (van Genuchten and Wierenga 1976), with a flux inlet or a held one."""
    speed, dispersion, retardation, decay = 0.4, 0.4, 2, 1e-3

    def transform(s):
        stores = immobile * retardation * (s + decay)
        uptake = retardation * (s + decay) + (exchange * stores / (exchange + stores) / 0.25 if immobile else 0)
        root = (speed - np.sqrt(speed**2 + 4 * dispersion * uptake)) / (2 * dispersion)
        return np.exp(root * x) / s * (1 if is_held else speed / (speed - dispersion * root))

    return inverse_laplace(transform, days)


def column(values=None, **variant):
    result = run(COLUMN, values)
    days = result.probes["time"][1:] / DAY
    found = [result.probes[f"p{number}.concentration"][1:] for number in range(3)]
    return misfit(np.array(found), np.array([column_curve(x, days, **variant) for x in (60, 80, 95)])), result


SOURCE = np.array([62.3, 57.1, 1.7])


def plume_case(cells, cell):
    """A kilogram drifts for 100 d at 1 m/d along the diagonal of x and y. In 3D it starts just above the base."""
    dimension, head = len(cells), "(400 - (x + y)/sqrt(2))/100"
    return {
        "model": "darcy",
        "mesh": {"box": [[20, 20, 0][:dimension], [220, 220, 42][:dimension]], "cells": list(cells), "cell": cell},
        "material": {"conductivity": "25 m/d"},
        "boundary": {side: {"head": head} for side in ("xmin", "xmax", "ymin", "ymax")},
        "transport": {"porosity": 0.25, "dispersivity": [10, 1], "time": {"end": "100 d", "steps": 10}},
        "release": [{"at": SOURCE[:dimension].tolist(), "mass": 1}],
    }


def plume(cells, cell):
    """Compare that release with a Gaussian and its image in the base, at points all over the plume."""
    dimension, axes = len(cells), np.array([[1, 1, 0], [-1, 1, 0], [0, 0, 2**0.5]]) / 2**0.5
    widths = np.sqrt(2 * 100 * np.array([10, 1, 1]))
    offsets = np.random.default_rng(1).uniform([-1.8, -1.8, 0], 1.8, (80, 3)) * np.linspace(0, 1, 80)[:, None]
    points = SOURCE + (offsets * widths + [100, 0, 0]) @ axes
    factors = np.exp(-np.square(offsets) / 2)
    factors[:, 2] += np.exp(-np.square((points[:, 2] + SOURCE[2]) / widths[2]) / 2)
    exact = (factors / (math.sqrt(2 * math.pi) * widths))[:, :dimension].prod(axis=1) / 0.25
    result = run(plume_case(cells, cell) | {"probe": probes(points[:, :dimension])})
    return misfit(at_probes(result), exact), result


def radial_injection(mesh):
    """A well injects 100 m³/d with c = 1 into 10 m of aquifer. The transform is that of Chen (1987)."""
    bore, alpha, strength, radii = 0.2, 1.0, 100 / (2 * math.pi * 10 * 0.25), (10, 20, 30)
    case = {
        "model": "darcy",
        "mesh": mesh | {"thickness": 10},
        "material": {"conductivity": "10 m/d"},
        "boundary": {"rim": {"head": 0} | ({} if "radius" in mesh else {"where": "x^2 + y^2 > 1"})},
        "well": [{"name": "w", "at": [0, 0], "radius": bore, "rate": "100 m3/d", "concentration": 1}],
        "transport": {"porosity": 0.25, "dispersivity": [alpha, 0.1], "time": {"end": "100 d", "steps": 20}},
        "probe": probes([(0.8 * r, 0.6 * r) for r in radii]),
    }

    def transform(s, r):
        beta = s * alpha**2 / strength
        at_wall, here = (beta ** (1 / 3) * (x / alpha + 1 / (4 * beta)) for x in (bore, r))
        value, slope, *_ = airye(at_wall)
        growth = np.exp((r - bore) / (2 * alpha) - 2 / 3 * (here**1.5 - at_wall**1.5))
        return growth * airye(here)[0] / (value / 2 - beta ** (1 / 3) * slope) / s

    result = run(case)
    days = result.probes["time"][1:] / DAY
    exact = [inverse_laplace(lambda s, r=r: transform(s, r), days) for r in radii]
    return misfit(np.array([result.probes[f"p{n}.concentration"][1:] for n in range(3)]), np.array(exact)), result


# Its 785 m³ are flushed by 0.1 m³/s in 7854 s.
CONDUIT = {
    "model": "darcy",
    "mesh": box((1000, 200), (20, 4), thickness=20),
    "material": {"conductivity": 1e-2},
    "pipe": [{"name": "cave", "path": [[0, 90], [1000, 90]], "diameter": 1, "roughness": 0.01, "wall_conductance": 0}],
    "boundary": {
        "ymin": {"head": 0},
        "sinkhole": {"at": [0, 90], "rate": 0.1},
        "spring": {"at": [1000, 90], "head": 50},
    },
    "transport": {"porosity": 0.1, "time": {"end": "1 d", "steps": 1}},
}


def conduit_alone(dispersivity=10.0):
    """A dye passes a closed vessel with dispersion, whose transform is that of Danckwerts (1953)."""
    result = run(CONDUIT | {"release": [{"boundary": "sinkhole", "mass": 2}]}, {"pipe.cave.dispersivity": dispersivity})
    peclet, mean = 1000 / dispersivity, 250 * math.pi / 0.1

    def transform(s):
        a = np.sqrt(1 + 4 * s * mean / peclet)
        return 2 / 0.1 * 4 * a * np.exp(peclet * (1 - a) / 2) / ((1 + a) ** 2 - (1 - a) ** 2 * np.exp(-a * peclet))

    curve = result.breakthrough
    return misfit(curve["spring"][1:], inverse_laplace(transform, curve["time"][1:])), result


def losing_conduit():
    """The wall loses half of the water evenly. Without dispersion, a pulse keeps its shape and only comes later."""
    values = {
        "pipe.cave.dispersivity": 0,
        "pipe.cave.wall_conductance": 0.05 / (1000 * math.pi * 50),
        "boundary.sinkhole.concentration": "exp(-((t - 6000)/1500)^2)",
    }
    result = run(CONDUIT, values)
    left = -result.summary["inflow"]["spring"]
    delay = 250 * math.pi * math.log(0.1 / left) / (0.1 - left)
    curve = result.breakthrough
    return misfit(curve["spring"], np.exp(-(((curve["time"] - delay - 6000) / 1500) ** 2))), result


def recharged_section(cell):
    """Under even recharge, the age at the height z is τ ln(b/z) (Vogel 1967), and the ages that leave are exponential.

    Here τ = θ b / R is 5000 d. Return the errors of the ages, and of the response to a tracer in the recharge.
    """
    heights = np.array([2.1, 5.2, 9.3, 14.4, 18.5])
    case = {
        "model": "darcy",
        "mesh": {"box": [[0, 0], [2000, 2000]], "cells": [40, 1], "cell": cell, "surfaces": [0, 20], "layers": 12},
        "material": {"conductivity": "20 m/d"},
        "source": {"recharge": "1 mm/d", "concentration": 1},
        "boundary": {"xmax": {"head": 20}},
        "transport": {"porosity": 0.25, "age": True, "time": {"end": "20000 d", "steps": 20}},
        "probe": probes([(830, 700, z) for z in heights]),
    }
    result = run(case)
    curve, mean = result.breakthrough, 5000 * DAY
    ages = np.append(at_probes(result, "age"), result.summary["transport"]["age"]["xmax"])
    of_ages = misfit(ages, mean * np.append(np.log(20 / heights), 1))
    return max(of_ages, misfit(curve["xmax"], 1 - np.exp(-curve["time"] / mean))), result


def capture_zone(days=None):
    """A well draws 200 m³/d from a flow of 1 m²/d towards -x, so its capture zone is 200 m wide far upstream.

    The closed forms are those of Bear and Jacob (1965). Within a time, the area of the zone also has a closed form.
    Return the error in the width or in the area, and the largest error at points 15 m inside and outside of the edge.
    Without dispersion the edge is a jump, which the cells of 4 m smear over about three of them.
    """
    reach = 200 / (2 * math.pi)  # the distance of the stagnation point
    head = f"(x + {reach}*log(sqrt(x^2 + y^2)))/100"
    angles = np.linspace(0.45, 3.0, 7)
    if days:
        angles = np.linspace(0.01, 3.0, 7)
        radii = np.array([_isochrone(angle, 0.4 * days / reach) for angle in angles]) * reach
    else:
        radii = reach * (np.pi - angles) / np.sin(angles)
    edge = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    inward = (np.array([0.5 * radii[0], 0]) if days else edge * [1, 0] * (edge[:, :1] > 0)) - edge
    inward *= 15 / np.linalg.norm(inward, axis=1, keepdims=True)
    section = np.column_stack([np.full(120, 300.0), np.linspace(-178.5, 178.5, 120)])
    corners, cells = ([[-70, -120], [270, 120]], [85, 61]) if days else ([[-120, -200], [400, 200]], [129, 101])
    case = {
        "model": "darcy",
        "mesh": {"box": corners, "cells": cells, "cell": "quadrilateral", "thickness": 10},
        "material": {"conductivity": "10 m/d"},
        "boundary": {side: {"head": head} for side in ("xmin", "xmax", "ymin", "ymax")},
        "well": [{"name": "w", "at": [0, 0], "radius": 0.1, "rate": "-200 m3/d"}],
        "transport": {"porosity": 0.25, "capture": ["w"]} | ({"time": {"end": days * DAY, "steps": 4}} if days else {}),
        "probe": probes([*(edge + inward), *(edge - inward), *section[: 0 if days else None]]),
    }
    result = run(case)
    found = at_probes(result, "capture.w")
    if days:
        from dolfinx import fem  # darcyx has loaded the MPI library by now

        zone = result.fields["capture.w"]
        size = zone.function_space.mesh.comm.allreduce(fem.assemble_scalar(fem.form(zone * ufl.dx)))
        exact = 200 * days / (10 * 0.25)
    else:
        size, width = found[14:].sum() * 3, np.linspace(0, 100, 100001)[1:]
        exact = 2 * np.interp(100, width + reach * np.arctan(width / 300), width)
    return max(abs(size / exact - 1), misfit(found[:14], np.repeat([1.0, 0.0], 7))), result


def _isochrone(angle, time):
    """The radius from which water needs this time to the well, in units of the stagnation point's distance."""
    radii = np.linspace(0, (np.pi - angle) / np.sin(angle), 200001)[1:-1]
    x, y = radii * np.cos(angle), radii * np.sin(angle)
    return np.interp(time, x + np.log(np.sin(angle) / np.sin(y + angle)), radii)


def front(x, travelled, dispersivity):
    """The concentration behind a held inlet, after Ogata and Banks (1961), far enough from it to need one term."""
    return erfc((x - travelled) / (2 * np.sqrt(dispersivity * travelled))) / 2
