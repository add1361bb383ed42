"""Real tests that were measured in the wellbore or in a vessel, against their published fits.

docs/methods/verification.md says where and why those differ.
"""

import datetime as dt
import math

import numpy as np
from pytest import approx
from scipy.optimize import least_squares
from scipy.special import kve

import darcyx
from references import from_laplace
from support import box, make

K, S = "material.conductivity", "material.storage"
DAY = 86400


def fitted(well, observed, end, keys=(K, S), thickness=1, start=(1e-3, 1e-4), probe=None, step=0.1, growth=1.12):
    """With a thickness of 1 m, K is the transmissivity. With no `probe`, the flow is observed."""
    case = {
        "model": "darcy",
        "mesh": {"radius": "20 km", "thickness": thickness, "size": "5 km", "growth": 0.2, "size_at_wells": 0.005},
        "material": dict(zip(("conductivity", "storage"), start, strict=True)),
        "initial": {"head": 0},
        "well": [{"name": "w", "at": [0, 0], **well} | ({} if probe else {"observed": observed})],
        "probe": [probe | {"observed": observed}] if probe else [],
        "time": {"end": end, "step": step, "growth": growth, "scheme": "bdf2"},
        "fit": {"parameters": list(keys)},
    }
    found = darcyx.fit(make(case))
    assert found["status"] == "converged"
    return [item["value"] for item in found["parameters"].values()], found["rmse"]


def drawdowns(public, name):
    return {"file": public / "pumping" / f"{name}_ds1.dat", "time_unit": "s", "unit": "m", "scale": -1}


def closed_form_fit(file, radius, transform, start, time_unit=1):
    """Of T, S and any more to the same record. `transform` gets p, the aquifer's impedance and those further ones."""
    times, values = np.loadtxt(file).T

    def misfit(logarithms):
        transmissivity, storativity, *more = np.exp(logarithms)

        def with_impedance(p):
            x = radius * np.sqrt(p * storativity / transmissivity)
            return transform(p, kve(0, x) / (x * kve(1, x)) / (2 * math.pi * transmissivity), *more)

        return (from_laplace(with_impedance, times * time_unit) - values) / values.max()

    return np.exp(least_squares(misfit, np.log(start)).x)


def test_clarks_step_drawdown_test(public):
    """Jacob's formula gives 2.54e-3 m²/s and 1003 s²/m⁵, with an RMSE of 0.18 m."""
    rates = [-1306, -1693, -2423, -3261, -4094, -5019]
    steps = {"times": [0, 3, 6, 9, 12, 15], "values": rates, "time_unit": "h", "unit": "m3/d"}
    well = {"radius": 0.25, "quadratic_loss": 300, "rate": steps}
    keys = (K, S, "well.w.quadratic_loss")
    (transmissivity, _, loss), rmse = fitted(
        well, drawdowns(public, "eha"), "18 h", keys, start=(2e-3, 0.02), probe={"well": "w"}, step=60
    )
    assert transmissivity == approx(2.54e-3, rel=0.03) and loss == approx(1003, rel=0.05) and rmse <= 0.19


def test_a_well_of_large_diameter(public):
    """The stated casing of 2.4 m cannot have given this record, so its radius is fitted too."""
    rate, observed = 7.9977e-3, drawdowns(public, "pcw")
    assert np.loadtxt(observed["file"])[-1, 1] > 2.9 * rate * 2764 / (math.pi * 2.4**2)
    well, keys = {"radius": 0.1078, "casing_radius": 0.5, "rate": -rate}, (K, S, "well.w.casing_radius")
    found, _ = fitted(well, observed, 2764, keys, start=(1e-3, 5), probe={"well": "w"}, step=0.2, growth=1.06)
    expected = closed_form_fit(
        observed["file"], 0.1078, lambda p, z, casing: rate / p / (1 / z + math.pi * casing**2 * p), (1e-3, 0.1, 1)
    )
    assert found == approx(list(expected), rel=0.01) and found[0] == approx(5.5e-4, rel=0.1)


