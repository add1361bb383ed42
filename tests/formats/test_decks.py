"""Eclipse decks, held to OPM's parser and to closed forms."""

from pathlib import Path

import numpy as np
import pytest
from opm.io.ecl_state import EclipseState
from opm.io.parser import Parser
from pytest import approx

import darcyx
from darcyx.formats.account import Account
from darcyx.formats.eclipse.deck import read_deck
from darcyx.formats.eclipse.effects import active_cells
from darcyx.formats.eclipse.geometry import read_geometry
from darcyx.formats.eclipse.mesh import read_deck_mesh
from support import ROOT, solve

MILLIDARCY, FOOT = 9.869233e-16, 0.3048
ARRAYS = ("PERMX", "PERMY", "PERMZ", "PORO", "NTG")


def assert_as_opm_reads(path):
    state, deck = EclipseState(Parser().parse(str(path))), read_deck(path)
    shape, properties, grid = deck.dimensions, state.field_props(), state.grid()
    geometry = read_geometry(deck, shape)
    active = active_cells(deck, shape, geometry)
    active = np.ones(shape[::-1], dtype=bool) if active is None else active
    assert (grid.nx, grid.ny, grid.nz, grid.nactive) == (*shape, active.sum())
    for name in set(ARRAYS) & set(deck.arrays):
        ours = deck.array(name, shape)[active] * (MILLIDARCY if name.startswith("PERM") else 1)
        np.testing.assert_allclose(ours, properties.get_double_array(name), rtol=1e-6, err_msg=name)
    np.testing.assert_allclose(geometry.volumes().ravel() * deck.length**3, grid.getCellVolume(), rtol=1e-6)
    middles = (geometry.depths[1:] + geometry.depths[:-1]).ravel() / 2
    np.testing.assert_allclose(middles * deck.length, grid.getCellDepth(), rtol=1e-6)


def random_deck(random):
    """With the syntax that people use: repeats, defaults, comments, boxes, edits, includes and skipped parts."""
    shape = random.integers(1, 5, 3)
    nx, ny, nz = shape
    box = [1, nx, 1, ny, 1, nz]

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def numbers(values):
        words = []
        for run in np.split(values, np.flatnonzero(np.diff(values)) + 1):
            text = pick(f"{run[0]:g}", f"{run[0]:.5E}", f"{run[0]:.5E}".replace("E", "D"))
            words += [f"{run.size}*{text}"] if random.random() < 0.7 else [text] * run.size
        return "".join(word + pick(" ", " ", "\t", "\n ", " -- 7 / PERMX\n") for word in words) + pick("/", "/ 5 mD")

    def array(name, count):
        values = random.integers(1, 4, count) * (1 if name.startswith("PERM") else 0.01)
        return f"{name}{pick('', '', '  in its usual unit')}\n {numbers(values)}\n"

    def bounds():
        return [end for count in shape for end in np.sort(random.integers(1, count + 1, 2))]

    def edit():
        kind, text = pick("EQUALS", "MULTIPLY", "ADD", "COPY", "MINVALUE", "MAXVALUE"), ""
        for _ in range(random.integers(1, 4)):
            name, other = random.permutation(ARRAYS[:3])[:2]
            some = [pick(str(end), str(end), "1*") for end in bounds()][: pick(6, 6, 4, 2)]
            where = pick("", "6*", " ".join(map(str, bounds())), " ".join(some))
            text += f" {pick(name, repr(str(name)))} {other if kind == 'COPY' else pick(0.5, 2, 2.5)} {where} /\n"
        return f"{kind}\n{text}/\n"

    sizes = [random.integers(1, 9, count) * 10.0 for count in shape]
    lateral = [np.tile(sizes[0], ny * nz), np.tile(sizes[1].repeat(nx), nz), sizes[2].repeat(nx * ny)]
    vectors = random.random() < 0.3
    grid = [
        f"D{axis}V\n {numbers(along)}\n" if vectors else f"D{axis}\n {numbers(cells)}\n"
        for axis, along, cells in zip("XYZ", sizes, lateral, strict=True)
    ]
    grid.append(f"TOPS\n {numbers(1000 + np.tile(np.cumsum(sizes[0]), ny) * pick(0, 0.1))}\n")
    plain = random.random() < 0.2  # OPM fills lower layers from the top only below active cells, and cannot edit them
    for name in ARRAYS:
        top_only = plain and name != "NTG" and random.random() < 0.5
        grid.append(
            f"BOX\n 1 {nx} 1 {ny} 1 1 /\n{array(name, nx * ny)}ENDBOX\n" if top_only else array(name, shape.prod())
        )
    if not plain and random.random() < 0.4:
        grid.append(f"ACTNUM\n 1 {' '.join(map(str, (random.random(shape.prod() - 1) < 0.8) * 1))} /\n")
    for number in range(0 if plain else random.integers(9)):
        kind = pick("edit", "edit", "array", "box", "end", "skip", "report", "include")
        box = bounds() if kind == "box" else [1, nx, 1, ny, 1, nz] if kind == "end" else box
        Path(f"inc/{number}.inc").write_text(edit() + pick("", f"ENDINC\n{edit()}"))
        parts = {
            "edit": edit(),
            "array": array(pick(*ARRAYS), np.prod(np.diff(box)[::2] + 1)),
            "box": f"BOX\n {' '.join(map(str, box))} /\n",
            "end": "ENDBOX\n",
            "skip": f"SKIP\n{edit()}ENDSKIP\n",
            "report": "RPTGRID\n PORO\n PERMX /\nINIT\n",
            "include": f"INCLUDE\n '{pick('inc', '$P')}/{number}.inc' /\n",
        }
        grid.append(parts[kind])
    units = pick("", "METRIC\n", "FIELD\n", "LAB\n")
    start = f"RUNSPEC\nTITLE\n PERMX / test\nDIMENS\n {nx} {ny} {nz} /\nWATER\n{units}PATHS\n 'P' 'inc' /\n/\nGRID\n"
    return start + "".join(grid) + pick("", f"END\n{edit()}")


