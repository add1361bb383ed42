"""The part of a river's kink that elements above degree 0 can resolve, in 2D.

Across a line of unit strength the flux jumps. The kinks take that step for orthogonal to the element's fluxes, which is
true of uniform ones only. With that alone, the head at the line would lack the mound that recharge raises within the
cell, and the cell would not store the water under the kink. Both errors are the same at every degree.

So here the step is projected onto the element, and that projection joins the flux which the medium resists. Only the
rest of the step stays a loss at the line. Each cell is taken for an affine image of the reference cell.
"""

from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from darcyx.assembly.integrals import values_at_centres
from darcyx.assembly.kernels import FormKernel
from darcyx.domain.domain import Domain
from darcyx.domain.lines import corners_of
from darcyx.formats.meshes.mesh_data import reference_facets
from darcyx.models.components.context import Context
from darcyx.models.elements.given_outflows import broken_raviart_thomas

_MIN_CHORD = 1e-6  # a line that cuts off less than this share of a facet has no step in the cell


@dataclass(frozen=True, eq=False)
class _Steps:
    """Steps on the reference cell, each of which is -1 on one side of a line and 1 on the other."""

    inside: np.ndarray  # the coefficients of each step less its mean, in the orthonormal polynomials
    squares: np.ndarray  # the integral of the square of each step less its mean
    facet_means: np.ndarray  # the mean of each step on each facet
    # By step and facet: the coefficients of a flux without divergence, whose outflow there is the step less that mean.
    facet_fluxes: np.ndarray


