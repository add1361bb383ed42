"""Cases with very many wells, conduit links or river segments, on 10,000 cells. They time the set-up."""

import json

import numpy as np

SIDE = 10_000.0  # m
AQUIFER = {
    "model": "darcy",
    "mesh": {"box": [[0, 0], [SIDE, SIDE]], "cells": [100, 100], "cell": "quadrilateral", "thickness": 50},
    "material": {"conductivity": 1e-4},
    "boundary": {"xmin": {"head": 0}},
    "output": {"fields": False},
}


def _map_of(lines, path):
    features = [{"type": "Feature", "geometry": {"type": "LineString", "coordinates": line.tolist()}} for line in lines]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return str(path)


def wells(count, folder):
    places = np.random.default_rng(0).uniform(0.02, 0.98, (count, 2)) * SIDE
    return AQUIFER | {"well": [{"at": place.tolist(), "radius": 0.1, "rate": -1e-5} for place in places]}


def links(count, folder):
    """Return a case whose conduits are short passages of eight links, each with two loose ends."""
    random = np.random.default_rng(0)
    starts = random.uniform(0.05, 0.95, (count // 8, 1, 2)) * SIDE
    lines = starts + np.cumsum(random.normal(0, 8, (count // 8, 9, 2)), axis=1)
    return AQUIFER | {"pipe": [{"file": _map_of(lines, folder / "caves.geojson"), "diameter": 0.5, "roughness": 0.01}]}


def segments(count, folder):
    """Return a case whose river segments are given in no spatial order."""
    random = np.random.default_rng(0)
    starts = random.uniform(0.02, 0.98, (count, 1, 2)) * SIDE
    lines = starts + np.cumsum(random.normal(0, 20, (count, 2, 2)), axis=1)
    river = {"file": _map_of(lines, folder / "rivers.geojson"), "head": 1, "conductance": 1e-6}
    return AQUIFER | {"boundary": AQUIFER["boundary"] | {"river": river}}


CROWDS = {wells: 200, links: 2000, segments: 5000}  # each is timed at this count, and at ten times as many
