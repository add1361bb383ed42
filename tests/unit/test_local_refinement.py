"""Cutting edges of whole meshes: the cells stay conforming, and keep their volume, rows, groups and curved sides."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import darcyx.assembly
from darcyx.case.case import problem_of
from darcyx.domain.features import Segments
from darcyx.domain.local_refinement import MeshCutter, refined_like
from darcyx.domain.refinement import refined_mesh
from darcyx.domain.whole_mesh import whole_mesh
from darcyx.formats.meshes.mesh_data import MeshData, lagrange, reference_edges, rows_among
from support import COLUMN, box, make

NO_EDGES = np.empty((0, 2), dtype=int)
SURFACES = {"surfaces": [0, "1 + x/10", 3], "layers": [1, 2]}
MESHES = {
    "triangles": box((4, 4), (4, 4)),
    "flat triangles": box((40, 4), (4, 4)),
    "quadrilaterals": box((4, 4), (4, 4), cell="quadrilateral"),
    "tetrahedra": box((4, 4, 3), (4, 4, 3)),
    "flat tetrahedra": box((40, 40, 3), (4, 4, 3)),
    "hexahedra": box((4, 4, 3), (4, 4, 3), cell="hexahedron"),
    "layered triangles": box((4, 4), (4, 4)) | SURFACES,
    "layered quadrilaterals": box((4, 4), (4, 4), cell="quadrilateral") | SURFACES,
}


def problem_on(mesh):
    return problem_of(make(COLUMN, {"mesh": mesh, "probe": None}))


def whole(problem):
    return whole_mesh(problem, None, simplices=problem.mesh.simplices, straight=False)


def cut_at_point(problem, point, radius=0.0):
    mesh, point = whole(problem), np.array(point, dtype=float)
    edges, may_cut = Segments(np.array([[point, point]]), np.array([radius])).edges_across(mesh.data)
    refined = MeshCutter(problem, mesh, np.eye(3)).refined(edges, np.ones(len(edges)), 1.0, edges[~may_cut])
    return refined and replace(problem, refined=refined)


def volumes(data):
    linear = lagrange(data.cell, 1)
    slopes = linear.tabulate(1, linear.points.mean(axis=0, keepdims=True))[1:, 0, :, 0]
    return np.abs(np.linalg.det(slopes @ data.points[data.vertices][..., : data.dimension]))


@pytest.mark.parametrize("name", MESHES)
def test_cuts_at_a_point_keep_the_mesh_whole(name):
    problem = problem_on(MESHES[name])
    own = whole(problem).data
    point = [1.3, 2.2, 0.4 * (own.dimension == 3)]
    for _ in range(3):
        problem = cut_at_point(problem, point)
    data = whole(problem).data
    assert data.cell == own.cell and len(own.cells) < len(data.cells) < len(own.cells) * 2**own.dimension * 2
    assert volumes(data).min() <= volumes(own).max() / 8**own.dimension * 1.001
    assert volumes(data).sum() == approx(volumes(own).sum())
    # With a hanging node, a facet inside the mesh would belong to one cell only.
    outer, corners = data.points[data.facets[data.is_outer]][..., : own.dimension], own.points[:, : own.dimension]
    on_sides = [np.isclose(outer, side).all(axis=1) for side in (corners.min(axis=0), corners.max(axis=0))]
    assert np.any(on_sides, axis=(0, 2)).all()
    if data.facet_groups:
        assert rows_among(data.facets[data.is_outer], np.vstack(list(data.facet_groups.values()))).all()
        lowest = data.midpoints()[data.regions["layer1"][data.rows]]
        assert (lowest[:, 2] < 1 + lowest[:, 0] / 10).all()
        assert volumes(data)[data.regions["layer1"][data.rows]].sum() == approx(0.4 * volumes(data).sum())


@pytest.mark.parametrize("name", ["flat triangles", "flat tetrahedra"])
def test_flat_simplices_of_a_box_keep_their_right_angles(name):
    """Each of a box's simplices has an edge along every axis; bisection would lose that."""
    data = whole(cut_at_point(cut_at_point(problem_on(MESHES[name]), [13, 2.2, 0]), [13, 2.2, 0])).data
    spans = np.diff(data.points[data.vertices[:, reference_edges(data.cell)]], axis=2)[:, :, 0]
    assert ((np.count_nonzero(spans.round(9), axis=2) == 1).sum(axis=1) == data.dimension).all()


