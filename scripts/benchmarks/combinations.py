"""Seeded random models with several features at once, and other descriptions of each that must give its answer.

No reference solution is needed: a description that is reversed, split, mirrored or rescaled is the same problem.
Most features are put where they are hardest: in one cell, on a cell's edge, on a side, or on a material contact.
"""

import json
import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import darcyx

LENGTH, WIDTH, DEPTH, CELL = 1000.0, 500.0, 30.0, 100.0  # m
CONTACT = 500.0  # x of the contact between two materials, and of a step in the base
KINDS = ("confined", "water table", "layers", "pressure", "gas", "real gas")
LAWS = ("darcy", "forchheimer", "pre-darcy", "threshold-gradient")
PER_METRE = {"head": 1.0, "pressure": 1e4}  # of head


class _Draw:
    """Draws one model. Levels are drawn as heads in m and rates in m³/s, and then written in the fluid's own terms."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.kind = str(random.choice(KINDS, p=[0.25, 0.35, 0.15, 0.1, 0.08, 0.07]))
        self.is_gas, self.is_solid = "gas" in self.kind, self.kind == "layers"
        self.name = "head" if self.kind in KINDS[:3] else "pressure"
        self.conductivity = 10 ** random.uniform(-5.5, -4)
        self.usual_rate = self.conductivity * DEPTH * 2 * (40 if self.is_gas else 1)
        self.corner = random.integers([2, 0], [8, 4]) * CELL  # of the cell in which features gather

    def chance(self, probability):
        return self.random.random() < probability

    def level(self, head):
        return float(head * PER_METRE[self.name] + 5e6 * self.is_gas)

    def place(self):
        anywhere = self.random.uniform([150, 20], [950, 480])
        in_cell = self.corner + self.random.uniform(5, 95, 2)
        places = [anywhere, in_cell, [self.corner[0], in_cell[1]], self.corner + CELL, [anywhere[0], 0]]
        places += [[CONTACT, anywhere[1]]]
        return [round(float(x), 1) for x in places[self.random.choice(6, p=[0.2, 0.35, 0.15, 0.1, 0.1, 0.1])]]

    def path(self):
        x, y = self.place()
        bent = [[x - 120, 430.0], [x, y], [970.0, round(self.random.uniform(20, 480), 1)]]
        return [[[x, 0.0], [x, WIDTH]], [[130.0, y], [LENGTH, y]], bent][self.random.choice(3)]

    def medium(self):
        random, conductivity = self.random, self.conductivity
        law = str(random.choice(LAWS, p=[0.64, 0.12, 0.16, 0.08])) if self.kind in KINDS[:2] else "darcy"
        contrast = 10 ** random.uniform(-1, 1)
        key, size = ("conductivity", conductivity) if self.name == "head" else ("permeability", conductivity * 1e-7)
        size *= 0.015 if self.is_gas else 1
        material = {key: size, "east": {key: size * contrast}}
        material |= {
            "confined": {"storage": 1e-4},
            "water table": {"specific_yield": 0.1, "bottom": 0, "east": material["east"] | {"bottom": 0}},
            "layers": {"storage": 1e-4, "middle": {key: size * 10 ** random.uniform(-3, 0)}},
            "pressure": {"viscosity": 1e-3, "density": 1000, "porosity": 0.2, "compressibility": 5e-8},
            "gas": {"viscosity": 1.5e-5, "porosity": 0.2, "gamma": 1.3, "reference_pressure": 1e5},
            "real gas": {"gas": "methane", "temperature": 320, "porosity": 0.2},
        }[self.kind]
        material |= {"reference_density": 1.9} if self.kind == "gas" else {}
        if self.kind == "water table":
            material["east"]["bottom"] = float(random.choice([0, 0, 8, 22]))
            material |= {"top": 24, "storage": 1e-5} if self.chance(0.3) else {}
        material |= {
            "darcy": {},
            "forchheimer": {"quadratic_resistance": 10 ** random.uniform(-1, 1) / conductivity**2},
            "pre-darcy": {"exponent": random.uniform(-0.4, 0.5), "reference_flux": conductivity * 0.01},
            "threshold-gradient": {"threshold": 10 ** random.uniform(-4, -2.5)},
        }[law]
        return {"gas": "isentropic-gas", "real gas": "real-gas"}.get(self.kind, law), material

    def mesh(self):
        counts, upper = [10, 5, 3][: 2 + self.is_solid], [LENGTH, WIDTH, DEPTH][: 2 + self.is_solid]
        shapes = ["hexahedron", "tetrahedron"] if self.is_solid else ["quadrilateral", "triangle"]
        mesh = {"box": [[0.0] * len(upper), upper], "cells": counts, "cell": shapes[self.chance(0.3)]}
        return mesh | ({} if self.kind in ("water table", "layers") else {"thickness": DEPTH})

    def well(self, name, at):
        random = self.random
        well = {"name": name, "at": at, "rate": self.usual_rate * random.uniform(-2, 0.7)}
        if self.chance(0.8):
            well |= {"radius": 0.15, "skin": float(random.choice([0, 0, 3, -1]))}
            if self.chance(0.25):
                well[self.name] = self.level(random.uniform(8, 24))
                del well["rate"]
            elif self.chance(0.3):
                well["limit"] = self.level(random.uniform(10, 19) if well["rate"] < 0 else random.uniform(21, 25))
        return well

    def line(self, path, is_drain):
        stage, per_length = self.random.uniform(16, 24), self.conductivity * 10 ** self.random.uniform(-1.5, 0.5)
        line = {"path": path, self.name: self.level(stage), "conductance": per_length / PER_METRE[self.name]}
        return line | ({"outflow_only": True} if is_drain else {"bed": self.level(stage - 1)})

    def conduit(self, case):
        random, path = self.random, self.path()
        on_side = path[0][1] == path[-1][1] == 0  # its mirror image carries twice the water, so it must lose no head
        points = [[*point, round(random.uniform(2, 8), 1)] for point in path] if self.is_solid else path
        diameter = 2.0 if on_side else 10 ** random.uniform(-0.9, 0)
        case["pipe"] = [{"name": "cave", "path": points, "diameter": diameter, "roughness": 0.01}]
        if self.chance(0.8):
            spring = {"at": points[-1], self.name: self.level(random.uniform(15, 22)), "outflow_only": self.chance(0.4)}
            case["boundary"]["spring"] = spring
        if self.chance(0.6):
            case["boundary"]["pump"] = {"at": points[0], "rate": self.usual_rate * random.uniform(-3, 3)}
        if self.chance(0.3):
            start = self.corner + random.uniform(10, 60, 2)
            loose = [[*point.round(1).tolist(), 25.0][: 2 + self.is_solid] for point in (start, start + 25)]
            case["pipe"].append({"name": "loose", "path": loose, "diameter": 0.3, "roughness": 0.01})
        if self.chance(0.3) and not on_side:
            share = random.uniform(0.2, 0.8)
            case["well"].append(
                self.well("through", ((1 - share) * np.array(path[0]) + share * np.array(path[1])).tolist())
            )

    def case(self):
        random, (model, material) = self.random, self.medium()
        case = {
            "model": model,
            "mesh": self.mesh(),
            "regions": {"east": f"x > {CONTACT}"} | ({"middle": "z > 10 and z < 20"} if self.is_solid else {}),
            "material": material,
            "boundary": {"xmin": {self.name: self.level(20)}},
            "well": [self.well(f"w{number}", self.place()) for number in range(random.choice([0, 1, 1, 2]))],
            "probe": [{"name": "p", "at": [65.0, 470.0, 15.0][: 2 + self.is_solid]}],
            "source": {},
        }
        if self.is_gas:
            case["well"].append(self.well("producer", self.place()))
        else:
            self.add_water(case)
        if self.chance(0.4):
            span = 10 ** random.uniform(-2, 0) * LENGTH**2 / self.conductivity
            span *= 0.1 / 20 if self.kind == "water table" else 1e-4
            case |= {"initial": {self.name: self.level(20)}, "time": {"end": span, "steps": 3}}
        return case

    def add_water(self, case):
        random, path = self.random, self.path()
        if self.chance(0.6):
            case["boundary"]["river"] = self.line(path, is_drain=False)
        if self.chance(0.4):
            case["boundary"]["drain"] = self.line(path if self.chance(0.5) else self.path(), is_drain=True)
        if self.chance(0.5):
            self.conduit(case)
        rain, (x, y) = self.usual_rate / (LENGTH * WIDTH) * random.uniform(0.3, 3), self.place()
        basin = f"{rain!r}*where(abs(x - {x}) < 40 and abs(abs(y) - {y}) < 25, 50, 1)"
        case["source"]["recharge"] = basin if self.chance(0.3) else rain
        if self.chance(0.25):
            resistance = 10 ** random.uniform(4, 5.5) / (self.conductivity * DEPTH) * PER_METRE[self.name]
            case["source"]["leakage"] = {"resistance": resistance, self.name: self.level(random.uniform(18, 23))}

    def add_solute(self, case):
        """Give each kind of inflow a concentration of its own, between 0 and 1."""
        random, transport = self.random, {"porosity": 0.2, "initial": 0.1, "age": "time" not in case}
        travel = LENGTH * WIDTH * DEPTH * 0.2 / self.usual_rate
        transport["dispersivity"] = [alpha := 10 ** random.uniform(0.5, 2), alpha / 10]
        transport |= {"retardation": 2, "decay": 1 / travel} if self.chance(0.4) else {}
        transport |= {"immobile_porosity": 0.1, "exchange_rate": 0.3 / travel} if self.chance(0.3) else {}
        transport |= {"time": {"end": travel, "steps": 2}} if "time" not in case and self.chance(0.6) else {}
        for section in (*case["boundary"].values(), *case["well"], case["source"]):
            section["concentration"] = round(random.random(), 2)
        for pipe in case.get("pipe", ()):
            pipe["dispersivity"] = 20
        return case | {"transport": transport}


def draw(seed, has_solute=False):
    drawn = _Draw(seed)
    case = drawn.case()
    return drawn.add_solute(case) if has_solute and not drawn.is_gas else case


def _lines(case):
    return {name: boundary for name, boundary in case["boundary"].items() if "path" in boundary}


def reversed_and_reordered(case):
    for item in (*_lines(case).values(), *case.get("pipe", ())):
        item["path"].reverse()
    for section in ("well", "pipe"):
        case.get(section, []).reverse()
    case["boundary"] = dict(reversed(case["boundary"].items()))
    return case


def _with_a_vertex(path):
    return [path[0], (0.63 * np.array(path[0]) + 0.37 * np.array(path[1])).tolist(), *path[1:]]


def lines_and_conductances_split(case):
    """Split each line and each conductance in two. The flow of a boundary NAME~2 is counted with that of NAME."""
    if not (lines := _lines(case)):
        return None
    name, line = next(iter(lines.items()))
    case["boundary"][f"{name}~2"] = line | {"conductance": 0.7 * line["conductance"]}
    line |= {"conductance": 0.3 * line["conductance"], "path": _with_a_vertex(line["path"])}
    return case


def links_split(case):
    if "pipe" not in case:
        return None
    pipe = case["pipe"][0]
    first, *rest = _with_a_vertex(pipe["path"])
    case["pipe"][:1] = [pipe | {"name": "lower", "path": rest}, pipe | {"path": [rest[0], first]}]
    return case


def mirrored(case):
    """Mirror the model about its no-flow side y = 0, which doubles every flow.

    Only quadrilaterals and hexahedra mirror exactly.
    """
    if case["mesh"]["cell"] in ("triangle", "tetrahedron"):
        return None

    def image(point):
        return [point[0], -point[1], *point[2:]]

    def touches(path):
        return 0 < sum(point[1] == 0 for point in path) < len(path)

    # A conduit that met its image on the side would have a spring or a pump there in common with it.
    if any(touches(pipe["path"]) for pipe in case.get("pipe", ())):
        return None
    case["mesh"]["box"][0][1], case["mesh"]["cells"][1] = -WIDTH, 2 * case["mesh"]["cells"][1]
    items = [(item, case[section].append) for section in ("well", "pipe") for item in case.get(section, ())]
    for name, item in list(case["boundary"].items()):
        items += [(item, lambda twin, name=name: case["boundary"].update({f"{name}~2": twin}))] * (name != "xmin")
    for item, add in items:
        if all(point[1] == 0 for point in item.get("path") or [item["at"]]):
            item |= {key: 2 * item[key] for key in ("rate", "conductance") if key in item}
            continue
        twin = item | ({"name": f"{item['name']}~2"} if "name" in item else {})
        add(twin | ({"path": list(map(image, item["path"]))} if "path" in item else {"at": image(item["at"])}))
    return case


def other_reference(case):
    material = case["material"]
    if case["model"] == "isentropic-gas":
        material["reference_pressure"] *= 30
        material["reference_density"] *= 30 ** (1 / material["gamma"])
        return case
    if case["model"] != "pre-darcy":
        return None
    material["reference_flux"] *= 1000
    for part in (material, material["east"]):
        part["conductivity"] *= 1000 ** material["exponent"]
    return case


def limits_never_reached(case):
    pumps = [item for item in (*case["well"], *case["boundary"].values()) if "rate" in item and "limit" not in item]
    pumps = [item for item in pumps if "radius" in item or "name" not in item]
    for pump in pumps:
        pump["limit"] = [1.0 if "gas" in case["model"] else -1e12, 1e12]
    return case if pumps else None


def moved_by_a_millimetre(case):
    """Shift the features westwards, so that a line at the foot of the step in the base stays below it."""
    for item in (*case["well"], *case["boundary"].values(), *case.get("pipe", ())):
        for key in {"at", "path"} & set(item):
            shift = np.array([-1e-3, 1e-3, 0])[: np.shape(item[key])[-1]]
            moved = np.array(item[key]) + shift
            moved[..., 1] = moved[..., 1].clip(max=WIDTH)
            item[key] = moved.tolist()
    return case


@dataclass(frozen=True)
class Change:
    """Another description of the same problem.

    Its `tolerance` is the solver's if the discrete problem is the same, and otherwise that of the near-field indices.
    """

    apply: Callable
    tolerance: float
    flow_factor: float = 1.0


SAME, ALIKE, SUBSTEP_NOISE, HALVINGS = 1e-4, 0.02, 1e-3, 3
CHANGES = {
    "reversed and reordered": Change(reversed_and_reordered, SAME),
    "lines and conductances split": Change(lines_and_conductances_split, SAME),
    "links split": Change(links_split, ALIKE),
    "mirrored": Change(mirrored, ALIKE, flow_factor=2),
    "another reference value": Change(other_reference, SAME),
    "limits that are never reached": Change(limits_never_reached, SAME),
    "moved by a millimetre": Change(moved_by_a_millimetre, ALIKE),
}


def _without_twins(by_name):
    """Return some flows with that of each NAME~2 added to that of NAME."""
    sums = {}
    for key, flow in by_name.items():
        sums[key.partition("~")[0]] = sums.get(key.partition("~")[0], 0) + flow
    return sums


def answer(case):
    """Return the flows of water and of solute by name, and the heads or pressures in wells, springs and the probe."""
    summary = darcyx.run(darcyx.Case.from_dict(case)).summary
    assert summary["budget"]["relative_error"] < 1e-7, summary["budget"]
    name, solute = next(iter(summary["units"])), {}
    if transport := summary.get("transport"):
        lowest, highest = summary["range"]["concentration"]
        assert transport["relative_error"] < 1e-8 and lowest > -1e-9 and highest < 1 + 1e-9, transport
        solute = _without_twins(transport.get("total_inflow", transport["inflow"]))
    levels = {key: level for key, level in summary["potential"].items() if "~" not in key}
    levels["p"] = summary["probes"]["p"][name]
    flows = _without_twins(summary["inflow"])
    return {"flows": flows, "solute": solute, "levels": levels, "range": summary["range"][name]}


def difference(first, second, flow_factor=1.0):
    """Return the largest change, of a flow against the largest flow or of a level against their span; and its name."""
    span = np.ptp([*first["range"], *first["levels"].values()]) + 1e-9 * np.abs(first["range"]).max()
    throughput = max(*map(abs, first["flows"].values()), 1e-12)
    changes = {
        f"inflow.{key}": abs(second["flows"][key] / flow_factor - flow) / throughput
        for key, flow in first["flows"].items()
    }
    changes |= {f"level.{key}": abs(second["levels"][key] - level) / span for key, level in first["levels"].items()}
    largest = max(map(abs, first["solute"].values()), default=0) or 1
    for key, mass in first["solute"].items():  # what the solute's adaptive steps may cause does not count
        changes[f"solute.{key}"] = max(abs(second["solute"][key] / flow_factor - mass) / largest - SUBSTEP_NOISE, 0)
    worst = max(changes, key=changes.get)
    return changes[worst], worst


def _gap(case, change, expected, halvings):
    """Return by how much a change moves the answer, on a mesh whose cells are halved in plan so many times."""
    case = _unshared(case)
    if halvings:
        case["mesh"]["cells"][:2] = [count * 2**halvings for count in case["mesh"]["cells"][:2]]
        expected = answer(case)
    changed = change.apply(case)
    return (0.0, "") if changed is None else difference(expected, answer(changed), change.flow_factor)


def print_answers(seeds):
    """Print the answers of these draws as JSON, from the first rank."""
    from mpi4py import MPI

    logging.disable()
    answers = [answer(draw(seed, has_solute=True)) for seed in seeds]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(answers))


def faults(case, on_two_ranks, refined=None):
    """Return a line for each other description of a case that does not end, or that gives another answer.

    Where a change alters the discrete problem, the two answers need only meet as the cells get finer: at the draw's
    50 cells, a feature's place within its cell counts. The list `refined` gets the changes that needed that.
    """
    size, name = difference(expected := answer(case), on_two_ranks)
    found = [f"two ranks: {name} changes by {size:.2g}"] * bool(size > SAME)
    for label, change in CHANGES.items():
        try:
            for halvings in range(1 if change.tolerance == SAME else 1 + HALVINGS):
                size, name = _gap(case, change, expected, halvings)
                if size <= change.tolerance:
                    break
            else:
                found.append(f"{label}: {name} changes by {size:.2g}")
        except (darcyx.SolverError, darcyx.CaseError, AssertionError) as error:
            found.append(f"{label}: {str(error).splitlines()[0]}")
        if halvings and refined is not None:
            refined.append(label)
    return found


def _unshared(item):
    """Return a copy in which no list or table stands in two places."""
    if isinstance(item, dict):
        return {key: _unshared(inner) for key, inner in item.items()}
    return list(map(_unshared, item)) if isinstance(item, list) else item
