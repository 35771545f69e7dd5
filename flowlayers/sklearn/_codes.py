"""Numbers in a table that are no measurements: outliers, codes for a missing value, and totals."""

import numpy as np
import torch

from flowlayers._base.samples import Cloud
from flowlayers._stats.outliers import fences

# What stands for a missing value in many files, with either sign: 99, 999.9, and integer limits.
_CODES = [10**digits - less for digits in range(2, 11) for less in (1, 0.1, 0.01)]
_CODES += [2**bits - less for bits in (15, 16, 31) for less in (0, 1)]
_CODE_REACH = 3.0  # times as far from the median as the other values go
_ROUNDED = 1e-3  # of a total, by which it may differ from the sum of rounded cells


def limits_of(numbers: np.ndarray) -> np.ndarray:
    """Each column's least and greatest plausible value; then the same for a well-known code.

    `numbers` is (rows, columns) with NaN for a missing value, and the result (4, columns). A
    well-known code may lie nearer than other outliers, and may fill most of a column.
    """
    limits = np.tile([[-np.inf], [np.inf]], (2, numbers.shape[1]))
    for j, column in enumerate(numbers.T):
        values = column[~np.isnan(column) & ~_is_code(column)]
        if len(values) == 0 or values.min() == values.max():
            continue
        median, reach, limit = map(float, fences(Cloud(torch.from_numpy(values)[None, :, None])))
        limits[:, j] = median + np.array([-limit, limit, -_CODE_REACH * reach, _CODE_REACH * reach])
        if values.min() >= 0:
            limits[2, j] = max(limits[2, j], 0)
    return limits


def without_outliers(numbers: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """`numbers`, with NaN for each one that lies beyond its column's `limits`."""
    low, high, code_low, code_high = limits
    odd = (numbers < code_low) | (numbers > code_high)
    odd[odd] = _is_code(numbers[odd])
    return np.where(odd | (numbers < low) | (numbers > high), np.nan, numbers)


def ends_with_totals(numbers: np.ndarray) -> bool:
    """Whether a cell of the last row is the sum of the many others in its column."""
    above = np.nan_to_num(numbers[:-1])
    last = numbers[-1]
    many = abs(last) / _CODE_REACH > abs(above).max(0, initial=0)
    return bool((many & np.isclose(above.sum(0), last, rtol=_ROUNDED, atol=0)).any())


def _is_code(numbers: np.ndarray) -> np.ndarray:
    return np.isin(abs(numbers), np.append(_CODES, np.array(_CODES, np.float32)))
