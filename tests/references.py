"""Solutions that owe nothing to darcyx."""

import math

import numpy as np
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve


def from_laplace(transform, times, terms=24):
    """Talbot's fixed contour, after Abate and Valkó (2004); good to eight digits."""
    angles = math.pi * np.arange(1, terms) / terms
    cotangents = 1 / np.tan(angles)
    contour = 0.4 * terms * np.append(1, angles * (cotangents + 1j))
    weights = np.exp(contour) * np.append(0.5, 1 + 1j * (angles * (1 + cotangents**2) - cotangents))
    return np.array([0.4 / time * (weights * transform(contour / time)).real.sum() for time in times])


def axisymmetric_inflow(*well):
    return axisymmetric_well(*well)[0]


def axisymmetric_well(conductivity, bottom, top, height, rim, radius):
    """The inflow, and the head as a function of r and z, for a unit head on the screen: finite volumes, graded towards
    the wellbore and the screen's ends."""
    near_ends = [end + side * np.geomspace(0.003, 2, 25) for end in (bottom, top) for side in (-1, 1)]
    z = np.unique(np.concatenate([np.linspace(0, height, 101), *near_ends]).clip(0, height).round(9))
    r, middles, dz = np.geomspace(radius, rim, 120), (z[1:] + z[:-1]) / 2, np.diff(z)
    k, rings = conductivity(middles), math.pi * np.diff(r**2)
    radial, vertical = 2 * math.pi * k * dz / math.log(r[1] / r[0]), 2 / ((dz / k)[1:] + (dz / k)[:-1])
    along_r, along_z = (sparse.eye(n - 1, n, k=1) - sparse.eye(n - 1, n) for n in (rings.size, dz.size))
    matrix = sparse.kron(along_r.T @ along_r, sparse.diags(radial))
    matrix += sparse.kron(sparse.diags(rings), along_z.T @ sparse.diags(vertical) @ along_z)
    to_well, to_rim = np.zeros((2, rings.size, dz.size))
    to_well[0], to_rim[-1] = 2 * radial * ((middles > bottom) & (middles < top)), 2 * radial
    heads = spsolve((matrix + sparse.diags((to_well + to_rim).ravel())).tocsc(), to_well.ravel())
    between = RegularGridInterpolator((np.log(r[1:] * r[:-1]) / 2, middles), heads.reshape(to_well.shape))
    return to_well.ravel() @ (1 - heads), lambda r, z: float(between((math.log(r), z)))


def colebrook_loss(flow, diameter, length, roughness=0.05):
    """The loss of head in a full pipe of water."""
    speed = flow / (math.pi * diameter**2 / 4)
    root = brentq(lambda x: x + 2 * math.log10(roughness / 3.7 / diameter + 2.51e-6 * x / (speed * diameter)), 0.1, 50)
    return length / diameter * speed**2 / (2 * 9.81 * root**2)