@pytest.mark.parametrize("seed", range(6))
def test_generated_decks(seed):
    Path("inc").mkdir()
    random = np.random.default_rng(seed)
    for _ in range(40):
        Path("deck.DATA").write_text(random_deck(random))
        assert_as_opm_reads(Path("deck.DATA"))


@pytest.mark.parametrize("path", sorted((ROOT / "tests/faults/files/decks").glob("*.DATA")), ids=lambda path: path.stem)
def test_decks_that_were_misread(path):
    expected = {"kw_comment_box": [200] * 4 + [100] * 4, "nested_twin": [1] * 8}.get(path.stem, [100] * 8)
    assert read_deck(path).array("PERMX", (2, 2, 2)).ravel().tolist() == expected
    assert_as_opm_reads(path)


@pytest.mark.parametrize("name", ["SPE1CASE1.DATA", "decks/SPE9.DATA"])
def test_public_decks_and_their_meshes(public, name):
    assert_as_opm_reads(public / name)
    grid, (mesh, length) = (
        EclipseState(Parser().parse(str(public / name))).grid(),
        read_deck_mesh(public / name, Account()),
    )
    depths = -length * mesh.midpoints()[:, 2].reshape(grid.nz, -1)[::-1]
    np.testing.assert_allclose(depths.ravel(), grid.getCellDepth(), rtol=1e-6)


def deck_case(path, keywords=("PERMX", "PERMY", "PERMZ"), **mesh):
    permeability = [{"file": str(path), "keyword": keyword} for keyword in keywords]
    return {
        "model": "darcy",
        "mesh": mesh or {"file": str(path)},
        "material": {"permeability": permeability if len(keywords) > 1 else permeability[0], "viscosity": 1e-3},
        "boundary": {"xmin": {"pressure": 1e5}, "xmax": {"pressure": 0}},
    }


@pytest.mark.parametrize(
    "mesh", [{}, {"cell": "tetrahedron"}, {"box": [[0, 0, 0], [1e4, 1e4, 100]], "cells": [10, 10, 3], "unit": "ft"}]
)
def test_flow_along_the_uneven_layers_of_spe1(public, mesh):
    """Odeh's layers are 20, 30 and 50 ft thick, with 500, 50 and 200 mD."""
    path = public / "SPE1CASE1.DATA"
    summary = solve(deck_case(path, **mesh | ({} if "box" in mesh else {"file": str(path)})))
    assert summary["inflow"]["xmin"] == approx((20 * 500 + 30 * 50 + 50 * 200) * FOOT * MILLIDARCY * 1e8, rel=1e-6)
    assert not summary["warnings"] and any("WELSPECS" in note for note in summary["notes"])


def test_flow_along_the_strike_of_spe9(public):
    """With one permeability for each layer, the dip leaves the area across y as it is."""
    case = deck_case(public / "decks/SPE9.DATA")
    case["material"] = {"permeability": "1 mD", "layer15": {"permeability": "2 mD"}, "viscosity": 1e-3}
    flow = solve(case, {"boundary": {"ymin": {"pressure": 1e5}, "ymax": {"pressure": 0}}})["inflow"]["ymin"]
    assert flow == approx((359 + 100) * FOOT * 24 / 25 * MILLIDARCY * 1e8, rel=1e-6)