def test_lohmans_flowing_well(public):
    observed = drawdowns(public, "jlq") | {"unit": "m3/s"}
    (transmissivity, _), _ = fitted({"radius": 0.084, "head": -28.142}, observed, 6780, start=(1e-4, 1e-4), step=1)
    expected, _ = closed_form_fit(observed["file"], 0.084, lambda p, z: 28.142 / p / z, (1e-5, 1e-5))
    assert transmissivity == approx(expected, rel=0.01) and 1.16e-5 < transmissivity < 1.3e-5


def test_three_rates_seen_from_a_piezometer(public):
    steps = {"times": [0, 30, 80], "values": [-500, -700, -600], "time_unit": "min", "unit": "m3/d"}
    found, _ = fitted({"rate": steps}, drawdowns(public, "tmr"), "130 min", probe={"at": [5, 0]}, step=5)
    assert found[0] == approx(102 / DAY, rel=0.03) and found[1] == approx(9.6e-4, rel=0.1)


def test_the_recovery_at_hardinxveld(public):
    well = {"radius": 0.155, "skin": 1, "rate": {"times": [0, "0.013889 d"], "values": ["-1848 m3/d", 0]}}
    observed = {"file": public / "pumping" / "recovery.txt", "time_unit": "d", "unit": "m"}
    (conductivity, *_), _ = fitted(
        well, observed, "0.034722 d", (K, S, "well.w.skin"), 27, (5e-4, 1e-4), {"well": "w"}, 2
    )
    assert conductivity * DAY == approx(48.7, rel=0.013)  # its standard error


def test_the_slug_at_dawsonville(public):
    well = {"radius": 0.076, "casing_radius": 0.076, "slug": 10.16e-3 / (math.pi * 0.076**2)}
    observed = {"file": public / "pumping" / "dawsonville_slug.txt", "time_unit": "d", "unit": "m"}
    found, _ = fitted(well, observed, 63, thickness=98, start=(1e-5, 1e-4), probe={"well": "w"}, step=0.02, growth=1.06)
    area = math.pi * 0.076**2
    expected = closed_form_fit(observed["file"], 0.076, lambda p, z: 10.16e-3 / (1 / z + area * p), (1e-3, 1e-3), DAY)
    assert found[0] == approx(expected[0] / 98, rel=0.01) and found[1] == approx(expected[1] / 98, rel=0.05)
    assert found[0] * DAY == approx(0.417, rel=0.03)


def test_hydrogen_through_anhydrite(public):
    """A separate finite-volume fit gives 6.83e-19 m² and a porosity of 0.00444, with an RMSE of 0.545 bar."""
    record = {"file": public / "gas" / "measurement_file1.txt", "time_column": ["Date", "Time"], "unit": "bar"}
    start = dt.datetime(2020, 11, 17, 7, 30, 12)
    case = {
        "model": "isentropic-gas",
        "mesh": box((0.20382, 0.08958), (60, 1), cell="quadrilateral", thickness=0.08958),
        "material": {
            "permeability": 1e-18,
            "porosity": 0.006,
            "viscosity": 8.7e-6,
            "gamma": 1,
            "reference_pressure": "1 bar",
            "reference_density": 0.0845,
        },
        "initial": {"pressure": "1.177 bar"},
        "boundary": {
            "xmin": {"pressure": "96.957 bar", "volume": "168.3 mL"},
            "xmax": {"pressure": "1.177 bar", "volume": "169.9 mL"},
        },
        "probe": [
            {"at": [x, 0.04], "observed": record | {"column": column, "offset": "0.977 bar"}}
            for x, column in ((0, "Inlet_Pressure"), (0.20382, "Outlet_Pressure"))
        ],
        "time": {
            "start": start,
            "end": start + dt.timedelta(seconds=39880),
            "step": 2,
            "growth": 1.1,
            "scheme": "bdf2",
        },
        "fit": {"parameters": ["material.permeability", "material.porosity"]},
    }
    found = darcyx.fit(make(case))
    permeability, porosity = (item["value"] for item in found["parameters"].values())
    assert permeability == approx(6.83e-19, rel=0.02, abs=0) and porosity == approx(0.00444, rel=0.1)
    assert found["rmse"] <= 0.56e5
