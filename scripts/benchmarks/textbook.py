"""The scripts that a FEniCSx user would write: a mixed element, SNES and MUMPS LU. Each prints one number.

Usage: textbook.py cube|square|pre_darcy|gas|unsteady|stokes_darcy|unsteady_3d|stokes_darcy_3d CELLS STEPS
"""

import sys

import darcyx.assembly  # noqa: F401 (loads MPI in the right order)

# isort: split
import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc
from ufl import avg, div, dot, exp, grad, inner, jump, pi, sin, sym

COMM = MPI.COMM_WORLD
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def mixed_space(domain):
    cell = domain.basix_cell()
    return fem.functionspace(domain, mixed_element([element("RT", cell, 1), element("DG", cell, 0)]))


def snes(residual, w, bcs=(), **options):
    options = LU | {"snes_rtol": 1e-8, "snes_atol": 1e-12, "snes_error_if_not_converged": True} | options
    return petsc.NonlinearProblem(residual, w, bcs=list(bcs), petsc_options_prefix="textbook_", petsc_options=options)


def norm(error, dx):
    return np.sqrt(fem.assemble_scalar(fem.form(inner(error, error) * dx(degree=6))))


def darcy(domain):
    d, x, n = domain.topology.dim, ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    space = mixed_space(domain)
    w = fem.Function(space)
    (q, h), (v, r) = ufl.split(w), ufl.TestFunctions(space)
    conductivity = exp(3 * sin(9 * x[0]) * sin(11 * x[1]) * (sin(7 * x[2]) if d == 3 else 1))
    inlet = mesh.locate_entities_boundary(domain, d - 1, lambda p: np.isclose(p[0], 0))
    walls = mesh.locate_entities_boundary(
        domain, d - 1, lambda p: (np.isclose(p[1:d], 0) | np.isclose(p[1:d], 1)).any(axis=0)
    )
    ends = [mesh.locate_entities_boundary(domain, d - 1, lambda p, at=at: np.isclose(p[0], at)) for at in (0, 1)]
    fluxes, _ = space.sub(0).collapse()
    dofs = fem.locate_dofs_topological((space.sub(0), fluxes), d - 1, np.setdiff1d(walls, np.concatenate(ends)))
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, d - 1, inlet, 1))
    residual = (dot(q, v) / conductivity - h * div(v) - div(q) * r) * ufl.dx(degree=2) + dot(v, n) * ds(1)
    snes(residual, w, [fem.dirichletbc(fem.Function(fluxes), dofs, space.sub(0))], snes_type="ksponly").solve()
    return fem.assemble_scalar(fem.form(-dot(q, n) * ds(1)))


def cube(cells, _):
    return darcy(mesh.create_unit_cube(COMM, cells, cells, cells))


def square(cells, _):
    return darcy(mesh.create_unit_square(COMM, cells, cells))


def march(domain, end, steps, exact_of, start_of, residual_of):
    space = mixed_space(domain)
    w, old = fem.Function(space), fem.Function(space)
    t, step = fem.Constant(domain, 0.0), fem.Constant(domain, end / steps)
    x, dx = ufl.SpatialCoordinate(domain), ufl.Measure("dx", domain)
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    start = inner(ufl.as_vector(start_of(exact_of(x, t))), test) * dx(degree=6)
    petsc.LinearProblem(inner(trial, test) * dx, start, u=w, petsc_options_prefix="start_", petsc_options=LU).solve()
    problem = snes(residual_of(*ufl.split(w), ufl.split(old)[1], *ufl.split(test), x, t, step, dx), w)
    for _ in range(steps):
        old.x.array[:] = w.x.array
        t.value += step.value
        problem.solve()
    return ufl.split(w)[1], exact_of(x, t), dx


def pre_darcy(cells, steps):
    def exact(x, t):
        return exp(-t) * sin(pi * x[0]) * sin(pi * x[1])

    def flux(rho):
        return -ufl.sqrt(dot(grad(rho), grad(rho))) * grad(rho)

    def residual(m, rho, old, v, r, x, t, step, dx):
        law = (dot(m, m) + 1e-20) ** -0.25 * m
        source = -exact(x, t) + div(flux(exact(x, t)))
        return (dot(law, v) - rho * div(v) + ((rho - old) / step + div(m)) * r) * dx(degree=2) - source * r * dx(
            degree=4
        )

    domain = mesh.create_unit_square(COMM, cells, cells)
    rho, rho_exact, dx = march(domain, 2, steps, exact, lambda rho: [*flux(rho), rho], residual)
    return norm(rho - rho_exact, dx)


