"""SPA and AAC against the paper's equations."""

import math

import numpy as np
import pytest
import torch
from helpers import rays_of
from hypothesis import given
from hypothesis import strategies as st

from sccm.model import spa
from sccm.model.aac import Gate, gated_dual_softmax
from sccm.model.chart import uv_of
from sccm.model.coarse import CoarseStage
from sccm.model.config import CoarseConfig


def uv(longitude, latitude):
    return torch.tensor([longitude / 180, latitude / 90], dtype=torch.float64)


def randomised(module):
    torch.manual_seed(0)
    for parameter in module.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    return module


@pytest.mark.parametrize(
    ("query", "key", "south_east"),
    [
        ((0, 0), (30, 0), (0, 30)),
        ((0, 0), (0, -20), (-20, 0)),
        ((170, 0), (-170, 0), (0, 20)),  # across the seam
        ((0, -80), (180, -80), (-20, 0)),  # over the north pole
        ((0, 45), (90, 0), (0, 90)),
        ((0, 90), (0, 60), (-30, 0)),  # from a pole
        ((50, 10), (123, 90), (80, 0)),  # to a pole
        ((40, 30), (40, 30), (0, 0)),
        ((40, 30), (-140, -30), (0, 0)),  # the antipode
    ],
)
def test_the_log_map_follows_known_geodesics(query, key, south_east):
    np.testing.assert_allclose(spa.log_map(uv(*query), uv(*key)).rad2deg(), south_east, atol=1e-5)


@given(st.floats(-180, 180), st.floats(-89, 89), st.floats(0, 2 * math.pi), st.floats(0.01, 3.1))
def test_the_log_map_inverts_the_navigator_s_formula(longitude, latitude, bearing, distance):
    north = -math.radians(latitude)
    end = math.asin(
        math.sin(north) * math.cos(distance) + math.cos(north) * math.sin(distance) * math.cos(bearing)
    )
    east = math.atan2(
        math.sin(bearing) * math.sin(distance) * math.cos(north),
        math.cos(distance) - math.sin(north) * math.sin(end),
    )
    offset = spa.log_map(uv(longitude, latitude), uv(longitude + math.degrees(east), -math.degrees(end)))
    np.testing.assert_allclose(
        offset, [-distance * math.cos(bearing), distance * math.sin(bearing)], atol=1e-5
    )


@pytest.mark.parametrize("periodic", [True, False])
def test_only_integer_harmonics_survive_a_wrap(periodic):
    torch.manual_seed(0)
    cells, (query, key) = uv_of(4, 8).flatten(0, 1), torch.randn(2, 32, 16, dtype=torch.float64)

    def logits(key_cells):
        tables = (spa.rotary(spa.rope_angles(at, 16, periodic)) for at in (cells, key_cells))
        return spa.rotate(query, next(tables)) @ spa.rotate(key, next(tables)).T

    change = (logits(cells + torch.tensor([2, 0])) - logits(cells)).abs().max()
    assert change < 1e-9 if periodic else change > 0.5


def test_tpb_has_1089_parameters_and_an_exponent_and_starts_silent():
    tpb = spa.TangentPlaneBias(4)
    assert sum(parameter.numel() for parameter in tpb.parameters()) == 1089 + 1
    assert not tpb().any()


def test_the_small_tpb_table_equals_the_mlp_on_all_pairs():
    tpb, cells = randomised(spa.TangentPlaneBias(6)), uv_of(6, 12).flatten(0, 1)
    areas = (cells[:, None, 1:] * math.pi / 2).cos().float()
    assert tpb.offsets.shape == (6, 6, 12, 2)
    torch.testing.assert_close(
        tpb(), tpb.bias_of(spa.log_map(cells[:, None], cells).float(), areas), atol=1e-3, rtol=0
    )


def _step(tpb):
    tpb().sum().backward()
    torch.optim.SGD(tpb.parameters(), 0.01).step()


@pytest.mark.parametrize(
    "change",
    [
        _step,
        lambda tpb: tpb.alpha.data.add_(0.5),
        lambda tpb: tpb.load_state_dict({name: 2 * value for name, value in tpb.state_dict().items()}),
    ],
)
def test_the_cached_tpb_is_reused_and_never_stale(change):
    tpb = randomised(spa.TangentPlaneBias(4)).eval()
    with torch.no_grad():
        before = tpb()
        assert tpb() is before and before.equal(tpb.table())
    change(tpb)
    with torch.no_grad():
        assert tpb().equal(tpb.table()) and not tpb().equal(before)


@pytest.mark.parametrize("raw", [None, -1.5])
def test_lac_is_equation_5(raw):
    gate, bare, tokens = Gate(8, 4, 4, lac=True), Gate(8, 4, 4, lac=False), torch.randn(1, 128, 4)
    gate.load_state_dict(randomised(bare).state_dict(), strict=False)
    if raw is not None:
        gate.lac.alpha_raw.data.fill_(raw)
    alpha = 1 if raw is None else math.log1p(math.exp(raw))
    cosine = np.sqrt(1 - rays_of(8)[..., 1].ravel() ** 2)
    np.testing.assert_allclose((gate(tokens) - bare(tokens))[0].detach(), alpha * np.log(cosine), atol=1e-5)


def test_the_gated_dual_softmax():
    rng = np.random.default_rng(0)
    similarity, a, b = rng.normal(size=(1, 5, 5)), rng.normal(size=(1, 5)), rng.normal(size=(1, 5))
    gated = np.exp(similarity[0]) / (1 + np.exp(-a.T)) / (1 + np.exp(-b))
    expected = gated / gated.sum(1, keepdims=True) * gated / gated.sum(0, keepdims=True)
    np.testing.assert_allclose(gated_dual_softmax(*map(torch.tensor, (similarity, a, b))).exp()[0], expected)


@pytest.mark.parametrize("cross", ["joint", "other"])
@pytest.mark.parametrize(("rope", "seamless"), [("periodic", True), ("standard", False)])
def test_turning_both_pictures_turns_the_assignment(cross, rope, seamless):
    stage = randomised(CoarseStage(CoarseConfig(width=16, heads=1, rounds=1, cross=cross, rope=rope), 4))
    tokens = torch.randn(2, 4, 8, 16)
    plain, rolled = (
        stage(each.flatten(1, 2)).log_p.reshape(4, 8, 4, 8) for each in (tokens, tokens.roll(3, 2))
    )
    assert torch.allclose(plain.roll((3, 3), (1, 3)), rolled, atol=1e-3) == seamless


@pytest.mark.parametrize("off", [{"rope": "none"}, {"tpb": False}, {"lac": False}])
def test_each_prior_can_be_switched_off(off):
    shape = {"width": 16, "heads": 1, "rounds": 1}
    full = randomised(CoarseStage(CoarseConfig(**shape), 4))
    partial = CoarseStage(CoarseConfig(**shape, **off), 4)
    assert not partial.load_state_dict(full.state_dict(), strict=False).missing_keys
    tokens = torch.randn(2, 32, 16)
    assert (full(tokens).log_p - partial(tokens).log_p).abs().max() > 1e-3


def test_the_rope_gain_is_random_in_training_alone():
    rope = spa.Rope(4, 16, periodic=True, random_gain=True)
    assert not rope()[0].equal(rope()[0])
    assert rope.eval()()[0].equal(spa.Rope(4, 16, True, False)()[0])
