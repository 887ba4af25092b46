"""A wrapper that lets an array be a static field of a pytree."""

import functools
import hashlib

import numpy as np


class StaticArray:
    """A hashable array that equals any other with the same values. Only a comparison reads the values."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    @functools.cached_property
    def _digest(self) -> tuple[tuple[int, ...], bytes]:
        """The array's shape, and the SHA-256 hash of its values as float64."""
        return self.array.shape, hashlib.sha256(np.ascontiguousarray(self.array, np.float64).data).digest()

    def __hash__(self) -> int:
        return hash(self.array.shape)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, StaticArray) and self._digest == other._digest)

    def __repr__(self) -> str:
        return repr(self.array)
