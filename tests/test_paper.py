import math
import os

import numpy as np
import pytest
import released
import torch
from engines import check_parsed
from torch.nn import functional
from transformers import Dinov2Config, Dinov2Model

from sccm.backends.exports import Export
from sccm.base.errors import ModelError
from sccm.benchmarks import paper
from sccm.export.tensorrt import build_engines
from sccm.model import checkpoint
from sccm.model.chart import uv_of, window_offsets
from sccm.model.config import PaperConfig
from sccm.model.paper.decoder import AnchorDecoder
from sccm.model.paper.encoders import Dinov2
from sccm.model.paper.network import PaperNetwork, Stages
from sccm.model.paper.refiner import SCALES, ConvRefiner, local_correlation
from sccm.model.paper.released import convert, import_checkpoint
from sccm.trainer.config import load_config
from sccm.trainer.objectives.paper import roma_loss

SHRUNKEN = (
    "model={rows: 56, dinov2: random, dinov2_width: 64, dinov2_layers: 1, thinning: 8, anchors: 8,"
    " decoder_blocks: 1, refiner_blocks: 2, coarse: {width: 32, heads: 2, rounds: 1}}"
)
CONFIG = load_config("paper", [SHRUNKEN]).model
SIZE = {
    "width": 32,
    "dino": 64,
    "thin": 8,
    "anchors": 8,
    "decoder_blocks": 1,
    "refiner_blocks": 2,
    "rounds": 1,
}
NEVER_CALLED = 262_656


def trained_count(config):
    with torch.device("meta"):
        network = PaperNetwork(config, frozen=torch.nn.Identity())
    return sum(parameter.numel() for parameter in network.trained_parameters().values())


def test_the_parameter_counts_are_the_released_ones():
    assert trained_count(PaperConfig()) == 137_166_422 - NEVER_CALLED
    assert trained_count(load_config("ablation/r1").model) == 137_165_330 - NEVER_CALLED


def test_all_720_released_tensors_are_accounted_for_at_full_size():
    state = {name: torch.empty(shape, device="meta") for name, shape in released.shapes().items()}
    converted = convert(state, PaperConfig())
    assert (len(state), len(converted.weights)) == (720, 718)
    assert converted.config.inference_displacement_gain == pytest.approx(1.1314, abs=1e-4)


def test_the_converted_coarse_stage_equals_the_numpy_reading(tmp_path):
    state = released.random_state(**SIZE)
    torch.save({"model": state, "n": 5}, tmp_path / "sccm.pth")
    assert "2 of a layer" in import_checkpoint(tmp_path / "sccm.pth", tmp_path / "m.safetensors", CONFIG)
    network, tokens = checkpoint.load(tmp_path / "m.safetensors"), torch.randn(2, 32, 32)
    expected = released.coarse_stage(state, *tokens.double().numpy(), rows=4, heads=2, rounds=1)

    def difference():
        with torch.no_grad():
            return np.abs(
                network.decoder.embed(network.coarse(network.input_proj(tokens)).log_p)[0].numpy() - expected
            ).max()

    assert difference() < 1e-4
    # Without either change of sign, the comparison fails.
    for ours, theirs in (("tpb.hidden", "tangent_pe.pe_proj.0"), ("self_blocks.0.qkv", "self_blocks.0.qkv")):
        weight = network.coarse.get_parameter(f"{ours}.weight")
        weight.data, right = state[f"decoder.gps.16.{theirs}.weight"], weight.data
        assert difference() > 3e-3
        weight.data = right


def test_import_names_what_does_not_fit():
    state = released.random_state(**SIZE) | {
        "decoder.extra": torch.zeros(1),
        "decoder.proj.8.0.bias": torch.zeros(3),
    }
    del state["decoder.gps.16.norm.bias"]
    with pytest.raises(
        ModelError, match=r"proj.8.0.bias is \(3,\).*unknown decoder.extra.*nothing for coarse.norm.bias"
    ):
        convert(state, CONFIG)


