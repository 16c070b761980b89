"""The paper's training and scoring as the authors' scripts have them."""

import numpy as np
import pytest
import torch
from helpers import sccm
from test_paper import CONFIG, SHRUNKEN
from transformers import Dinov2Config, Dinov2Model

from sccm.base.errors import ModelError
from sccm.benchmarks import flops
from sccm.geometry.rigid import Pose
from sccm.model import checkpoint
from sccm.model.presets import build
from sccm.models import open_for_evaluation
from sccm.trainer import loop
from sccm.trainer.augment import Shot, as_group, first_group
from sccm.trainer.config import load_config
from sccm.trainer.pairs import TrainingPairs, read_splits
from sccm.trainer.processes import Team


def gradient(config, numbers):
    run = loop.Run(config, Team(0, 1, torch.device("cpu")))
    run.board.close()
    size = config.micro_batch or len(numbers)
    passes = [range(len(numbers))[start : start + size] for start in range(0, len(numbers), size)]
    parts = (torch.utils.data.default_collate([run.pairs[numbers[at]] for at in each]) for each in passes)
    run.add_gradients(passes, parts)
    parameters = run.network.trained_parameters().values()
    return torch.cat([parameter.grad.flatten() for parameter in parameters if parameter.grad is not None])


def test_accumulated_gradients_are_those_of_the_whole_batch(small_dataset, tmp_path):
    """Losses and batch norms pool a pass, so the two agree exactly when its pairs are alike."""
    common = [
        SHRUNKEN,
        "precision=fp32",
        "data.overlap=[0, 1]",
        f"data.folder={small_dataset}",
        f"out={tmp_path}",
    ]
    whole, by_one, by_two = (
        load_config("paper", [*common, f"micro_batch={size}"]) for size in ("null", 1, 2)
    )
    expected = gradient(whole, [0, 0, 0])
    for config in (by_one, by_two):
        assert (gradient(config, [0, 0, 0]) - expected).norm() < 1e-3 * expected.norm()
    on_two_gpus = (gradient(whole, [0]) + gradient(whole, [1])) / 2
    assert (gradient(by_one, [0, 1]) - on_two_gpus).norm() < 1e-5 * on_two_gpus.norm()


def test_the_paper_s_rates_scale_with_its_batch_and_no_other_s_do():
    halved = load_config("paper").optimiser.for_batch(4)
    assert (halved.rate, halved.fine_encoder_rate) == (5e-5, 2.5e-6)
    assert load_config("compact").optimiser.for_batch(64).rate == load_config("compact").optimiser.rate


def test_yaw_takes_every_column_of_the_picture_whatever_the_depth_s_size():
    image, depth = np.zeros((448, 896, 3), np.uint8), np.zeros((512, 1024), np.float32)
    image[:, 0], depth[:, 0] = 255, 1
    for column in (1, 3, 500, 895):
        group = as_group([Shot(image, depth, Pose(np.eye(3), np.zeros(3)))])
        group.turn(np.array([False]), np.array([[column]]))
        (shot,) = first_group(group)
        assert shot.image[0, :, 0].argmax() == shot.depth[0].argmax() == column
        assert np.arctan2(*shot.pose.rotation[::2, 2]) % (2 * np.pi) == pytest.approx(
            2 * np.pi * column / 896
        )


@pytest.mark.parametrize(("name", "swapped"), [("paper", False), ("compact", True)])
def test_the_paper_keeps_each_pair_s_order(small_dataset, name, swapped):
    config = load_config(name, ["data.overlap=[0, 1]", "augment={flip: 0, unrelated: 0, same_place: 0}"])
    scenes = read_splits(small_dataset)[0][:1]
    centres = np.array([view.pose.centre for view in scenes[0].views])

    def order(rng, a, b, related):
        return [np.abs(centres - shot.pose.centre).sum(1).argmin() for shot in (a, b)]

    pairs = TrainingPairs(scenes, config.data, config.augment, 32, order, 0)
    assert any(a > b for a, b in map(pairs.__getitem__, range(12))) == swapped


def test_a_model_trained_here_is_scored_at_the_authors_gain_and_a_stored_gain_is_kept(tmp_path):
    assert load_config("paper").model.inference_displacement_gain == pytest.approx(1.1314, abs=1e-4)
    checkpoint.save(
        build(CONFIG.model_copy(update={"inference_displacement_gain": 1.0})),
        path := tmp_path / "m.safetensors",
    )
    for given, expected in ((None, 1), (1.1314, 1.1314)):
        network = open_for_evaluation(path, "torch", displacement_gain=given).network
        assert network.config.inference_displacement_gain == expected


def test_a_checkpoint_follows_dinov2_to_another_folder(small_dataset, tmp_path):
    shape = Dinov2Config(hidden_size=64, num_hidden_layers=1, num_attention_heads=2, image_size=518)
    Dinov2Model(shape).save_pretrained(tmp_path / "there")
    checkpoint.save(
        build(CONFIG.model_copy(update={"dinov2": str(tmp_path / "there")})),
        path := tmp_path / "m.safetensors",
    )
    (tmp_path / "there").rename(tmp_path / "here")
    with pytest.raises(ModelError, match="--dinov2"):
        checkpoint.load(path)
    options = "--backend", "torch", "--quality", "plain", "--pairs", 1, "--overlap", 0, 1
    done = sccm("evaluate", small_dataset / "val", "--model", path, "--dinov2", tmp_path / "here", *options)
    assert done.returncode == 0, done.stderr


def test_recomputing_the_bias_costs_its_mlp_once_for_each_row_pair_and_column_difference():
    rows = flops.measure([SHRUNKEN, "model.rows=448"])
    bare, recomputed, baked = (float(row["GFLOPs"]) for row in rows.values())
    assert (
        recomputed - baked == pytest.approx(32 * 32 * 64 * 2 * (32 * 32 + 32) / 1e9, abs=0.011)
        and baked == bare
    )
