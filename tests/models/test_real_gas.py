"""A real gas against quadrature of CoolProp's own density and viscosity; and the units that gas is measured in."""

import math
from pathlib import Path

import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI
from pytest import approx
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import darcyx
from support import COLUMN, GAS, TRANSIENT, box, make, solve

CORE = {
    "model": "real-gas",
    "mesh": box((10, 2), (10, 1), cell="quadrilateral"),
    "material": {"permeability": 1e-16, "porosity": 0.1, "gas": "methane", "temperature": 350},
    "boundary": {"xmin": {"pressure": 3e7}, "xmax": {"pressure": 2e6}},
    "probe": [{"name": "p", "at": [6.3, 1]}],
}
PRESSURES = np.linspace(1e5, 3.2e7, 17)


def property_of(name, pressure, gas="methane", temperature=350):
    return PropsSI(name, "P", pressure, "T", temperature, gas)


def mobility(low, high, *state):
    return quad(lambda p: property_of("D", p, *state) / property_of("V", p, *state), low, high)[0]


def table():
    return {"pressure": PRESSURES, "z": property_of("Z", PRESSURES), "viscosity": property_of("V", PRESSURES)}


@pytest.mark.parametrize(("gas", "temperature"), [("methane", 350), ("CO2", 320), ("Hydrogen", 290)])
def test_steady_flow_through_a_core(gas, temperature):
    """The mass flux is k/L ∫ ρ/μ dp. This carbon dioxide passes close to its critical point."""
    summary = solve(CORE, {"material.gas": gas, "material.temperature": temperature})
    whole = mobility(2e6, 3e7, gas, temperature)
    assert summary["inflow"]["xmin"] == approx(2 * 1e-16 * whole / 10, rel=2e-4)
    inside = brentq(lambda p: mobility(2e6, p, gas, temperature) - 0.37 * whole, 2e6, 3e7)
    assert summary["probes"]["p"]["pressure"] == approx(inside, rel=2e-3)
    assert summary["probes"]["p"]["density"] == approx(property_of("D", inside, gas, temperature), rel=3e-3)


def test_a_table_in_field_units_from_a_file():
    columns = table()
    rows = np.column_stack([PRESSURES / 6894.757 - 14.69595, columns["z"], 1e3 * columns["viscosity"]])
    np.savetxt("pvt.csv", rows, delimiter=",", header="Pressure (psig),Z,Viscosity (cP)", comments="")
    expected = 2 * 1e-16 * mobility(2e6, 3e7) / 10
    for gas in (columns, {"file": "pvt.csv"}):
        summary = solve(CORE, {"material.gas": gas, "material.molar_mass": "16.043 g/mol"})
        assert summary["inflow"]["xmin"] == approx(expected, rel=1e-3)


def test_a_closed_reservoir_follows_p_over_z():
    """Half its gas is produced, so slowly that the pressure stays even."""
    mass = 0.1 * math.pi * 50**2 * 10 * property_of("D", 3e7)
    values = {
        "mesh": {"radius": 50, "thickness": 10},
        "material.permeability": 1e-12,
        "boundary": {},
        "initial.pressure": 3e7,
        "well": [{"name": "w", "at": [0, 0], "radius": 0.1, "rate": -mass / 2e8}],
        "time": {"end": 1e8, "steps": 4},
    }
    expected = PropsSI("P", "D", property_of("D", 3e7) / 2, "T", 350, "methane")
    assert solve(CORE, values)["potential"]["w"] == approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("rate", "cubic_metres", "celsius"),
    [
        ("86400 Sm3/d", 1, 15),
        ("3600 Nm3/h", 1, 0),
        ("86.4 Mscf/d", 0.3048**3, 140 / 9),
        ("0.0864 MMscfd", 0.3048**3, 140 / 9),
    ],
)
def test_standard_volumes(rate, cubic_metres, celsius):
    summary = solve(CORE, {"boundary.xmin": {"rate": rate}, "material.permeability": 1e-11})
    assert summary["inflow"]["xmin"] == approx(
        cubic_metres * property_of("D", 101325, "methane", 273.15 + celsius), rel=1e-3
    )
    assert "101.325 kPa" in " ".join(summary["notes"])


def test_gauge_pressures_in_and_out():
    values = {
        "boundary.xmin.pressure": "100 psig",
        "boundary.xmax.pressure": "0 barg",
        "output.units": {"pressure": "barg", "rate": "Sm3/d"},
    }
    absolute = {"boundary.xmin.pressure": 689475.7 + 101325, "boundary.xmax.pressure": 101325}
    result = darcyx.run(make(CORE, values), "out")
    assert result.summary["inflow"] == approx(solve(CORE, absolute)["inflow"], rel=1e-6)
    assert f"{(result.summary['probes']['p']['pressure'] - 101325) / 1e5:.6g}" in Path("out/report.html").read_text()