def test_flat_tetrahedra_become_hexahedra_unless_the_model_needs_them():
    problem = cut_at_point(problem_on(MESHES["flat tetrahedra"]), [13, 2.2, 0.4])
    data = whole_mesh(problem, None, simplices=False, straight=False).data
    assert (data.cell, len(data.cells)) == ("hexahedron", 5 * 5 * 4)


def test_no_cell_becomes_much_narrower_than_a_wellbore():
    problem, count = problem_on(MESHES["quadrilaterals"]), 0
    while finer := cut_at_point(problem, [1.3, 2.2, 0], radius=0.3):
        problem, count = finer, count + 1
    # The last edges that are cut are 0.42 radii long, and their halves are below the limit of 0.35 radii.
    assert count == 4 and volumes(whole(problem).data).min() == approx(0.0625**2)


def test_only_the_cuts_with_most_of_the_error_are_made():
    problem = problem_on(MESHES["quadrilaterals"])
    mesh = whole(problem)
    edges = mesh.data.vertices[[0, 1, 2], :2]  # along x, in three columns of cells
    refined = MeshCutter(problem, mesh, np.eye(3)).refined(edges, np.array([1.0, 6, 3]), 0.7, NO_EDGES)
    assert np.unique(refined.points[:, 0]) == approx([0, 1, 1.5, 2, 2.5, 3, 4])
    assert np.unique(refined.points[:, 1]) == approx([0, 1, 2, 3, 4])


def test_new_nodes_follow_a_curved_side_and_its_group():
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.5, 0.5, 0], [0, 0.5, 0], [0.5, -0.1, 0]], dtype=float)
    curved = MeshData("triangle", points, np.arange(6)[None], np.zeros(1, int), facet_groups={"a": np.array([[0, 1]])})
    data = refined_mesh(refined_mesh(curved))
    x, y, _ = data.points[np.unique(data.facet_groups["a"])].T
    assert np.sort(x) == approx(np.linspace(0, 1, 5)) and y == approx(-0.4 * x * (1 - x))


def test_a_refinement_of_another_mesh_is_refused():
    refined = cut_at_point(problem_on(MESHES["triangles"]), [1.3, 2.2, 0]).refined
    with pytest.raises(darcyx.CaseError, match="differs from the one that was refined"):
        whole(replace(problem_on(box((4, 4), (4, 5))), refined=refined))


@pytest.mark.parametrize("corners", [[[0, 0], [8, 8]], [[1, 0], [5, 4]]], ids=["larger", "moved"])
def test_so_is_one_of_the_same_cells_in_another_place(corners):
    refined = cut_at_point(problem_on(MESHES["triangles"]), [1.3, 2.2, 0]).refined
    with pytest.raises(darcyx.CaseError, match="differs from the one that was refined"):
        whole(replace(problem_on({"box": corners, "cells": [4, 4]}), refined=refined))


@pytest.mark.parametrize("name", MESHES)
def test_a_longer_box_is_refined_like_a_pattern(name):
    problem, (lower, upper) = problem_on(MESHES[name]), MESHES[name]["box"]
    point = np.array([1.3, 2.2, 0.4 * (whole(problem).data.dimension == 3)])
    for _ in range(3):
        problem = cut_at_point(problem, point)
    longer = problem_on(MESHES[name] | {"box": [lower, [1.1 * upper[0], *upper[1:]]]})
    pattern, data = (
        whole(problem).data,
        whole(replace(longer, refined=refined_like(problem.refined, longer, whole(longer)))).data,
    )
    at_point = [volumes(mesh)[np.linalg.norm(mesh.midpoints() - point, axis=1).argmin()] for mesh in (pattern, data)]
    # The cells at the point are as small, at less cost than one more halving of the pattern.
    assert at_point[1] < 2.5 * at_point[0] and len(data.cells) < 2**data.dimension * len(pattern.cells)
    assert volumes(data).sum() == approx(volumes(whole(longer).data).sum())