def test_import_never_runs_a_pickle(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    torch.save({"model": Trap()}, tmp_path / "sccm.pth")
    with pytest.raises(ModelError, match="plain tensors"):
        import_checkpoint(tmp_path / "sccm.pth", tmp_path / "m.safetensors", CONFIG)
    assert not (tmp_path / "sprung").exists()


def test_dinov2_from_a_folder_equals_transformers_given_roma_s_positions(tmp_path):
    reference = Dinov2Model(
        Dinov2Config(hidden_size=64, num_hidden_layers=1, num_attention_heads=2, image_size=518)
    ).eval()
    reference.save_pretrained(tmp_path)
    table = reference.embeddings.position_embeddings
    grid = table[0, 1:].T.reshape(1, 64, 37, 37)
    grid = functional.interpolate(grid, scale_factor=(4.1 / 37, 8.1 / 37), mode="bicubic")
    reference.embeddings.interpolate_pos_encoding = lambda *_: torch.cat(
        [table[:, :1], grid.flatten(2).mT], 1
    )
    images, ours = torch.randn(1, 3, 56, 112), Dinov2(CONFIG.model_copy(update={"dinov2": str(tmp_path)}))
    torch.testing.assert_close(ours(images).flatten(2).mT, reference(images).last_hidden_state[:, 1:])
    with pytest.raises(ModelError, match="give its folder"):
        Dinov2(CONFIG.model_copy(update={"dinov2": str(tmp_path / "gone")}))


@pytest.mark.parametrize("channels", [2, 16])  # sampling the features, and sampling the products
def test_local_correlation_is_shifted_dot_products(channels):
    a, b = torch.randn(2, 1, channels, 4, 8)
    padded = functional.pad(b, (1, 1, 1, 1))
    expected = torch.stack(
        [(a * padded[..., y : y + 4, x : x + 8]).sum(1) for y in range(3) for x in range(3)], 1
    )
    found = local_correlation(
        a, b, uv_of(4, 8).float()[None], window_offsets(1) * torch.tensor([2 / 8, 2 / 4])
    )
    torch.testing.assert_close(found, expected / channels**0.5, atol=1e-5, rtol=0)


def test_one_unit_of_a_refiner_is_an_eighth_of_its_scale_in_pixels():
    refiner = ConvRefiner(SCALES[3], 28, 56, 1)
    refiner.out_conv.load_state_dict({"weight": torch.zeros(3, 144, 1, 1), "bias": torch.ones(3)})
    warp, _ = refiner(
        *torch.zeros(2, 1, 64, 28, 56), torch.zeros(1, 2, 28, 56), torch.zeros(1, 1, 28, 56), 1.0
    )
    torch.testing.assert_close(warp[0, :, 0, 0] * torch.tensor([56, 28]), torch.tensor([0.25, 0.25]))


def test_the_coarse_warp_averages_five_anchors():
    logits = torch.full((1, 1, 16), -50.0)
    logits[..., [5, 6, 9, 15]] = torch.tensor([0.4, 0.2, 0.2, 0.2]).log()
    torch.testing.assert_close(
        AnchorDecoder(2, 4, 0, 4)._around_best(logits)[0, 0], torch.tensor([-0.125, -0.125])
    )


def test_the_loss_on_known_errors():
    truth = torch.tensor([0.1, -0.6, 1]).expand(1, 2, 4, 3)
    warp = (truth[..., :2] + torch.tensor([0.06, 0.08])).permute(0, 3, 1, 2)
    logits = torch.zeros(1, 8, 16)
    logits[..., 2] = math.log(15)  # the anchor in row 0, column 2 has half the mass
    batch = {f"truth{scale.nominal}": truth for scale in SCALES}
    terms = roma_loss(truth, batch, Stages(logits, [warp] * 6, [torch.zeros(1, 1, 2, 4)] * 6), 4)
    assert terms["anchors"].item() == pytest.approx(math.log(2))
    assert terms["certainty1"].item() == pytest.approx(0.01 * math.log(2))
    assert terms["warp4"].item() == pytest.approx((0.1**2 + 4e-4**2) ** 0.25, rel=1e-5)
    assert terms["warp2"] == terms["warp1"] == 0  # an error of 0.1 is beyond their reach


def test_a_shrunken_paper_model_trains_exports_and_serves(small_dataset, tmp_path):
    rows = paper.measure(
        tmp_path, [SHRUNKEN, "precision=fp32", f"data.folder={small_dataset}", "data.render_scenes=0"]
    )
    assert "POST /match, warp [56, 112, 2]" in rows and "build the engines" in rows
    for precision in ("fp32", "fp16"):
        check_parsed(Export.read(tmp_path / "paper.onnx"), precision, tmp_path)
    assert build_engines(
        Export.read(tmp_path / "paper.onnx"), tmp_path / "half.engine", "fp16", "rtx"
    ).path.exists()
    assert not any(
        name.startswith("frozen")
        for name in checkpoint.Checkpoint.read(tmp_path / "best.safetensors").weights
    )
