"""Arrays."""

import numpy as np


def bucket(size: float) -> int:
    """The least power of two that holds `size`."""
    return 1 << max(int(np.ceil(size)) - 1, 0).bit_length()


def padded(rows: np.ndarray, size: int, fill: float | None = None) -> np.ndarray:
    """`rows`, lengthened to `size` with `fill`, or else with the last row, which is a valid one."""
    if len(rows) == size:
        return rows
    longer = np.empty((size, *rows.shape[1:]), rows.dtype)
    longer[: len(rows)] = rows
    longer[len(rows) :] = rows[-1] if fill is None else fill
    return longer
