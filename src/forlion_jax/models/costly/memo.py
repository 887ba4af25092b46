"""A cache of the results of a costly function."""

from collections.abc import Callable

import numpy as np

from ...space.rows import row_keys

_MOST_NUMBERS = 2**24  # 128 MB

RowFunction = Callable[[np.ndarray], np.ndarray]  # from a matrix to a result for each of its rows


class Memo:
    """A cached function of rows, called only on rows that it has not seen. When full, it starts afresh."""

    def __init__(self, function: RowFunction) -> None:
        self._function = function
        self._places: dict[int, int] = {}
        self._results = np.empty(0)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        if self._results.size > _MOST_NUMBERS:
            self._places, self._results = {}, np.empty(0)
        keys, first, copies = np.unique(row_keys(rows), return_index=True, return_inverse=True)
        places = np.array([self._places.get(key, -1) for key in keys.tolist()])
        if len(new := np.flatnonzero(places < 0)):
            # Rows that were given together are alike, and take an ODE solver about as many steps.
            new = new[np.argsort(first[new])]
            places[new] = self._keep(keys[new], self._function(rows[first[new]]))
        return self._results[places[copies]]

    def _keep(self, keys: np.ndarray, results: np.ndarray) -> np.ndarray:
        """Store the results, and return their places."""
        count = len(self._places)
        places = count + np.arange(len(keys))
        if places[-1] >= len(self._results):
            self._results = np.resize(self._results, (2 * count + len(keys), *results.shape[1:]))
        self._results[places] = results
        self._places.update(zip(keys.tolist(), places.tolist(), strict=True))
        return places