def test_slip_in_a_transient_ends_at_the_steady_flow():
    values = {"material.klinkenberg": "2 bar", "time.end": 2e7}
    steady = solve(TRANSIENT["isentropic-gas"], values | {"time": None, "initial": None})["inflow"]["xmin"]
    assert solve(TRANSIENT["isentropic-gas"], values)["inflow"]["xmin"] == approx(steady, rel=1e-5)
    expected = quad(lambda p: 1.2 * (p / 1e5) ** (1 / 1.4) * (1 + 2e5 / p), 1e5, 5e5)[0] * 9.869233e-16 / 1.8e-5 / 5
    assert steady == approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("case", "values", "words"),
    [
        (CORE, {"material.gas": "methan"}, "did you mean 'Methane'"),
        (CORE, {"material.gas": "CO2", "material.temperature": "10 degC"}, "condenses"),
        (CORE, {"material.gas": table() | {"viscosity": 1e3 * table()["viscosity"]}}, "viscosity_unit"),
        (CORE, {"material.gas": table() | {"pressure": PRESSURES / 1e5}, "material.molar_mass": 0.016}, "table ends"),
        (CORE, {"material.gas": table(), "material.molar_mass": 16}, "g/mol"),
        (COLUMN, {"boundary.xmin": {"rate": "1 Sm3/d"}}, "standard volume|dimension"),
        (TRANSIENT["isentropic-gas"], {"material": GAS | {"klinkenberg": -1}}, "klinkenberg"),
    ],
)
def test_refusals(case, values, words):
    with pytest.raises(darcyx.CaseError, match=words):
        solve(case, values)


@pytest.mark.parametrize(
    ("gas", "temperature", "given"), [("CO2", 305.5, 7e6), ("CO2", 308, 1e7), ("CO2", 295, 1e7), ("methane", 350, 1e5)]
)
def test_the_table_follows_the_compressibility_far_from_the_given_pressures(gas, temperature, given):
    """Carbon dioxide has its critical point at 304.1 K and 7.4 MPa."""
    values = {"material.gas": gas, "material.temperature": temperature, "boundary": {"xmin": {"pressure": given}}}
    fluid = darcyx.Simulation(make(CORE, values))._model.fluid
    pressures = np.geomspace(6.1e6 if temperature < 304 else 1e5, 1e8, 1500)
    lower, densities, upper = (
        fluid.convert(pressures * factor, "pressure", "density") for factor in (1 - 1e-6, 1, 1 + 1e-6)
    )
    assert densities == approx(property_of("D", pressures, gas, temperature), rel=5e-4)
    compressibilities = (upper - lower) / (2e-6 * pressures * densities)
    assert compressibilities == approx(property_of("isothermal_compressibility", pressures, gas, temperature), rel=0.02)
    assert fluid.convert(
        fluid.convert(densities, "density", "pseudo_pressure"), "pseudo_pressure", "pressure"
    ) == approx(pressures)


def test_a_liquid_that_is_drawn_down_until_it_boils():
    values = {
        "material.gas": "CO2",
        "material.temperature": 295,
        "boundary.xmin.pressure": 7e6,
        "boundary.xmax": {"rate": -4e-4},
    }
    assert "the fluid boils" in solve(CORE, values)["warnings"][0]


@pytest.mark.parametrize(
    "mesh", [{"radius": 539.4}, box((1000, 1000), (9, 9), cell="quadrilateral")], ids=["radial", "plan"]
)
def test_inertia_near_a_well_takes_the_viscosity_there(mesh):
    """The radial momentum balance, integrated from the rim. A square acts like a circle of 0.5394 times its side."""
    values = {
        "mesh": mesh | {"thickness": 10},
        "material.permeability": 1e-14,
        "material.forchheimer_constant": 300,
        "boundary": {"rest": {"pressure": 5.5e7}},
        "well": [{"name": "w", "at": [500, 500], "radius": 0.1, "pressure": 7e6}],
        "probe": None,
    }
    rate = -solve(CORE, values)["inflow"]["w"]
    pressures = np.linspace(1e5, 5.6e7, 400)
    densities, viscosities = property_of("D", pressures), property_of("V", pressures)

    def in_well(rate):
        def slope(log_radius, p):
            flux = rate / (20 * math.pi * math.exp(log_radius))
            drag = np.interp(p, pressures, viscosities) / 1e-14 + 300 * flux / 1e-7
            return math.exp(log_radius) * drag * flux / np.interp(p, pressures, densities)

        return solve_ivp(slope, np.log([539.4, 0.1]), [5.5e7], rtol=1e-8).y[0, -1]

    assert rate == approx(brentq(lambda rate: in_well(rate) - 7e6, 0.8 * rate, 1.2 * rate), rel=0.01)
