"""A flood of 1 m³/s through the Sakany cave, surveyed by J.-P. Cassou. Its diameters and its matrix are made up."""

import numpy as np


def case(folder, cells=(52, 48, 40), steps=100):
    """Return the case. Water enters at the highest station and leaves at the lowest, under a head that keeps the cave
    full.
    """
    stations = np.loadtxt(folder / "Sakany_nodes.dat")
    flood = {"times": [0, 3, 6, 24], "values": [0.05, 1, 0.4, 0.05], "time_unit": "h", "interpolation": "linear"}
    return {
        "model": "darcy",
        "mesh": {"box": [[-240, -110, -80], [110, 210, 120]], "cells": list(cells), "cell": "hexahedron"},
        "material": {"conductivity": 1e-5, "storage": 1e-5},
        "pipe": [
            {
                "name": "cave",
                "nodes": str(folder / "Sakany_nodes.dat"),
                "links": str(folder / "Sakany_links.dat"),
                "diameter": "0.8 + 0.3*sin(x/20)*cos(z/15)",
                "roughness": "5 cm",
            }
        ],
        "boundary": {
            "sinkhole": {"at": stations[stations[:, 2].argmax()].tolist(), "rate": flood},
            "spring": {"at": stations[stations[:, 2].argmin()].tolist(), "head": 120},
        },
        "source": {"recharge": "2 mm/d"},
        "initial": {"steady": True},
        "time": {"end": "25 h", "steps": steps},
        "output": {"fields": False},
    }
