import json
import math

import numpy as np
import pytest
import torch
from helpers import sample
from safetensors.torch import save_file
from torch.nn import functional

from sccm.base.errors import ModelError
from sccm.geometry.sphere import degrees_between
from sccm.model import chart, checkpoint
from sccm.model.compact import epipolar
from sccm.model.compact.aligner import LocalCorrelation, RelativeBrightness
from sccm.model.compact.decoder import fit_heading, soft_correspondence
from sccm.model.compact.refiner import Volume
from sccm.model.shipped import SHIPPED

RAYS = chart.rays_of(16, 32).flatten(0, 1)


@pytest.fixture(scope="module")
def network():
    return checkpoint.load(SHIPPED)


def test_a_match_split_by_the_seam_stays_at_the_seam():
    p = torch.zeros(1, 1, 16, 32)
    p[..., 7:9, 0] = p[..., 7:9, -1] = 0.25
    ray, mass, _ = soft_correspondence(p.flatten(2), RAYS, math.radians(18))
    np.testing.assert_allclose(ray[0, 0], [0, 0, -1], atol=1e-6)
    assert mass.item() == pytest.approx(1)


def test_the_heading_of_a_roll():
    rolled = RAYS.reshape(16, 32, 3).roll(-5, 1).reshape(1, -1, 3)
    torch.testing.assert_close(
        RAYS @ fit_heading(RAYS, rolled, torch.ones(1, 512)), rolled, atol=1e-5, rtol=0
    )


def test_matching_has_no_seam(network):
    with torch.no_grad():
        tokens, detail = network.encode(torch.tensor(np.stack([sample(side, (512, 256)) for side in "ab"])))
        plain, _ = network.match((tokens, detail))
        turned, _ = network.match(
            (tokens.unflatten(1, (16, 32)).roll(16, 2).flatten(1, 2), detail.roll(32, 2))
        )
    errors = degrees_between((plain.roll(32, 2) * torch.tensor([-1, 1, -1])).numpy(), turned.numpy())
    assert np.quantile(errors[:, :, [0, 31, 32, 63]], 0.98) < 0.01


def test_the_epipolar_priors_favour_true_matches_and_switch_off():
    epipole = chart.unit(torch.tensor([[1, 0.2, -0.5]]))
    seen = chart.unit(2.5 * RAYS + epipole)
    prior, true_cells = epipolar.assignment_prior(RAYS, epipole)[0], (seen @ RAYS.T).argmax(1)
    assert prior[range(512), true_cells].min() > -1.2 > -3 > prior.median()
    assert not epipolar.assignment_prior(RAYS, 0 * epipole).any()

    grid, uv = RAYS.reshape(16, 32, 3), chart.to_uv(seen).reshape(1, 16, 32, 2)
    distance, slope = epipolar.line_in_window(grid, uv, epipole)
    assert distance.abs().max() < 1e-3
    step = torch.tensor([0.01, -0.02])
    moved, _ = epipolar.line_in_window(grid, uv + step / torch.tensor([16, 8]), epipole)
    torch.testing.assert_close((moved - distance)[..., 0], slope @ step, atol=2e-3, rtol=0)


def test_tiled_correlation_equals_plain_shifts():
    a, b = torch.randn(2, 2, 8, 12, 5)
    padded = chart.channels_last(functional.pad(chart.channels_first(b), (2, 2, 2, 2), mode="replicate"))
    expected = torch.stack(
        [(a * padded[:, y : y + 8, x : x + 12]).sum(-1) for y in range(5) for x in range(5)], -1
    )
    torch.testing.assert_close(LocalCorrelation(8, 12, 2)(a, b), expected)


def test_relative_brightness_equals_pooling_and_upsampling():
    images = 255 * torch.rand(2, 48, 64, 3)
    maps = chart.channels_first(images) + 16
    around = functional.interpolate(functional.avg_pool2d(maps, 16), scale_factor=16, mode="bilinear")
    torch.testing.assert_close(RelativeBrightness()(images), chart.channels_last(6 * maps / around - 6))


def test_the_volume_s_gradient_is_autograd_s_for_the_queries():
    descriptors = torch.randn(4, 6, 3, requires_grad=True)
    index = torch.randint(6, (4, 6, 5))
    weights = torch.randn(5)
    cosines = descriptors @ chart.swap_sides(descriptors.detach()).transpose(1, 2)
    found, expected = (
        torch.autograd.grad((values * weights).sum(), descriptors)[0]
        for values in (Volume(descriptors, cosines.detach()).read(index), cosines.gather(2, index))
    )
    torch.testing.assert_close(found, expected)


def test_the_shipped_checkpoint_holds_trained_weights_alone(network):
    stored = checkpoint.Checkpoint.read(SHIPPED)
    assert SHIPPED.stat().st_size < 20e6 and not stored.training
    assert set(stored.weights) == set(network.trained_parameters())
    assert stored.weights["coarse.tpb.output.weight"].any()


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"format": "sccm-checkpoint", "version": 99}, "Upgrade"),
        ({"format": "other"}, "not an SCCM checkpoint"),
        ({"format": "sccm-checkpoint", "version": 1, "config": {"preset": "compact"}}, "does not fit"),
    ],
)
def test_a_foreign_checkpoint_is_refused(tmp_path, header, message):
    save_file({"x": torch.zeros(1)}, tmp_path / "m.safetensors", {"sccm": json.dumps(header)})
    with pytest.raises(ModelError, match=message):
        checkpoint.load(tmp_path / "m.safetensors")
