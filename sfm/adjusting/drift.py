"""Fitting a chain or a network of views to GPS fixes, while its scale and its heading may change slowly.

It is a pose graph in which each view has a place, a scale and a rotation. It finds which fixes are sound, and
brings the views near enough to them for bundle adjustment.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from sccm.geometry.sphere import Array, length

# Standard deviations along one edge: of its vector as a share of its length, of log scale, and in radians.
EDGE_SLACK, SCALE_SLACK, TURN_SLACK = 0.02, 0.02, 0.0025
LEAN = np.radians(0.3)  # how far the whole may lean from where the pictures have down
SHARED_METRES = 15.0  # fixes this near to each other share most of their error
SOUND = 3.5  # standard deviations
CONVEX_STEPS, STRICT_STEPS = 12, 6
LEAST_NOISE = 1.0  # metres, where no accuracy is stated


@dataclass(frozen=True)
class Priors:
    """GPS fixes in a world that has x east, y down and z north."""

    nodes: Array  # whose they are
    places: Array  # (N, 3); y is not a number without an altitude
    stated: Array  # (N, 2) metres of horizontal and vertical accuracy, or not a number

    def misses(self, centres: Array) -> Array:
        """(N, 2) horizontal and vertical. The vertical is 0 without an altitude."""
        ways = centres[self.nodes] - self.places
        return np.column_stack([length(ways[:, ::2]), np.nan_to_num(np.abs(ways[:, 1]))])

    def deviations(self, misses: Array) -> Array:
        """(N, 2) for each axis. The stated accuracies, all raised by one factor if the misses are larger."""
        found = np.full(misses.shape, np.inf)
        for axis, usual_miss in enumerate((1.177, 0.674)):  # the medians for a standard deviation of 1
            if not (known := np.isfinite(self.places[:, axis])).any():
                continue
            stated = self.stated[known, axis]
            usual = np.nanmedian(stated) if np.isfinite(stated).any() else LEAST_NOISE
            stated = np.nan_to_num(stated, nan=usual).clip(0.01)
            found[known, axis] = stated * max(1, np.median(misses[known, axis] / stated) / usual_miss)
        return found


@dataclass(frozen=True)
class Fit:
    centres: Array
    turns: Array  # (V, 3, 3), of the world around each view
    scales: Array
    deviations: Array  # (N, 3) to weigh each fix by; infinite for what is not sound


def sharing(places: Array) -> Array:
    """For each place, the factor by which its fix is less sure than if all errors were independent."""
    return np.asarray(np.sqrt(KDTree(places).query_ball_point(places, SHARED_METRES, return_length=True)))


def _edge_terms(edges: Array, steps: Array, count: int) -> tuple[sparse.csr_array, Array]:
    """The Jacobian of the edges' misses by each view's place, log scale and rotation, and their slack."""
    blocks = np.zeros((2, len(edges), 7, 7))
    blocks[0], blocks[1] = -np.eye(7), np.eye(7)
    blocks[:, :, :3, 3] = -steps / 2
    blocks[:, :, :3, 4:] = np.cross(np.eye(3), steps[:, None]) / 2
    rows = np.arange(7 * len(edges)).reshape(1, -1, 7, 1)
    columns = 7 * edges.T[:, :, None, None] + np.arange(7)
    used = blocks != 0
    at = tuple(np.broadcast_to(part, blocks.shape)[used] for part in (rows, columns))
    lengths = length(steps)
    slack = np.tile([0, 0, 0, SCALE_SLACK, *[TURN_SLACK] * 3], (len(edges), 1))
    slack[:, :3] = EDGE_SLACK * lengths.clip(lengths.mean() / 10)[:, None]
    return sparse.csr_array((blocks[used], at), (7 * len(edges), 7 * count)), slack.ravel()


def fit_to_fixes(centres: Array, edges: Array, priors: Priors) -> Fit:
    """`centres` must be roughly in the priors' world already, and the (E, 2) `edges` must connect them."""
    count, (a, b) = len(centres), edges.T
    state = np.c_[centres, np.zeros((count, 4))]
    shared = sharing(centres[priors.nodes])[:, None]
    for step in range(CONVEX_STEPS + STRICT_STEPS + 1):
        misses = priors.misses(state[:, :3])
        deviations = priors.deviations(misses)
        errors = misses / deviations
        errors[:, 1] = errors.max(1)  # a fix in the wrong place has no sound altitude
        if step == CONVEX_STEPS + STRICT_STEPS:
            break
        # Huber's loss finds the way from afar, and bounds the pull of a run of bad fixes. Tukey's then ends it.
        trust = (
            1 / errors.clip(1) if step < CONVEX_STEPS else (1 - (errors / (SOUND + 1)).clip(0, 1) ** 2) ** 2
        )
        weights, targets = np.zeros((2, count, 7))
        weights[:, [4, 6]] = 1 / (count * LEAN**2)
        weights[priors.nodes, :3] = (trust / (shared * deviations) ** 2)[:, [0, 1, 0]]
        targets[priors.nodes, :3] = np.nan_to_num(priors.places)
        middle = (state[a] + state[b]) / 2
        steps = np.exp(middle[:, 3:4]) * Rotation.from_rotvec(middle[:, 4:]).apply(centres[b] - centres[a])
        strain = state[b] - state[a] - np.pad(steps, ((0, 0), (0, 4)))
        jacobian, slack = _edge_terms(edges, steps, count)
        weighted = jacobian.T @ sparse.diags_array(slack**-2)
        normal = weighted @ jacobian + sparse.diags_array(weights.ravel() + 1e-7)
        pull = (weights * (targets - state)).ravel() - weighted @ strain.ravel()
        factors = splu(normal.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        change = factors.solve(pull).reshape(count, 7)
        state += change / max(1, 2 * np.abs(change[:, 3:]).max())
    deviations = np.where(errors < SOUND, shared * deviations, np.inf)[:, [0, 1, 0]]
    return Fit(state[:, :3], Rotation.from_rotvec(state[:, 4:]).as_matrix(), np.exp(state[:, 3]), deviations)
