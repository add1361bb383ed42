"""The flows that every model reports after a step: they balance in each cell, and the budget is their sum."""

import numpy as np
import pytest
from pytest import approx

import darcyx
from darcyx.domain.neighbours import values_across_facets
from darcyx.simulation import parts_of
from support import CHANNEL, COLUMN, EVERY_MODEL, TRANSIENT, box, make, python

TIME = {"time": {"end": "20 d", "steps": 3, "scheme": "bdf2"}}
VALLEY = {
    "model": "darcy",
    "mesh": box((400, 200), (8, 4), cell="quadrilateral", thickness=20),
    "material": {"conductivity": 1e-4, "storage": 1e-4},
    "boundary": {
        "xmin": {"head": 21},
        "xmax": {"rate": -2e-4},
        "ymax": {"head": 20, "conductance": 1e-7},
        "river": {"path": [[230, 0], [280, 200]], "head": 19.5, "bed": 19, "conductance": 1e-5},
        "spring": {"at": [20, 60], "head": 18},
    },
    "well": [
        {"name": "pump", "at": [330, 130], "rate": -1e-3, "radius": 0.1, "casing_radius": 0.3},
        {"name": "line", "at": [120, 170], "rate": 3e-4},
    ],
    "pipe": [{"path": [[20, 60], [180, 85]], "diameter": 0.2}],
    "source": {"recharge": 1e-8, "leakage": {"resistance": "5000 d", "head": 22}},
    "initial": {"head": 20},
    "output": {"report": False},
} | TIME
WATER_TABLE = {
    "mesh.thickness": None,
    "material": {"conductivity": 1e-4, "bottom": "0.01 * x", "specific_yield": 0.1},
    "source.evapotranspiration": {"rate": 4e-8, "surface": 21, "extinction_depth": 2},
}
WELL = {"well": [{"name": "pump", "at": [4.3, 0.6], "rate": -1e-6, "radius": 0.01}], "source.rate": 1e-8}
SECTION = {"material.gravity": 9.81, "source.recharge": 1e-6, "boundary.xmax": {"flux": -1e-6}}
ROUND = {"mesh": {"radius": 100, "thickness": 5}, "boundary": {"rim": {"head": 0}}, "probe": None}
CASES = {name: (case, {}) for name, case in EVERY_MODEL.items()} | {
    "every component": (VALLEY, {}),
    "every component under a water table": (VALLEY, WATER_TABLE),
    "degree 1": (TRANSIENT["darcy"], WELL | {"discretization.degree": 1}),
    "radial": (TRANSIENT["darcy"], ROUND | {"well": [{"at": [0, 0], "rate": -1e-5, "radius": 0.1}]}),
    "a floating level": (COLUMN, {"boundary": {"xmin": {"rate": 1e-6}, "xmax": {"rate": -1e-6}}}),
    "a well with inertia": (TRANSIENT["unsteady-darcy"], WELL),
    "a section with inertia": (TRANSIENT["unsteady-darcy"], SECTION),
}


def steps_of(case, values=None):
    """Yield the model, its flows and the row of the budget after each step."""
    with darcyx.Simulation(make(case, values)) as simulation:
        run = parts_of(simulation)
        for state in simulation:
            yield run.model, run.loop.newton.flow_state, state.inflow


def check_balance(name):
    for model, flows, inflow in steps_of(*CASES[name]):
        domain, comm = model.domain, model.domain.comm
        slack = 1e-6 * max(flows.throughput, flows.storage_turnover)
        assert flows.is_conservative == ("stokes" not in name)
        assert {key: flows.inflows[key] * domain.thickness for key in inflow} == approx(inflow, rel=1e-12, abs=0)
        assert sum(flows.inflows.values()) == approx(flows.storage_rate, abs=slack)
        if not flows.is_conservative:
            continue
        assert np.abs(flows.cell_imbalances()).max() < slack
        # What leaves one cell enters the next, and all that crosses the outer facets is some component's.
        beyond = values_across_facets(domain, flows.facet_inflows)
        assert np.nanmax(np.abs(flows.facet_inflows + beyond)) < slack
        from_neighbours = np.where(np.isnan(beyond), 0, flows.facet_inflows).sum(axis=1)
        assert from_neighbours + sum(flows.exchanges.values()) == approx(flows.storage_rates, abs=slack)
        assert comm.allreduce(np.abs(flows.facet_inflows).sum()) > 1e3 * slack


@pytest.mark.parametrize("name", CASES)
def test_the_flows_balance_in_every_cell_if_the_method_does(name):
    check_balance(name)


def test_they_balance_on_two_ranks():
    names = ["every component", "every component under a water table", "a well with inertia", "stokes-darcy"]
    python(__file__, *names, ranks=2)


def test_each_component_exchanges_water_with_its_own_cells():
    *_, (model, flows, _) = steps_of(VALLEY)
    x, y = model.domain.midpoints[:, :2].T
    cells = {name: np.flatnonzero(rates) for name, rates in flows.exchanges.items()}
    assert (x[cells["pump"]], y[cells["pump"]]) == approx((325, 125))
    assert set(x[cells["xmin"]]) == {25} and set(x[cells["river"]]) == {225, 275} and set(y[cells["exchange"]]) == {75}
    assert flows.exchanges["recharge"] * 20 == approx(1e-8 * 50 * 50)
    # What is pumped and does not come from the cell comes from the wellbore, and the spring drains the conduit.
    in_wellbore = flows.storage_rate - flows.storage_rates.sum()
    assert flows.inflows["pump"] - flows.exchanges["pump"].sum() == approx(in_wellbore, rel=1e-6) != 0
    assert flows.transfers["exchange"] == approx(flows.inflows["spring"], rel=1e-7)
    assert flows.inflows["spring"] < flows.conduit_flows[0] < flows.conduit_flows[-1] < 0


def test_a_uniform_flow_crosses_each_facet_by_its_projected_area():
    """The column carries 1e-6 m/s along x."""
    ((model, flows, _),) = steps_of(COLUMN)
    domain = model.domain
    ends = domain.nodes[domain.facet_nodes(domain.facets_of(domain.cells))]
    assert np.abs(flows.facet_inflows).ravel() == approx(1e-6 * np.ptp(ends[..., 1], axis=1), abs=1e-15)


def test_a_resolved_conduit_reports_the_flows_of_both_its_parts():
    """The head falls by 1e-3 along the channel, so the matrix, 4 mm deep, carries about K × 1e-3 × 4 mm."""
    ((model, flows, _),) = steps_of(CHANNEL)
    inlet = model.boundaries.on_facets[0].facets
    through, in_matrix = flows.facet_inflows[tuple(inlet.T)], model.domain.midpoints[inlet[:, 0], 1] < 0
    assert through[in_matrix].sum() == approx(0.0981 * 1e-3 * 4e-3, rel=0.01)
    assert through.sum() == approx(flows.inflows["xmin"], rel=0.01) == flows.exchanges["xmin"].sum()


if __name__ == "__main__":
    import sys

    for chosen in sys.argv[1:]:
        check_balance(chosen)
