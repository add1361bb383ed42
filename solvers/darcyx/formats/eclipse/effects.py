"""The effects of a deck's other keywords on the flow.

Each keyword is obeyed, refused by name, or listed as harmless.
"""

import re

import numpy as np

from darcyx.formats.account import Account, comma_list
from darcyx.formats.eclipse.deck import Deck, Shape
from darcyx.formats.eclipse.geometry import Geometry
from darcyx.formats.eclipse.syntax import EDIT_KEYWORDS, SECTIONS, Keyword
from darcyx.formats.errors import CaseError
from darcyx.formats.text import is_number, to_float

_MULTIPLIER_KEYWORDS = re.compile(r"MULT(?:[XYZ]-?|PV)")
_CONNECTION_KEYWORDS = re.compile(
    r"(?:HM)?MU?LT(?!IPLY|IREG|NUM|PV|REGP|IN|OUT|REAL|SIG)\S*|TRAN(?:[XYZR]|THT|GL)|(?:EDIT)?NNCR?|ISOLNUM"
    r"|DUALPORO|DUALPERM|RADIAL|SPIDER|GDFILE|IMPORT|(?:ADD|EQL)ZCORN"
)
_USUAL_PINCH_THRESHOLD = 0.001  # in the deck's unit of length
_PORE_VOLUMES = re.compile(r"MULTPV|MULTREGP|R?PORV")
# These leave the arrays of permeability and porosity true. A case that takes only those has boundaries and a mesh of
# its own.
_ADDED_FEATURE_KEYWORDS = re.compile(
    r"AQU(?:NUM|CON|ANCON|CT|FETP|FLUX|CHWAT)|THPRES(?:FT)?|BC(?:CON)?|CARFIN|RADFIN4?|REFINE|COARSEN|DEPTH"
    r"|PERM(?:XY|YZ|ZX|XZ|YX|ZY)|ROCKTABH?"
)
_OBEYED_KEYWORDS = re.compile(
    rf"{'|'.join((*SECTIONS, *EDIT_KEYWORDS))}|DIMENS|SPECGRID|METRIC|FIELD|LAB|PVT-M|GRIDUNIT|(?:END)?BOX"
    r"|D[XYZ]V?|TOPS|DEPTHZ|COORD|ZCORN|ACTNUM|NTG|MINPV|MINPORV|MINPVV|(?:NO)?ECHO"
)


def refuse_unhonoured(deck: Deck, shape: Shape, use: str, account: Account) -> None:
    """Raise a CaseError if the deck has keywords that would change the flow and that darcyx cannot honour.

    `use` is "mesh", or the name of the array that the case takes from the deck.
    """
    patterns = [_CONNECTION_KEYWORDS] * (use == "mesh" or use.startswith("PERM")) + [_PORE_VOLUMES] * (
        use in ("mesh", "PORO")
    )
    patterns += [_ADDED_FEATURE_KEYWORDS] * (use == "mesh")
    names = list(dict.fromkeys([keyword.name for keyword in deck.keywords] + deck.arrays))
    found = [name for name in names if any(p.fullmatch(name) for p in patterns) and _has_effect(deck, shape, name)]
    if found:
        raise CaseError(
            f"{deck.name} has {comma_list(found)}, which would change the flow and cannot be honoured. To go on"
            " without, put them between SKIP and ENDSKIP; a barrier can be cells of low permeability, or be cut"
            " out with mesh.active"
        )
    if use.startswith("PERM") and (added := [name for name in names if _ADDED_FEATURE_KEYWORDS.fullmatch(name)]):
        account.warnings.append(
            f"{deck.name} has {comma_list(added)}, which would change the flow and are not honoured"
        )
    account.skipped += [name for name in names if name != use and not _OBEYED_KEYWORDS.fullmatch(name)]


def _has_effect(deck: Deck, shape: Shape, name: str) -> bool:
    """Return whether a keyword changes anything, which a multiplier of 1 or an empty list does not."""
    given = [keyword for keyword in deck.keywords if keyword.name == name]
    if _MULTIPLIER_KEYWORDS.fullmatch(name):
        # Outside GRID a multiplier acts on top of the earlier ones, and so cannot undo them.
        arrays = [keyword.records[0].numbers() for keyword in given if keyword.records and len(given) > 1]
        return any((np.nan_to_num(array, nan=1) != 1).any() for array in [deck.array(name, shape), *arrays])
    if name == "MULTFLT":
        factors = [[*record.items(), ""][1] or "1" for keyword in given for record in keyword.records]
        return any(not is_number(factor) or to_float(factor) != 1 for factor in factors)
    return name in deck.arrays or name.startswith(("DUAL", "RADIAL", "SPIDER")) or any(key.records for key in given)


def active_cells(deck: Deck, shape: Shape, geometry: Geometry) -> np.ndarray | None:
    """Return the mask of cells that a simulator would keep and that fluid can flow through, or None if all are."""
    given = {name: deck.array(name, shape) for name in ("ACTNUM", "PORO", "NTG") if name in deck.arrays}
    active = np.ones(shape[::-1], dtype=bool)
    for array in given.values():
        active &= array != 0
    if tight := [deck.array(name, shape) == 0 for name in ("PERMX", "PERMY", "PERMZ") if name in deck.arrays]:
        active &= ~np.all(tight, axis=0) | ("PERMX" not in deck.arrays)
    thin = np.zeros_like(active) if geometry.thickness is None else geometry.thickness == 0
    if (least := deck.last("MINPV", "MINPORV", "MINPVV")) and least.records:
        volumes = geometry.volumes()
        if volumes is None or "PORO" not in given:
            raise CaseError(f"{least.where}: {least.name} needs the cells' sizes and PORO")
        pores = (
            volumes * given["PORO"] * given.get("NTG", 1) / (9702 / 1728 if deck.system == "FIELD" else 1)
        )  # barrels
        thin |= pores < (deck.array("MINPVV", shape) if least.name == "MINPVV" else least.records[0].numbers()[0])
    if (pinch := deck.last("PINCH", "PINCHREG")) and (
        bridged := (thin | _pinched_out(pinch, active, geometry))[1:-1]
    ).any():
        raise CaseError(
            f"{pinch.where}: {pinch.name} would join the layers across {bridged.sum()} thin cells, and cannot be"
            " honoured; without it, such cells are barriers"
        )
    active &= ~thin
    return None if active.all() else active


def _pinched_out(pinch: Keyword, active: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Mark the inactive cells between two active ones that are no thicker than the threshold of a PINCH keyword."""
    if geometry.thickness is None:
        return np.zeros_like(active)
    given = [item for record in pinch.records for item in record.items()[:1] if is_number(item)]
    is_between = np.logical_or.accumulate(active) & np.logical_or.accumulate(active[::-1])[::-1]
    return np.asarray(
        ~active & is_between & (geometry.thickness <= max(map(to_float, given), default=_USUAL_PINCH_THRESHOLD))
    )
