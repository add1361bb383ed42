"""Numbers that stand for "no value", such as -9999."""

from collections.abc import Callable, Sequence

import numpy as np

from darcyx.formats.account import Account
from darcyx.formats.errors import CaseError

# Of loggers, well logs, rasters and MODFLOW. The first few are so usual that they are suspect even among their like.
_USUAL = (-9999, -999, -99999, -999999, -999.25, -999.9, -999.99, -9999.9, -9999.99, -32768)
_OTHERS = (-99, -99.9, -99.99, -888, -8888, -7999, -6999, -32767, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999)
_HUGE = 9e29  # and beyond: 1e30, or the largest number of single precision
_APART = 5  # times the largest of the other values


def equals_code(values: np.ndarray, code: float) -> np.ndarray:
    """Allows for a code that was stored in single precision."""
    return np.asarray(np.abs(values - code) <= 2e-7 * abs(code))


def without_codes(
    values: np.ndarray, declared: Sequence[float] | None, place: Callable[[int], str], account: Account
) -> np.ndarray:
    """NaN in the place of the `declared` codes. Where the case declares nothing, the usual ones are looked for."""
    if declared is not None:
        for code in declared:
            values = np.where(equals_code(values, code), np.nan, values)
        return values
    flat = values.ravel()
    large = np.flatnonzero(np.isfinite(flat) & (np.abs(flat) >= 99))
    codes = np.array([*_USUAL, *_OTHERS])
    is_code = np.isin(flat[large].astype(np.float32), codes.astype(np.float32)) | (np.abs(flat[large]) > _HUGE)
    suspects = large[is_code]
    if not suspects.size:
        return values
    others = np.delete(flat, suspects)
    largest = np.abs(others[np.isfinite(others)]).max(initial=0)
    index = int(suspects[np.abs(flat[suspects]).argmax()])
    code = float(flat[index])
    advice = f"if so, say missing = {code:.8g}, and if not, missing = []"
    apart, usual = abs(code) > _APART * largest, equals_code(np.array(_USUAL), code).any()
    if abs(code) > _HUGE or (apart and largest > 0 and (usual or abs(code) > 1000)):
        raise CaseError(f"{place(index)}: {code:.8g} looks like a code for a missing value; {advice}")
    if apart or (usual and abs(code) > largest):
        account.warnings.append(f"{place(index)}: {code:.8g} is taken as a value, but may mark a missing one; {advice}")
    return values
