"""What components declare and contribute, and how their flows are added up. Nothing is solved here."""

import dataclasses

import numpy as np
import pytest
import ufl
from mpi4py import MPI

from darcyx.assembly.integrals import Functional
from darcyx.case.case import problem_of
from darcyx.domain.build import build_domain
from darcyx.models.catalogue import build_model, mesh_needs
from darcyx.models.components.boundaries.condition import condition_class
from darcyx.models.components.collection import Components
from darcyx.models.components.terms import GivenInflow, GivenPotential, HeadDependentInflow
from darcyx.models.discretisations.mixed.unknowns import CellUnknowns
from darcyx.models.flow_state import Flow, FlowState, Ledger
from support import COLUMN, TRANSIENT, make


def domain_of(values=None):
    problem = problem_of(make(COLUMN, values))
    return problem, build_domain(problem, MPI.COMM_SELF, **mesh_needs(problem))


def context_of(values=None):
    model = build_model(*domain_of(values), transient=False)
    model.prepare(0.0)
    return model.context


def only_term(context, kind):
    (term,) = (term for term in Components(context).contribute({}).terms if isinstance(term, kind))
    return term


@pytest.mark.parametrize(
    ("section", "name"),
    [
        ({"head": 1}, "SpecifiedHead"),
        ({"head": 1, "conductance": 1e-6}, "SpecifiedHead"),
        ({"flux": 1e-6}, "SpecifiedFlux"),
        ({"rate": 1e-6}, "SpecifiedRate"),
        ({"velocity": [1e-6, 0]}, "SpecifiedVelocity"),
        ({"head": 1, "volume": 2}, "Vessel"),
        ({}, "NoFlow"),
    ],
)
def test_each_kind_of_boundary_has_its_class(section, name):
    boundary = problem_of(make(TRANSIENT["darcy"], {"boundary.xmin": section})).boundaries[0]
    assert condition_class(boundary).__name__ == name


def test_a_kind_of_boundary_without_a_class_is_an_error_and_not_a_flux():
    boundary = dataclasses.replace(problem_of(make(COLUMN)).boundaries[0], kind="seepage")
    with pytest.raises(NotImplementedError, match="seepage"):
        condition_class(boundary)


@pytest.mark.parametrize("section", [{"flux": 3e-6}, {"rate": 6e-6}, {"velocity": [3e-6, 9e-6]}], ids=str)
def test_a_given_flow_contributes_its_inflow_per_area(section):
    """The side is 2 m long and 1 m thick, so that each of these brings 6e-6 m³/s."""
    context = context_of({"boundary.xmin": section})
    term, domain = only_term(context, GivenInflow), context.domain
    context.values.set_time(0.0)
    assert term.name == "xmin" and not term.is_source
    assert Functional(domain, term.rate * domain.ds(2, term.where)).total() == pytest.approx(6e-6)


def test_a_given_head_anchors_the_cells_beside_it():
    context = context_of({"boundary.xmax": None})
    assert len(only_term(context, GivenPotential).anchored_cells(context.domain)) == 2


def test_evapotranspiration_falls_linearly_from_the_surface_to_the_extinction_depth():
    loss = {"rate": 4e-8, "surface": 10, "extinction_depth": 2}
    context = context_of({"material.bottom": -5, "source.evapotranspiration": loss})
    term, domain, head = only_term(context, HeadDependentInflow), context.domain, context.values.constant(0.0)
    context.values.set_time(0.0)
    per_area = Functional(domain, term.inflow(head - context.datum) / 20 * ufl.dx(domain.mesh))
    for head.value, expected in ((11, -4e-8), (9.5, -3e-8), (8, 0), (0, 0)):
        assert per_area.total() == pytest.approx(expected, abs=1e-20)


def test_a_component_cannot_change_its_context():
    with pytest.raises(dataclasses.FrozenInstanceError):
        context_of().transient = True


def test_the_unknowns_of_a_cell_are_found_by_name():
    _, domain = domain_of()
    unknowns = CellUnknowns(domain, 0, links=["river", "well"], auxiliary=["depth"])
    unknowns["well"].values[:] = 7
    assert list(unknowns) == ["river", "well", "depth"] and unknowns.flow_count == 3 + 2
    assert unknowns.rows.tolist() == [[0, 0, 0, 0, 7, 0, 0]] * 40


def test_a_flow_state_adds_up_the_budget_and_each_cell():
    """Rain of 3 and 1 falls on two cells. A wellbore takes 2 from the first, and stores what its pump leaves."""
    _, domain = domain_of()
    ledger, storage = Ledger(["rain"]), np.zeros(40)
    ledger.add(Flow("rain", np.array([0, 5]), lambda: np.array([3.0, 1.0])))
    ledger.add(Flow("pump", None, lambda: np.array([-1.5])))
    ledger.add(Flow("pump", np.array([0]), lambda: np.array([-2.0]), is_internal=True))
    storage[[0, 5]] = 1, 0.75
    state = FlowState(domain, ledger, lambda: np.zeros((40, 3)), storage, np.array([0.5]), np.empty(0), True)
    assert state.inflows == {"rain": 4, "pump": -1.5} and (state.throughput, state.storage_rate) == (4, 2.25)
    assert state.exchanges["pump"][0] == -2 and state.exchanges["rain"][[0, 5]].tolist() == [3, 1]
    assert state.cell_imbalances().tolist() == [0.25 * (cell == 5) for cell in range(40)]