SMALL = "RUNSPEC\nDIMENS\n 4 1 2 /\nGRID\nDX\n 8*100 /\nDY\n 8*100 /\nDZ\n 8*5 /\nPERMX\n 8*100 /\nPORO\n 8*0.2 /\n"
PLAIN = 100 * MILLIDARCY * 1e8 * 1000 / 400


@pytest.mark.parametrize(
    ("more", "share"),
    [
        ("NTG\n 8*0.25 /", 0.25),
        ("MULTX\n 8*1 /\nFAULTS\n F 2 2 1 1 1 2 X /\n/\nMULTFLT\n F 1 /\n/\nPINCH\n/", 1),
        ("ACTNUM\n 4*0 4*1 /", 0.5),
        ("EQUALS\n PORO 1e-6 4* 1 1 /\n/\nMINPV\n 1 /", 0.5),
        ("GRIDUNIT\n FEET /", FOOT),
        ("DX\n 10 20 30 340 /\nPERMX\n 1 2 3 34 1 2 3 34 /", 0.1),  # each cell has the same resistance
    ],
)
def test_keywords_that_are_obeyed(more, share):
    Path("deck.DATA").write_text((SMALL.replace("DX\n 8*100 /\n", "") if "DX" in more else SMALL) + more)
    assert solve(deck_case("deck.DATA", ["PERMX"]))["inflow"]["xmin"] == approx(share * PLAIN, rel=1e-6)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("MULTX\n 1 0.1 6*1 /", "MULTX"),
        ("EQUALS\n 'MULTZ-' 0 /\n/", "MULTZ-"),
        ("EDIT\nMULTIPLY\n TRANX 0.1 /\n/", "TRANX"),
        ("NNC\n 1 1 1 4 1 2 5 /\n/", "NNC"),
        ("MULTREGT\n 1 2 0 /\n/", "MULTREGT"),
        ("SCHEDULE\nMULTFLT\n 'F' 0.5 /\n/", "MULTFLT"),
        ("AQUANCON\n 1 1 1 1 1 1 2 'I-' /\n/", "AQUANCON"),
        ("OPERATE\n PERMX 6* MULTX PORO 2 /\n/", "OPERATE"),
        ("TOPS\n 4*1000 4*1010 /", "gaps"),
        ("DY\n 7*100 50 /", "DY"),
        ("NTG\n 8*1\nMULTIPLY\n PERMX 2 /\n/", "no closing slash"),
        ("MULTIPLY\n PERMX 2 /\nPERMY\n 8*1 /", "slash missing"),
        ("NTG\n 99999999999*1 /", "limit"),
        ("INCLUDE\n deck.DATA /", "includes itself"),
    ],
)
def test_keywords_that_are_refused_by_name(more, cause):
    Path("deck.DATA").write_text(SMALL + more)
    with pytest.raises(darcyx.CaseError, match=cause):
        solve(deck_case("deck.DATA", ["PERMX"]))


def test_a_corner_point_grid_without_faults():
    pillars = " ".join(f"{x} {y} 0 {x} {y} 9" for y in (0, 100) for x in (0, 100, 400))
    text = f"METRIC\nSPECGRID\n 2 1 1 1 F /\nCOORD\n {pillars} /\nZCORN\n 8*1000 8*1010 /\nPERMX\n 25 75 /\n"
    Path("grid.grdecl").write_text(text)
    assert solve(deck_case("grid.grdecl", ["PERMX"]))["inflow"]["xmin"] == approx(PLAIN / 2, rel=1e-6)
    Path("grid.grdecl").write_text(text.replace("8*1000", "2*1000 2*1005 2*1000 2*1005"))
    with pytest.raises(darcyx.CaseError, match="ZCORN has faults"):
        solve(deck_case("grid.grdecl", ["PERMX"]))


def test_a_box_that_does_not_suit_the_deck_gets_warnings():
    Path("deck.DATA").write_text(SMALL + "DZ\n 4*1 4*9 /\nTOPS\n 0 1 2 3 /")
    case = deck_case("deck.DATA", ["PERMX"], box=[[0, 0, 0], [200, 100, 10]], cells=[4, 1, 3], cell="hexahedron")
    warnings = " ".join(solve(case)["warnings"])
    assert "taken as level" in warnings and "spans 400 m along x" in warnings and "differ in size along z" in warnings
