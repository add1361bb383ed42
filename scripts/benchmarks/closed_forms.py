"""Closed forms on random meshes and in random porous media. The tests take a few draws, the benchmark 500.

Each problem lives in a block with its own coordinates ξ. The flow runs mainly along ξ₀; the sides take the exact flux,
so the forms hold in a medium whose axes are turned against the block too.
"""

import functools
import math
from dataclasses import dataclass, field
from pathlib import Path

import meshio
import numpy as np

import darcyx
from darcyx.formats.meshes.gmsh_files import gmsh_session

TOLERANCE = 0.03  # of each flow, and of the span of the potential at each probe
LENGTH = 1000.0  # m, of the block's longest side
CONDUCTIVITY = 1e-8  # m/s, the largest; slow enough for Darcy's law on the thinnest block
CELLS = {2: 20, 3: 8}  # along each side
FORMS = ("column", "consolidation", "recharge", "leakage", "well")
MODELS = {
    "darcy": FORMS,
    "isentropic-gas": ("column", "recharge", "leakage", "well"),  # steady, and so linear in the pseudo-pressure
    "unsteady-darcy": ("column", "recharge", "leakage", "well"),
    "stokes-darcy": FORMS,
    "pre-darcy": ("column", "recharge"),
    "forchheimer": ("column", "recharge"),
}
POTENTIALS = {"isentropic-gas": "pseudo_pressure", "unsteady-darcy": "pressure"}
DEGREES = {"unsteady-darcy": (0, 1), "stokes-darcy": (2,)}
SHAPES = {2: ("triangle", "quadrilateral"), 3: ("tetrahedron", "hexahedron")}


@dataclass
class Draw:
    form: str = "column"
    model: str = "darcy"
    cell: str = "triangle"
    degree: int = 0
    mesher: str = "box"  # or Gmsh's: "free" in all directions, or in "layers"
    aspect: float = 1.0
    thin_axis: int = -1
    anisotropy: float = 1.0
    weak_axis: int = -1
    rock_angle: float = 0.0  # of its axes against the block, about the vertical
    block_angle: float = 0.0  # of the whole problem; a box cannot turn
    fineness: float = 1.0  # times the usual number of cells along a side
    places: list = field(default_factory=lambda: [[0.37, 0.58, 0.43], [0.81, 0.23, 0.77]])  # of two probes, or a well

    @property
    def dimension(self):
        return 2 if self.cell in SHAPES[2] else 3

    @property
    def cells(self):
        return round(CELLS[self.dimension] * self.fineness)

    @property
    def is_well_shaped(self):
        """Return whether the cells are nearly regular in isotropic coordinates, or are rectangular and at most 1000
        times as long as high.

        Beyond that, round-off may keep the budget from closing to 1e-8, which earns a warning.
        """
        stretch = self.aspect * math.sqrt(self.anisotropy)
        return stretch < 2 or (stretch <= 1000 and self.mesher == "box" and self.rock_angle == 0)


def draw(seed):
    random = np.random.default_rng(seed)
    form = FORMS[seed % len(FORMS)]
    model = random.choice(["darcy", "darcy", *(name for name, forms in MODELS.items() if form in forms)])
    d = random.choice([2, 3])
    cell = SHAPES[d][model not in DEGREES and random.random() < 0.4]
    mesher = random.choice(["box", "box", "layers" if d == 3 else "free", "layers" if cell == "hexahedron" else "free"])
    aspect, anisotropy = (1.0 if random.random() < 0.3 else 10 ** random.uniform(0, 3) for _ in range(2))
    nonlinear = len(MODELS[model]) == 2  # their closed forms need the flow along an axis of the medium
    return Draw(
        form,
        str(model),
        cell,
        int(random.choice(DEGREES.get(model, (0, 0, 1)))),
        str(mesher),
        aspect,
        int(random.integers(d)),
        anisotropy,
        int(random.integers(d)),
        random.uniform(0, math.pi) * (random.random() < 0.35 and not nonlinear),
        random.uniform(0, math.pi) * (mesher != "box"),
        places=random.uniform(0.05, 0.95, (2, 3)).tolist(),
    )


