"""Views as the nodes of a graph, with (E, 2) edges between them."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from sccm.geometry.sphere import Array


def _adjacency(count: int, edges: Array, values: Array) -> Any:
    return sparse.csr_array((values, (edges[:, 0], edges[:, 1])), (count, count))


def integrate(count: int, edges: Array, steps: Array, weights: Array) -> Array:
    """The (count, C) values whose differences along the edges best fit `steps`, around a mean of zero."""
    rows = np.arange(len(edges)).repeat(2)
    signs = sparse.csr_array((np.tile([-1.0, 1.0], len(edges)), (rows, edges.ravel())), (len(edges), count))
    weighted = signs.T @ sparse.diags_array(weights / weights.max(initial=1e-9))
    normal = weighted @ signs + 1e-9 * sparse.eye_array(count)
    return np.reshape(spsolve(normal.tocsc(), weighted @ steps), (count, -1))


def path_lengths(count: int, edges: Array, lengths: Array, start: int) -> Array:
    return np.asarray(csgraph.dijkstra(_adjacency(count, edges, lengths + 1e-9), False, start))


def bridges(count: int, edges: Array) -> list[int]:
    """The edges that lie on no loop: without one of them, its graph falls apart."""
    rooted = np.vstack([edges, [[count, edges[0, 0]]]]) if len(edges) else edges.reshape(0, 2)
    order, parents = csgraph.breadth_first_order(
        _adjacency(count + 1, rooted, np.ones(len(rooted))), count, False
    )
    in_tree = (parents[edges[:, 0]] == edges[:, 1]) | (parents[edges[:, 1]] == edges[:, 0])
    # Each other edge marks its two ends, and the marks cancel where its loop closes.
    marks, rng = np.zeros(count + 1, np.int64), np.random.default_rng(0)
    np.bitwise_xor.at(marks, edges[~in_tree], rng.integers(1, 2**62, ((~in_tree).sum(), 1)))
    for node in order[:0:-1]:
        marks[parents[node]] ^= marks[node]
    children = np.where(parents[edges[:, 0]] == edges[:, 1], edges[:, 0], edges[:, 1])
    return list(np.flatnonzero(in_tree & (marks[children] == 0)).tolist())
