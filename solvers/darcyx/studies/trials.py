"""Solving variants of a case in silence, on other cells or with other steps, for the studies of its errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from darcyx.assembly.integrals import values_at_centres
from darcyx.assembly.parallel import together, total
from darcyx.case.case import Case, with_problem
from darcyx.case.problem import Problem, RefinedMesh
from darcyx.domain.build import meshes_on_root
from darcyx.domain.features import Segments, features_of
from darcyx.domain.local_refinement import MeshCutter
from darcyx.formats.meshes.mesh_data import MeshData
from darcyx.models.algebra import as_matrix
from darcyx.models.catalogue import mesh_needs
from darcyx.models.discretisations.model import Model
from darcyx.results.errors.reported import Reported
from darcyx.simulation import RunParts, Simulation, parts_of
from darcyx.studies.refining import step_ends
from darcyx.studies.sensitivities import observation_residuals
from darcyx.studies.teams import silenced_logger

_STRETCH_SAMPLE_SIZE = 2000  # about how many cells show the mean anisotropy of the medium

type Progress = Callable[[float, str], None]
# Takes a whole mesh, and returns some of its edges with the error that each of them stands for.
type EdgeErrors = Callable[[MeshData], tuple[np.ndarray, np.ndarray]]


class Interrupted(Exception):
    """The user or a deadline has stopped a study."""


@dataclass(frozen=True, eq=False)
class Solved:
    """What the studies keep of a completed run, so that its model can be freed."""

    problem: Problem
    summary: dict[str, Any]
    outputs: dict[str, Reported]
    step_ends: np.ndarray
    features: dict[str, Segments]
    stretch: np.ndarray  # the 3 × 3 matrix that makes the porous medium about isotropic
    dimension: int
    residuals: np.ndarray  # the simulated less the observed values

    @classmethod
    def of(cls, simulation: Simulation) -> "Solved":
        """Return what is kept of a simulation that has completed. All ranks must call it."""
        run, result = parts_of(simulation), simulation.result()
        outputs, domain = run.record.reported(), run.model.domain
        features, stretch = features_of(run.problem, domain), _mean_stretch(run.model)
        residuals = observation_residuals(run.problem, result.probes, result.budget, result.breakthrough)
        return cls(
            run.problem, result.summary, outputs, step_ends(result), features, stretch, domain.dimension, residuals
        )

    @property
    def cells(self) -> int:
        return int(self.summary["cells"])


def _mean_stretch(model: Model) -> np.ndarray:
    """Return the square root of the geometric mean of the resistivity, scaled so that it keeps volumes."""
    domain, stretch = model.domain, np.eye(3)
    if not model.medium.resistivity.ufl_shape:
        return stretch
    cells = model.parts[0].cells
    cells = cells[domain.cell_ids[cells] % (1 + domain.cell_count // _STRETCH_SAMPLE_SIZE) == 0]
    values, vectors = np.linalg.eigh(
        values_at_centres(domain, as_matrix(model.medium.resistivity, domain.dimension), cells)
    )
    logarithms = np.log(values) - np.log(values).mean(axis=1, keepdims=True)
    mean = total(domain.comm, (vectors * logarithms[:, None] @ vectors.mT).sum(axis=0)) / max(
        total(domain.comm, cells.size), 1
    )
    values, vectors = np.linalg.eigh(mean.round(6))  # rounded, so that the number of ranks does not matter
    stretch[np.ix_(domain.frame.axes, domain.frame.axes)] = vectors * np.exp(values / 2) @ vectors.T
    return stretch


@dataclass(frozen=True, eq=False)
class Trials:
    """Solves and refines problems that are variants of one case. All ranks of `comm` must call its methods."""

    case: Case
    comm: MPI.Comm
    progress: Progress = lambda *_: None
    interrupted: Callable[[], bool] = lambda: False
    is_quiet: bool = False  # whether another team reports the same study

    def solve(self, problem: Problem, purpose: str, after_step: Callable[[RunParts], None] | None = None) -> Solved:
        """Solve a problem to its end. `purpose` is shown with the progress.

        Raises:
            Interrupted: If the run was stopped.
        """
        timing = problem.timing
        self.progress(0.0, purpose)
        if total(self.comm, self.interrupted()):
            raise Interrupted
        with silenced_logger():
            simulation = Simulation(with_problem(self.case, replace(problem, checks_itself=False)), comm=self.comm)
            for state in simulation:
                if timing:
                    share = (state.time - timing.start) / (timing.end - timing.start)
                    self.progress(share, f"{purpose}, t = {state.time:.6g} s")
                if after_step:
                    after_step(parts_of(simulation))
                if self.interrupted():
                    simulation.stop()
            if simulation.result().summary["status"] != "completed":
                raise Interrupted
        return Solved.of(simulation)

    def refined(self, problem: Problem, like: Solved, errors: EdgeErrors, share: float) -> tuple[Problem, float] | None:
        """Return a problem in whose mesh the edges with this share of the errors are halved, and by what factor that
        multiplies the cells. Return None if no edge can be cut.

        `like` is any solution of the same case. Only rank 0 calls `errors`.
        """
        needs, mesh, growth = mesh_needs(problem), None, 0.0
        whole = meshes_on_root(problem, self.comm, needs["simplices"], needs["straight"])[1]
        with together(self.comm):
            if whole:
                across = [
                    segments.edges_across(whole.data) for segments in like.features.values() if segments.radii.any()
                ]
                kept = np.vstack([np.empty((0, 2), dtype=int), *(edges[~may_cut] for edges, may_cut in across)])
                cutter = MeshCutter(problem, whole, like.stretch)
                # The index of a well on a contact between two materials is right only if both have like cells.
                cutter.tie(*like.features["wells"].twin_edges(whole.data))
                mesh = cutter.refined(*errors(whole.data), share, kept)
                growth = cutter.growth(mesh) if mesh else 0.0
        outline: RefinedMesh | None
        outline, growth = self.comm.bcast((mesh and mesh.without_arrays(), growth))
        return (replace(problem, refined=mesh or outline, refinements=0), growth) if outline else None