def gas(cells, steps):
    def exact(x, t):
        return exp(-t) * sin(x[0]) * sin(x[1])

    def density(u):
        return u * (u * u + 1e-30) ** -0.25

    def residual(m, u, old, v, r, x, t, step, dx):
        inside = [exact(x, t - step * (0.5 + offset)) for offset in (-(12**-0.5), 12**-0.5)]
        source = sum(2 * value - ufl.sqrt(value) / 2 for value in inside) / 2
        balance = (density(u) - density(old)) / step + div(m)
        return (dot(m, v) - u * div(v) + balance * r) * dx(degree=2) - source * r * dx(degree=4)

    domain = mesh.create_rectangle(COMM, [[0, 0], [np.pi, np.pi]], [cells, cells])
    u, u_exact, dx = march(domain, 5, steps, exact, lambda u: [*-grad(u), u], residual)
    return norm(u - u_exact, dx)


def factorised(matrix):
    matrix.assemble()
    solver = PETSc.KSP().create(COMM)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.pc.setType("lu")
    solver.pc.setFactorSolverType("mumps")
    return solver


def unsteady(cells, steps):
    domain = mesh.create_unit_square(COMM, cells, cells)
    space = fem.functionspace(
        domain, mixed_element([element("DG", "triangle", 2, shape=(2,)), element("DG", "triangle", 1)])
    )
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    w, t, step = fem.Function(space), fem.Constant(domain, 0.0), fem.Constant(domain, 1 / steps)
    (x, y), n, dx, dS = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain), ufl.Measure("dx", domain), ufl.dS
    u_exact, p_exact = ufl.as_vector([x * x * y, -x * y * y]) * exp(-t), (x * y - 0.25) * exp(-t)
    a = ((1 / step + 1) * dot(u, v) - p * div(v) - q * div(u)) * dx
    a += (0.1 / ufl.FacetArea(domain)("+") * jump(u, n) * jump(v, n) + avg(p) * jump(v, n) + avg(q) * jump(u, n)) * dS
    load = fem.form(dot(ufl.split(w)[0] / step + grad(p_exact), v) * dx - p_exact * dot(v, n) * ufl.ds)
    start = fem.Function(fem.functionspace(domain, ("BDM", 2)))
    start.interpolate(fem.Expression(u_exact, start.function_space.element.interpolation_points))
    w.sub(0).interpolate(start)
    solver, right = factorised(petsc.assemble_matrix(fem.form(a))), petsc.create_vector(space)
    for _ in range(steps):
        t.value += step.value
        right.zeroEntries()
        petsc.assemble_vector(right, load)
        solver.solve(right, w.x.petsc_vec)
    return norm(ufl.split(w)[0] - u_exact, dx)


