"""The transport against closed forms, to 2 % of the peak, and against the published fits to two real columns."""

import numpy as np
import pytest
from pytest import approx

import darcyx
import solute_cases as cases
from support import box, make, python

RADIAL = {"radius": 200, "size": 2}
OUTLINE = {"outline": [[200 * np.cos(a), 200 * np.sin(a)] for a in np.arange(24) * np.pi / 12], "size": 30}
HELD = {"boundary.xmin": {"head": 2, "fixed_concentration": 1}}
CHECKS = {
    "a column": cases.column,
    "a column with a held inlet": lambda: cases.column(HELD | {"mesh.cell": "quadrilateral"}, is_held=True),
    "a plume in quadrilaterals": lambda: cases.plume((26, 26), "quadrilateral"),
    "a plume in triangles": lambda: cases.plume((15, 15), "triangle"),
    "injection on a radial mesh": lambda: cases.radial_injection(RADIAL),
    "a conduit alone": cases.conduit_alone,
    "a losing conduit": cases.losing_conduit,
    "the age under recharge": lambda: cases.recharged_section("hexahedron"),
    "a capture zone": cases.capture_zone,
}
LONG_CHECKS = {
    "a plume in hexahedra": lambda: cases.plume((32, 32, 10), "hexahedron"),
    "a plume in tetrahedra": lambda: cases.plume((14, 14, 4), "tetrahedron"),
    "injection in plan view": lambda: cases.radial_injection(OUTLINE),
    "a capture zone within a year": lambda: cases.capture_zone(365),
}


def check(name):
    error, result = (CHECKS | LONG_CHECKS)[name]()
    print(f"{name}: {100 * error:.2f} %", flush=True)
    assert error < 0.02, name
    return result


@pytest.mark.parametrize("name", CHECKS)
def test_on_one_rank(name):
    check(name)


def test_on_two_ranks():
    assert python(__file__, *CHECKS, ranks=2).count(" %") == 2 * len(CHECKS)


@pytest.mark.parametrize("name", LONG_CHECKS)
def test_larger_cases_on_one_rank_and_on_two(name):
    check(name)
    assert python(__file__, name, ranks=2).count(" %") == 2


def column_fit(flux, length, transport, inflow, observed, keys):
    """Fit a column that runs on beyond the places of its observations."""
    case = {
        "model": "darcy",
        "mesh": box((length, 0.01), (40, 1), cell="quadrilateral"),
        "material": {"conductivity": 1e-4},
        "boundary": {"xmin": {"rate": flux * 0.01, "concentration": inflow}, "xmax": {"head": 0}},
        "transport": transport,
        "fit": {"parameters": keys},
    }
    found = darcyx.fit(make(case, observed))
    assert found["status"] == "converged"
    return [item["value"] for item in found["parameters"].values()], found


def test_tritium_in_glendale_clay_loam(public):
    """CXTFIT finds D = 15.57 ± 3.5 cm²/d, β = 0.8226 ± 0.028 and ω = 0.871 ± 0.24, with an RMSE of 0.0143.

    The column is 30 cm long, and a pore volume takes 0.8 d. Any total porosity gives the same curve, so it is 0.4.
    """
    volumes, values = np.loadtxt(public / "tracer" / "glendale_tritium.csv", delimiter=",", skiprows=1).T
    flux, pore_volume = 0.4 * 0.375 / cases.DAY, 0.8 * cases.DAY
    transport = {
        "porosity": "0.4*beta",
        "immobile_porosity": "0.4*(1 - beta)",
        "dispersivity": [0.01, 0],
        "exchange_rate": 1e-6,
        "time": {"end": volumes[-1] * pore_volume},
    }
    record = {"field": "concentration", "times": volumes * pore_volume, "values": values}
    settings = {"parameters.beta": 0.7, "boundary.xmax.observed": record}
    keys = ["transport.dispersivity.0", "parameters.beta", "transport.exchange_rate"]
    (dispersivity, beta, rate), found = column_fit(flux, 0.3, transport, f"t < {3.102 * pore_volume}", settings, keys)
    assert dispersivity * 100 * 37.5 == approx(15.57, abs=3.5) and beta == approx(0.8226, abs=0.028)
    assert rate * 0.3 / flux == approx(0.871, abs=0.24) and found["rmse"] == approx(0.0143, rel=0.03)


def test_a_step_in_shiozawas_sand(public):
    """CXTFIT finds v = 2.4996 and D = 0.13042, in centimetres and the file's unit of time, with an RMSE of 0.0291."""
    places, times, values = np.loadtxt(public / "tracer" / "shiozawa_sand.csv", delimiter=",", skiprows=1).T
    probes = [
        {"at": [x / 100, 0.005], "observed": {"field": "concentration", "times": times[own], "values": values[own]}}
        for x in np.unique(places)
        for own in [places == x]
    ]
    transport = {"porosity": 0.35, "dispersivity": [0.002, 0], "time": {"end": times.max()}}
    keys = ["transport.porosity", "transport.dispersivity.0"]
    (porosity, dispersivity), found = column_fit(0.01, 0.26, transport, 1, {"probe": probes}, keys)
    assert [1 / porosity, 100 * dispersivity / porosity, found["rmse"]] == approx([2.4996, 0.13042, 0.0291], rel=0.03)


if __name__ == "__main__":
    import sys

    for wanted in sys.argv[1:]:
        check(wanted)
