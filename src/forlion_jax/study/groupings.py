"""The blocks that runs are in, as an array with a row for each run and a column for each grouping."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

INDEPENDENT = -1  # in place of a block, for runs that share an effect with no other

BlockLabels = Int[np.ndarray, "runs groupings"]


def incidence(blocks: BlockLabels) -> tuple[Any, Int[np.ndarray, " blocks"]]:
    """Return the sparse matrix Z with a 1 for each block that a run is in, and the grouping of each block."""
    from scipy.sparse import csr_array

    runs, groupings = np.nonzero(blocks != INDEPENDENT)
    keys, columns = np.unique(
        groupings * (span := blocks.max() + 2) + blocks[runs, groupings], return_inverse=True
    )
    return csr_array((np.ones(len(runs)), (runs, columns)), (len(blocks), len(keys))), keys // span


def linked(blocks: BlockLabels) -> Int[np.ndarray, " runs"]:
    """Return a label from 0 that is the same for runs that share a block, directly or through other runs."""
    from scipy.sparse.csgraph import connected_components

    marks = incidence(blocks)[0]
    of_block, labels = connected_components(marks.T @ marks)[1], np.full(len(blocks), INDEPENDENT)
    runs, columns = marks.nonzero()
    labels[runs] = of_block[columns]
    return labels


class Clusters(NamedTuple):
    """The independent sets of runs, each with its own few blocks. Under one grouping, each is a block.

    Attributes:
        labels: the cluster of each run, or `INDEPENDENT`.
        loadings: a 1 for each of its cluster's blocks that a run is in. Smaller clusters have spare columns.
        groupings: the grouping that each of those blocks is of.
    """

    labels: Int[np.ndarray, " runs"]
    loadings: Float[np.ndarray, "runs blocks"]
    groupings: Int[np.ndarray, "clusters blocks"]

    @classmethod
    def of(cls, blocks: BlockLabels) -> "Clusters":
        """Return the clusters of runs in these blocks."""
        (marks, groupings), labels = incidence(blocks), linked(blocks)
        runs, columns = marks.nonzero()
        of_block = np.zeros(len(groupings), int)
        of_block[columns] = labels[runs]
        places = places_within(of_block)
        loadings = np.zeros((len(blocks), places.max(initial=0) + 1))
        by_cluster = np.zeros((labels.max() + 1, loadings.shape[1]), int)
        loadings[runs, places[columns]], by_cluster[of_block, places] = 1.0, groupings
        return cls(labels, loadings, by_cluster)


def places_within(labels: Int[np.ndarray, " items"]) -> Int[np.ndarray, " items"]:
    """Return how many earlier items have the same label as each."""
    order, places = np.argsort(labels, stable=True), np.empty(len(labels), int)
    places[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return places


def members_of(labels: Int[np.ndarray, " items"]) -> Int[np.ndarray, "labels members"]:
    """Return a row with the items that have each label, filled up with -1."""
    places = places_within(labels)
    members = np.full((labels.max() + 1, places.max() + 1), -1)
    members[labels, places] = np.arange(len(labels))
    return members


def is_within(inner: Int[np.ndarray, " runs"], outer: np.ndarray) -> bool:
    """Return whether runs with the same `inner` label always have the same `outer` one."""
    return len(np.unique(np.column_stack([inner, outer]), axis=0)) == len(np.unique(inner))


def shown_blocks(blocks: BlockLabels) -> np.ndarray:
    """Return blocks as results and saved files have them, where a lone grouping is a vector."""
    return blocks[:, 0] if blocks.shape[1] == 1 else blocks