def stokes_darcy(cells, steps):
    domain = mesh.create_rectangle(COMM, [[0, -0.25], [1, 0.75]], [cells, cells], diagonal=mesh.DiagonalType.crossed)
    sides = [mesh.locate_entities(domain, 2, lambda p, sign=sign: sign * p[1] > -1e-9) for sign in (-1, 1)]
    (conduit, conduit_map, *_), (matrix, matrix_map, *_) = (mesh.create_submesh(domain, 2, side) for side in sides)
    spaces = [
        fem.functionspace(conduit, ("P", 2, (2,))),
        fem.functionspace(conduit, ("P", 1)),
        fem.functionspace(matrix, ("P", 2)),
    ]
    domain.topology.create_connectivity(1, 2)
    interface = mesh.locate_entities(domain, 1, lambda p: np.isclose(p[1], 0))
    pairs = fem.compute_integration_domains(fem.IntegralType.interior_facet, domain.topology, interface).reshape(-1, 4)
    pairs = np.where(np.isin(pairs[:, :1], sides[0]), pairs, pairs[:, [2, 3, 0, 1]])
    dx = ufl.Measure("dx", domain, subdomain_data=[(1, sides[0]), (2, sides[1])], metadata={"quadrature_degree": 6})
    dS = ufl.Measure("dS", domain, subdomain_data=[(1, pairs.ravel())])(1)
    t, inverse_step = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)

    def exact(x, y, t, m=ufl):
        wave, swing = 2 - m.pi * m.sin(m.pi * x), m.cos(2 * m.pi * t)
        velocity = [(x * x * y * y + m.exp(-y)) * swing, (-2 / 3 * x * y**3 + wave) * swing]
        return velocity, -wave * m.cos(2 * m.pi * y) * swing, wave * (-y + m.cos(m.pi * (1 - y))) * swing

    time = ufl.variable(t)
    velocity, p_exact, phi_exact = exact(*ufl.SpatialCoordinate(domain), time)
    v_exact, n = ufl.as_vector(velocity), ufl.FacetNormal(domain)("+")
    both = ufl.MixedFunctionSpace(*spaces)
    (v, p, phi), (w, r, psi), solution = (
        ufl.TrialFunctions(both),
        ufl.TestFunctions(both),
        list(map(fem.Function, spaces)),
    )
    a = (inverse_step * dot(v, w) + 2 * inner(sym(grad(v)), sym(grad(w))) - p * div(w) - r * div(v)) * dx(1)
    a += (inverse_step * phi * psi + dot(grad(phi), grad(psi))) * dx(2)
    a += (phi("-") * dot(w("+"), n) - psi("-") * dot(v("+"), n) + (v("+") + grad(phi)("-"))[0] * w("+")[0]) * dS
    force = ufl.diff(v_exact, time) - div(2 * sym(grad(v_exact))) + grad(p_exact)
    load = dot(force + inverse_step * solution[0], w) * dx(1) + fem.Constant(domain, 0.0) * r * dx(1)
    load += (ufl.diff(phi_exact, time) - div(grad(phi_exact)) + inverse_step * solution[2]) * psi * dx(2)
    a, load = (fem.form(ufl.extract_blocks(form), entity_maps=[conduit_map, matrix_map]) for form in (a, load))
    given, bcs = [fem.Function(spaces[0]), fem.Function(spaces[2])], []
    for function in given:
        part = function.function_space
        outer = mesh.locate_entities_boundary(
            part.mesh, 1, lambda p: np.isclose(abs(p[0] - 0.5), 0.5) | np.isclose(abs(p[1] - 0.25), 0.5)
        )
        bcs.append(fem.dirichletbc(function, fem.locate_dofs_topological(part, 1, outer)))
    right, update = (petsc.create_vector(spaces, kind="mpi") for _ in range(2))
    by_block = [bcs[:1], [], bcs[1:]]
    for number in range(steps + 1):  # the first is the steady start
        t.value, inverse_step.value = number / steps, steps if number else 0
        if number < 2:
            solver = factorised(petsc.assemble_matrix(a, bcs=bcs, kind="mpi"))
        given[0].interpolate(lambda p: np.array(exact(p[0], p[1], t.value, np)[0]))
        given[1].interpolate(lambda p: exact(p[0], p[1], t.value, np)[2])
        right.zeroEntries()
        petsc.assemble_vector(right, load)
        petsc.apply_lifting(right, a, bcs=by_block)
        petsc.set_bc(right, by_block)
        solver.solve(right, update)
        petsc.assign(update, solution)
    return norm(solution[2] - exact(*ufl.SpatialCoordinate(matrix), 1.0)[2], ufl.Measure("dx", matrix))


def end_tags(domain):
    """Return the outer facets of the unit cube, tagged 1 at x = 0, 2 at x = 1, and 3 elsewhere."""
    domain.topology.create_connectivity(2, 3)
    facets = mesh.exterior_facet_indices(domain.topology)
    x = mesh.compute_midpoints(domain, 2, facets)[:, 0]
    return mesh.meshtags(domain, 2, facets, np.select([x < 1e-9, x > 1 - 1e-9], [1, 2], 3).astype(np.int32))


def unsteady_3d(cells, steps):
    domain = mesh.create_unit_cube(COMM, cells, cells, cells)
    elements = [element("DG", "tetrahedron", 2, shape=(3,)), element("DG", "tetrahedron", 1)]
    space = fem.functionspace(domain, mixed_element(elements))
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    w, t, (x, y, z), n = (
        fem.Function(space),
        fem.Constant(domain, 0.0),
        ufl.SpatialCoordinate(domain),
        ufl.FacetNormal(domain),
    )
    dx, ds, dS = ufl.dx(domain, degree=5), ufl.ds(domain, degree=6, subdomain_data=end_tags(domain)), ufl.dS(domain)
    a = ((steps + exp(sin(9 * x) * sin(11 * y) * sin(7 * z))) * dot(u, v) - p * div(v) - q * div(u)) * dx
    penalty = 2 / ufl.sqrt(ufl.FacetArea(domain)("+"))
    a += (penalty * jump(u, n) * jump(v, n) + avg(p) * jump(v, n) + avg(q) * jump(u, n)) * dS
    load = fem.form(steps * dot(ufl.split(w)[0], v) * dx - sin(pi * t) * (1 - x) * (1 + y * z) * dot(v, n) * ds)
    solver, right = factorised(petsc.assemble_matrix(fem.form(a))), petsc.create_vector(space)
    for _ in range(steps):
        t.value += 1 / steps
        right.zeroEntries()
        petsc.assemble_vector(right, load)
        solver.solve(right, w.x.petsc_vec)
    return fem.assemble_scalar(fem.form(-dot(ufl.split(w)[0], n) * ds(1)))