class _ReferenceCell:
    """Integrates steps exactly against the polynomials and the fluxes that go with potentials of some degree."""

    def __init__(self, domain: Domain, degree: int) -> None:
        self.fluxes = broken_raviart_thomas(domain, degree)
        self.polynomials = basix.ufl.element("DG", domain.cell_name, degree + 1, basix.LagrangeVariant.legendre)
        self._starts, self._ends = basix.geometry(domain.cell_type)[reference_facets(domain.cell_name).T]
        self._lengths = np.linalg.norm(self._ends - self._starts, axis=1)
        self.normals = np.asarray(basix.cell.facet_outward_normals(domain.cell_type))
        self.sides, self._area = self.normals * self._lengths[:, None], basix.cell.volume(domain.cell_type)
        self._on_line, self._line_weights = basix.make_quadrature(basix.CellType.interval, 2 * degree)
        self._in_triangle, self._triangle_weights = basix.make_quadrature(basix.CellType.triangle, 2 * degree + 2)

        points, weights = domain.quadrature(2 * degree)
        _, by_x, by_y = self.fluxes.basix_element.tabulate(1, points)
        divergences, outflows = by_x[..., 0] + by_y[..., 1], self._outflows(self._starts, self._ends)
        self._whole_facets = np.einsum("q,f,fqi->fi", self._line_weights, self._lengths, outflows)
        on_facets = np.einsum("q,f,fqi,fqj->ij", self._line_weights, self._lengths, outflows, outflows)
        # This turns the moments of an outflow into the coefficients of a flux that has them, and no divergence.
        self._lifting = np.linalg.pinv(on_facets + (weights * divergences.T) @ divergences, rcond=1e-12)

    def _outflows(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return the normal component of each basis flux at the quadrature points of one piece of each facet."""
        points = starts[..., None, :] + self._on_line * (ends - starts)[..., None, :]
        return np.asarray(np.einsum("...fqia,fa->...fqi", _basis_at(self.fluxes, points), self.normals))

    def steps(self, points: np.ndarray, normals: np.ndarray) -> _Steps:
        """Return the steps across the lines that pass through these points with these normals.

        Each line cuts each facet in two pieces, one of which may be empty. With the line's point, each piece makes a
        triangle on one side of the line, and those triangles fill the cell. The axes are piece, line and facet.
        """
        apex = points[:, None]
        at_starts, at_ends = (np.einsum("cfa,ca->cf", ends - apex, normals) for ends in (self._starts, self._ends))
        is_cut = at_starts * at_ends < 0
        cuts = np.divide(at_starts, at_starts - at_ends, out=np.ones_like(at_starts), where=is_cut)
        signed_shares = np.sign(np.where(is_cut, at_starts, at_starts + at_ends)) * np.array([cuts, cuts - 1])
        at_cuts = self._starts + cuts[..., None] * (self._ends - self._starts)
        vertices = np.array(np.broadcast_arrays(self._starts, at_cuts, self._ends))
        starts, ends, facet_means = vertices[:2], vertices[1:], signed_shares.sum(axis=0)

        outflows = np.einsum("q,pcfqi->pcfi", self._line_weights, self._outflows(starts, ends))
        moments = np.einsum("pcf,f,pcfi->cfi", signed_shares, self._lengths, outflows)
        moments -= facet_means[..., None] * self._whole_facets

        double_areas = signed_shares * np.einsum("cfa,fa->cf", self._starts - apex, self.sides)
        in_triangles = apex[:, None] + self._in_triangle @ np.stack([starts - apex, ends - apex], axis=-2)
        values = _basis_at(self.polynomials, in_triangles)[..., 0]
        inside = np.einsum("q,pcf,pcfqi->ci", self._triangle_weights, double_areas, values)
        squares = self._area - inside[:, 0] ** 2  # the first polynomial is the constant
        inside[:, 0] = 0
        return _Steps(inside, squares, facet_means, moments @ self._lifting)


def _basis_at(element: basix.ufl._ElementBase, points: np.ndarray) -> np.ndarray:
    """Return an element's basis at an array of reference points, with two more axes for function and component."""
    values = element.basix_element.tabulate(0, points.reshape(-1, 2))[0] if points.size else np.empty(0)
    return np.asarray(values.reshape(*points.shape[:-1], element.dim, element.reference_value_size))


@dataclass(frozen=True, eq=False)
class ResolvedKinks:
    """What the element makes of the kinks of some lines."""

    gain: fem.Function  # the flux to add to the one that delivers the kinks' shares
    distances: np.ndarray  # the length of porous medium that resists as much as each whole step does
    resistances: np.ndarray  # the resistance that the element takes over from each, per unit of thickness


def resolve_kinks(
    context: Context, cells: np.ndarray, centres: np.ndarray, normals: np.ndarray, directions: np.ndarray
) -> ResolvedKinks:
    """Project the steps of some lines, each in a cell of its own and with a flux in one of these `directions`."""
    domain, degree = context.domain, context.problem.degree
    cell, jacobians = _ReferenceCell(domain, degree), values_at_centres(domain, ufl.Jacobian(domain.mesh), cells)
    gradients = np.einsum("cia,ci->ca", jacobians, normals)
    offsets = np.einsum("ci,ci->c", centres - corners_of(domain, cells).mean(axis=1), normals)
    steps = cell.steps(domain.centre + (offsets / (gradients**2).sum(axis=1))[:, None] * gradients, gradients)

    # The flux of a line of unit strength is its step times its direction, over twice its chord in the cell.
    determinants = np.linalg.det(jacobians)
    on_reference = determinants[:, None] * np.linalg.solve(jacobians, directions[..., None])[..., 0]
    double_chords = np.sign(determinants) * np.einsum("cf,fa,ca->c", steps.facet_means, cell.sides, on_reference)
    double_chords[double_chords < _MIN_CHORD * np.linalg.norm(on_reference, axis=1)] = np.inf
    step = fem.Function(domain.cellwise_space(cell.polynomials))
    step.x.array.reshape(-1, cell.polynomials.dim)[cells] = steps.inside / double_chords[:, None]

    gain, shape = fem.Function(domain.cellwise_space(cell.fluxes)), context.geometry.flux_shape
    resisted = context.medium.resistivity * shape(ufl.TestFunction(gain.function_space))
    fluxes = step * domain.function_in_cells(cells, directions), shape(ufl.TrialFunction(gain.function_space))
    dx = domain.dx(2 * degree + 2, cells)
    loads, masses = (FormKernel(domain, ufl.dot(flux, resisted) * dx).rows() for flux in fluxes)
    projections = np.linalg.solve(masses, loads[..., None])[..., 0]
    along_facets = np.einsum("cfi,fa,ca->ci", steps.facet_fluxes, cell.normals, on_reference) / double_chords[:, None]
    gain.x.array.reshape(-1, cell.fluxes.dim)[cells] = along_facets - projections
    distances = steps.squares * np.abs(determinants) / double_chords
    return ResolvedKinks(gain, distances, np.einsum("ci,ci->c", loads, projections))