def _rotation(angle, d):
    matrix = np.eye(d)
    matrix[:2, :2] = [[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]
    return matrix


def _symmetric(matrix):
    return ((matrix + matrix.T) / 2).tolist()


def _combination(weights, terms):
    return "(" + " + ".join(f"({weight})*({term})" for weight, term in zip(weights, terms, strict=True)) + ")"


@functools.cache
def _unit_mesh(cell, count, layered, with_conduit):
    """Return the points and cells of Gmsh's mesh of the unit square or cube, with a slab before it for a conduit."""
    d = 2 if cell in SHAPES[2] else 3
    with gmsh_session() as gmsh:
        shapes, size = gmsh.model.occ, 1 / count
        spans = [(0, 1), (-size, size)][: 1 + with_conduit]
        if d == 3 and not layered:
            blocks = [(3, shapes.addBox(start, 0, 0, width, 1, 1)) for start, width in spans]
        else:
            blocks = [(2, shapes.addRectangle(start, 0, 0, width, 1)) for start, width in spans]
        shapes.fragment(blocks, [])
        recombined = cell == SHAPES[d][1]
        if layered:
            shapes.extrude(shapes.getEntities(2), 0, 0, 1, [count], recombine=recombined)
        shapes.synchronize()
        for option, setting in (("MeshSizeMax", size), ("MeshSizeMin", size), ("RecombineAll", recombined)):
            gmsh.option.setNumber(f"Mesh.{option}", setting)
        gmsh.model.mesh.generate(d)
        tags, points, _ = gmsh.model.mesh.getNodes()
        (_,), (numbers,), (nodes,) = gmsh.model.mesh.getElements(d)
        cells = np.argsort(tags)[np.searchsorted(np.sort(tags), nodes)].reshape(len(numbers), -1)
        return points.reshape(-1, 3)[:, :d], cells


class Problem:
    """The case of a draw, with the exact flows and the exact potential at its probes."""

    def __init__(self, draw, folder):
        self.draw, d = draw, draw.dimension
        self.sides, principal = np.full(d, LENGTH), np.full(d, CONDUCTIVITY)
        self.sides[draw.thin_axis] /= draw.aspect
        principal[draw.weak_axis] /= draw.anisotropy
        self.K = _rotation(draw.rock_angle, d) * principal @ _rotation(draw.rock_angle, d).T  # in the block's axes
        self.turn = _rotation(draw.block_angle, d)
        self.xi = [_combination(column, "xyz"[:d]) for column in self.turn.T]
        self.potential = POTENTIALS.get(draw.model, "head")
        self.length, self.section = self.sides[0], self.sides[1:].prod()
        self.places = np.array(draw.places)[:, :d] * self.sides
        self.case = {
            "model": draw.model,
            "mesh": self._mesh(Path(folder)),
            "material": self._material(),
            "discretization": {"degree": draw.degree},
            "boundary": {},
        }
        self.flows, self.potentials, self.span = {}, {}, 1.0
        getattr(self, f"_{draw.form}")()

    def _mesh(self, folder):
        draw, d = self.draw, self.draw.dimension
        conduit = draw.model == "stokes-darcy"
        if draw.mesher == "box":
            lower = [-self.sides[0] / draw.cells * conduit, *[0] * (d - 1)]
            return {
                "box": [lower, self.sides],
                "cells": [draw.cells + conduit, *[draw.cells] * (d - 1)],
                "cell": draw.cell,
            }
        points, cells = _unit_mesh(draw.cell, draw.cells, draw.mesher == "layers", conduit)
        points = np.pad(points * self.sides @ self.turn.T, ((0, 0), (0, 3 - d)))
        name = {"quadrilateral": "quad", "tetrahedron": "tetra"}.get(draw.cell, draw.cell)
        meshio.write(folder / "block.vtu", meshio.Mesh(points, [(name, cells)]))
        return {"file": folder / "block.vtu"}

    def _material(self):
        """Return the material keys of the drawn model, all for the conductivity K."""
        tensor = self.turn @ self.K @ self.turn.T
        self.typical_flux = self.K[0, 0] / self.sides[0]
        gas = {"viscosity": 1e-5, "gamma": 1, "reference_pressure": 1, "reference_density": 1}
        return {
            "darcy": {"conductivity": _symmetric(tensor)},
            "isentropic-gas": {"permeability": _symmetric(tensor * 1e-5), **gas},
            "unsteady-darcy": {"drag": _symmetric(np.linalg.inv(tensor))},
            "stokes-darcy": {"conductivity": _symmetric(tensor), "kinematic_viscosity": 1e-6},
            "pre-darcy": {"conductivity": _symmetric(tensor), "exponent": 0.4, "reference_flux": self.typical_flux},
            "forchheimer": {
                "conductivity": _symmetric(tensor),
                "quadratic_resistance": 1 / (self.K[0, 0] * self.typical_flux),
            },
        }[self.draw.model]

    def _face(self, axis, level):
        return f"abs({self.xi[axis]} - {level}) < {1e-6 * self.sides[axis]}"

    def _fix_potential(self, name, where, potential):
        """Give a boundary a fixed potential. All are shifted above 10, since a gas must stay above vacuum."""
        self.case["boundary"][name] = {"where": where, self.potential: f"10 + {potential}"}

    def _between_ends(self, potential, slope, exact, inflow, far_end_held=True):
        """Return the potential and its slope along ξ₀ as formulas, the potential as a function, and the inflow at ξ₀ =
        0.
        """
        near = self._face(0, 0)
        if self.draw.model == "stokes-darcy":  # its conduit is a reservoir that holds the head on the first face
            self.case["regions"] = {"conduit": f"{self.xi[0]} < 0"}
            self._fix_potential("near", self._face(0, -self.length / self.draw.cells), exact(0 * self.sides))
        else:
            self._fix_potential("near", near, potential)
        if far_end_held:
            self._fix_potential("far", self._face(0, self.length), potential)
        for name, level, inwards in (("left", 0, 1), ("right", self.sides[1], -1)) if self.draw.rock_angle else ():
            where = f"{self._face(1, level)} and {self.xi[0]} > 0"
            self.case["boundary"][name] = {"where": where, "flux": f"({-inwards * self.K[1, 0]})*({slope})"}
        self.case["probe"] = [{"name": f"p{i}", "at": self.turn @ place} for i, place in enumerate(self.places)]
        self.potentials = {f"p{i}": 10 + exact(place) for i, place in enumerate(self.places)}
        self.flows = {"near": inflow}

    def _column(self):
        """Set up a column, in which Izbash's law gives Darcy's flux and Forchheimer's law its golden section."""
        share = (math.sqrt(5) - 1) / 2 if self.draw.model == "forchheimer" else 1
        x, L = self.xi[0], self.length
        self._between_ends(f"1 - {x}/{L}", -1 / L, lambda xi: 1 - xi[0] / L, share * self.typical_flux * self.section)

    def _consolidation(self):
        """Set up the first mode of Terzaghi's series, until it has fallen to 1/e."""
        x, wave = self.xi[0], math.pi / (2 * self.length)
        end = 1e-4 / (self.K[0, 0] * wave**2)
        self.case["material"]["storage"] = 1e-4
        self.case["initial"] = {"head": f"10 + sin({wave}*max({x}, 0))"}
        self.case["time"] = {"end": end, "steps": 20, "scheme": "bdf2"}
        self.span = 1 / math.e
        slope, inflow = f"{wave}*cos({wave}*{x})*exp(-t/{end})", -self.K[0, 0] * wave / math.e * self.section
        self._between_ends(0, slope, lambda xi: math.sin(wave * xi[0]) / math.e, inflow, far_end_held=False)

    def _recharge(self):
        """Set up a mound between two rivers.

        In 3D the water also sinks from the top, which only Darcy's law can show.
        """
        x, L, model = self.xi[0], self.length, self.draw.model
        depth, rate = (self.sides[2] if self.draw.dimension == 3 else 1), 2 * self.typical_flux / L  # per volume
        sinks = self.draw.dimension == 3 and model in POTENTIALS | {"darcy": ""}
        self.case["source"] = {"recharge": rate * depth} if sinks or depth == 1 else {"rate": rate}
        vertical = rate / (2 * self.K[-1, -1]) * sinks

        def fall(u):
            """Return the fall of the head from the crest to u half-lengths beside it, by integrating the flow law."""
            return {"pre-darcy": u**1.6 / 3.2, "forchheimer": u**2 / 4 + u**3 / 6}.get(model, u**2 / 4)

        def exact(xi):
            return fall(1) - fall(abs(2 * xi[0] / L - 1)) + vertical * xi[-1] ** 2

        self.span = fall(1) + vertical * depth**2
        self._between_ends(f"{vertical}*z^2", f"(1 - 2*{x}/{L})/{L}", exact, -rate * L / 2 * self.section)

    def _leakage(self):
        """Set up a river beside a leaky aquifer two leakage lengths wide, with the head cosh κ(L - ξ₀), times cos μz in
        3D.
        """
        x, L, kappa = self.xi[0], self.length, 2 / self.length
        if self.draw.dimension == 2:
            mu, conductance, mean = 0.0, self.K[0, 0] * kappa**2, 1.0
        else:
            # The head falls by a fifth towards the top at most; in a deep block that takes a longer leakage length.
            depth, ratio = self.sides[2], math.sqrt(self.K[0, 0] / self.K[2, 2])
            limit = 0.6 if self.draw.model != "stokes-darcy" else 0.05  # its reservoir has one head at all depths
            mu = min(kappa * ratio, limit / depth)
            kappa, conductance, mean = (
                mu / ratio,
                self.K[2, 2] * mu * math.tan(mu * depth),
                np.sinc(mu * depth / math.pi),
            )
        self.case["source"] = {"leakage": {"resistance": 1 / conductance, self.potential: 10}}
        scale = math.cosh(kappa * L)

        def exact(xi):
            return math.cosh(kappa * (L - xi[0])) / scale * math.cos(mu * xi[-1])

        slope = f"{-kappa / scale}*sinh({kappa}*({L} - {x}))*cos({mu}*z)"
        inflow = self.K[0, 0] * kappa * math.tanh(kappa * L) * mean * self.section
        self._between_ends(f"cos({mu}*z)", slope, exact, inflow, far_end_held=False)

    def _well(self):
        """Set up Thiem's cone of depression in isotropic coordinates, with the exact potential on all sides."""
        values, axes = np.linalg.eigh(self.K[:2, :2])
        stretch = (values / math.sqrt(values.prod())) ** -0.5
        place, radius = (0.3 + 0.4 * self.places[0] / self.sides)[:2] * self.sides[:2], 1e-4 * self.sides[:2].min()
        offsets = [f"{xi} - {at}" for xi, at in zip(self.xi, place, strict=False)]
        squares = [f"{_combination(row, offsets)}^2" for row in (axes * stretch).T]
        at = self.turn[:2, :2] @ place
        self.case["well"] = [{"name": "well", "at": at, "radius": radius, self.potential: 10}]
        faces = [self._face(axis, level) for axis in (0, 1) for level in (0, self.sides[axis])]
        cone = f"log(sqrt({' + '.join(squares)})/{radius * stretch.mean()})"
        if self.draw.model == "stokes-darcy":  # the slab before the block is matrix here, and the conduit a far pocket
            steps = self.sides / self.draw.cells
            faces[0] = self._face(0, -steps[0])
            spans = zip(self.xi, steps, (0.5, 1.5, 3.5), strict=False)
            self.case["regions"] = {"conduit": " and ".join(f"abs({xi}/{step} - {at}) < 0.5" for xi, step, at in spans)}
        self._fix_potential("far", " or ".join(faces), cone)
        self.flows = {"well": -2 * math.pi * math.sqrt(values.prod()) * self.sides[2:].prod()}

    def error(self, summary):
        """Return the largest error of any flow relative to its own size, or of any probe relative to the span."""
        flows = [summary["inflow"][name] / flow - 1 for name, flow in self.flows.items()]
        probes = [(summary["probes"][name][self.potential] - h) / self.span for name, h in self.potentials.items()]
        return max(map(abs, flows + probes))


def outcome(draw, folder):
    """Run a draw, and return its error and its warnings."""
    problem = Problem(draw, folder)
    summary = darcyx.run(darcyx.Case.from_dict(problem.case)).summary
    return problem.error(summary), summary["warnings"]


def holds(draw, error, warnings):
    """Return whether a draw is right or warned of; one with well-shaped cells must be right with no warning."""
    return error <= TOLERANCE and not warnings if draw.is_well_shaped else error <= TOLERANCE or bool(warnings)