def stokes_darcy_3d(cells, steps):
    """A square duct along x through a cube, with ν = g = 1 and K = S = 0.01. The head at x = 0 rises and falls."""
    domain, conductivity = mesh.create_unit_cube(COMM, cells, cells, cells), 0.01
    inside = mesh.locate_entities(domain, 3, lambda p: np.abs(p[1:] - 0.5).max(axis=0) < 0.25 + 1e-9)
    sides = [inside, np.setdiff1d(np.arange(6 * cells**3, dtype=np.int32), inside)]
    (conduit, conduit_map, *_), (matrix, matrix_map, *_) = (mesh.create_submesh(domain, 3, side) for side in sides)
    spaces = [fem.functionspace(*item) for item in ((conduit, ("P", 2, (3,))), (conduit, ("P", 1)), (matrix, ("P", 2)))]
    tags = end_tags(domain)
    interface = np.intersect1d(*(mesh.compute_incident_entities(domain.topology, side, 3, 2) for side in sides))
    pairs = fem.compute_integration_domains(fem.IntegralType.interior_facet, domain.topology, interface).reshape(-1, 4)
    pairs = np.where(np.isin(pairs[:, :1], inside), pairs, pairs[:, [2, 3, 0, 1]])
    ends = [
        fem.compute_integration_domains(fem.IntegralType.exterior_facet, domain.topology, tags.find(i)) for i in (1, 2)
    ]
    ends = [(i, end.reshape(-1, 2)[np.isin(end[::2], inside)].ravel()) for i, end in enumerate(ends, 1)]
    dx = ufl.Measure("dx", domain, subdomain_data=list(enumerate(sides, 1)))
    ds = ufl.Measure("ds", domain, subdomain_data=ends)
    dS = ufl.Measure("dS", domain, subdomain_data=[(1, pairs.ravel())])(1)
    both, n, head = ufl.MixedFunctionSpace(*spaces), ufl.FacetNormal(domain), fem.Constant(matrix, 0.0)
    (v, p, phi), (w, r, psi) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    solution, at_inlet = list(map(fem.Function, spaces)), fem.Constant(domain, 0.0)
    slip = v("+") + conductivity * grad(phi)("-")
    slip -= dot(slip, n("+")) * n("+")
    a = (steps * dot(v, w) + 2 * inner(sym(grad(v)), sym(grad(w))) - p * div(w) - r * div(v)) * dx(1)
    a += conductivity * (steps * phi * psi + dot(grad(phi), grad(psi))) * dx(2) - dot(dot(n, grad(v)), w) * ds((1, 2))
    a += (phi("-") * dot(w, n)("+") - psi("-") * dot(v, n)("+") + dot(slip, w("+")) / conductivity**0.5) * dS
    load = (steps * dot(solution[0], w) + fem.Constant(domain, 0.0) * r) * dx(1) - at_inlet * dot(w, n) * ds(1)
    load += conductivity * steps * solution[2] * psi * dx(2)
    maps = [conduit_map, matrix_map]
    a, load = (fem.form(ufl.extract_blocks(form), entity_maps=maps) for form in (a, load))
    given = [fem.locate_dofs_geometrical(spaces[2], lambda p, at=at: np.isclose(p[0], at)) for at in (0, 1)]
    bcs = [fem.dirichletbc(value, dofs, spaces[2]) for value, dofs in zip((head, np.float64(0)), given, strict=True)]
    solver, by_block = factorised(petsc.assemble_matrix(a, bcs=bcs, kind="mpi")), [[], [], bcs]
    right, update = (petsc.create_vector(spaces, kind="mpi") for _ in range(2))
    for number in range(1, steps + 1):
        head.value = at_inlet.value = np.sin(2 * number / steps)
        right.zeroEntries()
        petsc.assemble_vector(right, load)
        petsc.apply_lifting(right, a, bcs=by_block)
        petsc.set_bc(right, by_block)
        solver.solve(right, update)
        petsc.assign(update, solution)
    return fem.assemble_scalar(fem.form(solution[2] * dx(2), entity_maps=maps)) * conductivity


if __name__ == "__main__":
    print(globals()[sys.argv[1]](int(sys.argv[2]), int(sys.argv[3])))
