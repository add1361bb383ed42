"""The steady benchmark in NGSolve: the same mesh and hybridised RT0 problem, condensed. Prints the inflow.

Usage: peer.py cube|square CELLS cholesky|h1amg
"""

import itertools
import sys

import netgen.meshing
import ngsolve as ng
import numpy as np


def box(d, cells):
    """Return a box mesh built from arrays, which is far quicker than NGSolve's own structured meshes."""
    lattice = np.indices((cells + 1,) * d).reshape(d, -1).T[:, ::-1]
    strides = (cells + 1) ** np.arange(d)
    paths = [np.cumsum([0, *strides[list(order)]]) for order in itertools.permutations(range(d))]
    simplices = (np.flatnonzero((lattice < cells).all(axis=1))[:, None, None] + np.array(paths)).reshape(-1, d + 1)
    made = netgen.meshing.Mesh(dim=d)
    made.AddPoints(np.pad(lattice / cells, ((0, 0), (0, 3 - d))))
    made.AddElements(d, made.AddRegion("all", dim=d), simplices.astype(np.int32), base=0)
    for name, at, facets in (("inlet", 0, simplices[:, :-1]), ("outlet", cells, simplices[:, 1:])):
        chosen = facets[(lattice[facets, 0] == at).all(axis=1)]
        made.AddElements(d - 1, made.AddRegion(name, dim=d - 1), np.ascontiguousarray(chosen, dtype=np.int32), base=0)
    return ng.Mesh(made)


def inflow(d, cells, solver):
    mesh = box(d, cells)
    conductivity = ng.exp(3 * ng.sin(9 * ng.x) * ng.sin(11 * ng.y) * (ng.sin(7 * ng.z) if d == 3 else 1)).Compile()
    traces = ng.FacetFESpace(mesh, order=0, dirichlet="inlet|outlet")
    space = ng.HDiv(mesh, order=0, RT=True, discontinuous=True) * ng.L2(mesh, order=0, lowest_order_wb=False) * traces
    (q, h, trace), (v, r, mu) = space.TnT()
    n = ng.specialcf.normal(d)
    form = ng.BilinearForm(space, condense=True, symmetric=solver == "cholesky")
    form += (-q * v / conductivity + h * ng.div(v) + r * ng.div(q)) * ng.dx
    form += -(trace * v * n + mu * q * n) * ng.dx(element_boundary=True)
    # On this space h1amg crashes on its own. Under BDDC it gets all the traces, so the method is the same.
    preconditioner = None if solver == "cholesky" else ng.Preconditioner(form, "bddc", coarsetype=solver)
    form.Assemble()
    w = ng.GridFunction(space)
    w.components[2].Set(1, definedon=mesh.Boundaries("inlet"))
    right = (-1 * form.mat * w.vec).Evaluate()
    if preconditioner is None:
        w.vec.data += form.mat.Inverse(space.FreeDofs(coupling=True), inverse="sparsecholesky") * right
    else:
        w.vec.data += ng.CGSolver(form.mat, preconditioner.mat, tol=1e-8, maxiter=5000, printrates=False) * right
    energy = ng.InnerProduct(w.vec, (form.mat * w.vec).Evaluate())  # inflow × the unit fall of head
    w.vec.data += form.harmonic_extension * w.vec
    return energy


if __name__ == "__main__":
    print(inflow(3 if sys.argv[1] == "cube" else 2, int(sys.argv[2]), sys.argv[3]))
