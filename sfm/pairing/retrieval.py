"""Finding the images that look most alike, by their global descriptors."""

from collections.abc import Sequence

import numpy as np

from sccm.geometry.sphere import Array, unit
from sccm.sfm.reading.features import Features

BLOCK = 256  # rows of the likeness matrix that are held at once


def descriptors_of(features: Sequence[Features]) -> Array:
    """What all the images share is taken out, so that what tells places apart is left."""
    descriptors = np.array([image.descriptor for image in features])
    return unit(descriptors - descriptors.mean(0))


def most_alike(descriptors: Array, count: int, labels: Array | None = None) -> set[tuple[int, int]]:
    """Each row paired with its `count` nearest, among those with another label. The lower number comes first."""
    labels = np.arange(len(descriptors)) if labels is None else labels
    count, pairs = min(count, len(descriptors) - 1), set[tuple[int, int]]()
    for start in range(0, len(descriptors), BLOCK):
        rows = slice(start, start + BLOCK)
        unlike = np.where(labels[rows, None] == labels, np.inf, -descriptors[rows] @ descriptors.T)
        for a, nearest in enumerate(np.argpartition(unlike, count - 1)[:, :count].tolist(), start):
            pairs |= {(min(a, b), max(a, b)) for b in nearest if labels[a] != labels[b]}
    return pairs
