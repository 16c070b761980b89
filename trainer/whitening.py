"""Fitting the wide-baseline descriptors: the frozen encoder's features, partly whitened.

A head that was trained on doorway pairs matched no better, so this projection is all that they have.
"""

import numpy as np
import torch
from torch.utils.data import Dataset

from sccm.geometry import cylinder
from sccm.model.compact.network import CompactNetwork
from sccm.trainer.pairs import Example

POWER = 0.35  # a half would whiten fully, and raise the noise with it


@torch.no_grad()
def whiten_descriptors(network: CompactNetwork, views: Dataset[Example], count: int) -> None:
    """On the more textured half of the cells, since only those are matched."""
    samples, projection = [], network.descriptor
    for number in range(count):
        strip = cylinder.unroll(views[number]["picture"], cylinder.STRIP_CELLS, 0, cylinder.STRIP_SHAPE)
        inner = strip[:, cylinder.MARGIN : -cylinder.MARGIN].mean(-1)
        texture = inner.reshape(cylinder.CELL_ROWS, cylinder.CELL, -1, cylinder.CELL).std((1, 3))
        features = network.strip_features(torch.tensor(strip[None], device=projection.weight.device))[0]
        samples.append(features.cpu().numpy()[texture >= np.median(texture)])
    values = np.concatenate(samples)
    spreads, axes = np.linalg.eigh(np.cov(values.T))
    basis = (axes * spreads.clip(1e-6) ** -POWER)[:, -projection.out_features :]
    projection.weight.copy_(torch.tensor(basis.T))
    projection.bias.copy_(torch.tensor(-values.mean(0) @ basis))
