"""The detection of numbers that stand for a missing value, such as -9999."""

from collections.abc import Callable, Sequence

import numpy as np

from darcyx.formats.account import Account
from darcyx.formats.errors import CaseError

# These codes come from loggers, well logs, rasters and MODFLOW. The usual ones are suspect even among large values.
_USUAL_CODES = (-9999, -999, -99999, -999999, -999.25, -999.9, -999.99, -9999.9, -9999.99, -32768)
_RARER_CODES = (-99, -99.9, -99.99, -888, -8888, -7999, -6999, -32767, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999)
_ALWAYS_CODE_ABOVE = 9e29  # any larger value is a code, such as 1e30 or the largest number of single precision
_OUTLIER_RATIO = 5  # a value stands apart if it is this many times the largest of the others


def equals_code(values: np.ndarray, code: float) -> np.ndarray:
    """Mark the values that equal a code, allowing for one that was stored in single precision."""
    return np.asarray(np.abs(values - code) <= 2e-7 * abs(code))


def without_codes(
    values: np.ndarray, declared: Sequence[float] | None, place: Callable[[int], str], account: Account
) -> np.ndarray:
    """Return the values with NaN in the place of the `declared` codes for missing values.

    If the case declares none, a value that looks like such a code gives an error or a warning.
    """
    if declared is not None:
        for code in declared:
            values = np.where(equals_code(values, code), np.nan, values)
        return values
    flat = values.ravel()
    large = np.flatnonzero(np.isfinite(flat) & (np.abs(flat) >= 99))
    codes = np.array([*_USUAL_CODES, *_RARER_CODES])
    is_code = np.isin(flat[large].astype(np.float32), codes.astype(np.float32)) | (
        np.abs(flat[large]) > _ALWAYS_CODE_ABOVE
    )
    suspects = large[is_code]
    if not suspects.size:
        return values
    others = np.delete(flat, suspects)
    largest = np.abs(others[np.isfinite(others)]).max(initial=0)
    index = int(suspects[np.abs(flat[suspects]).argmax()])
    code = float(flat[index])
    advice = f"if so, say missing = {code:.8g}, and if not, missing = []"
    apart, usual = abs(code) > _OUTLIER_RATIO * largest, equals_code(np.array(_USUAL_CODES), code).any()
    if abs(code) > _ALWAYS_CODE_ABOVE or (apart and largest > 0 and (usual or abs(code) > 1000)):
        raise CaseError(f"{place(index)}: {code:.8g} looks like a code for a missing value; {advice}")
    if apart or (usual and abs(code) > largest):
        account.warnings.append(f"{place(index)}: {code:.8g} is taken as a value, but may mark a missing one; {advice}")
    return values
