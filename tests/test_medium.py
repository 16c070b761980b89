"""The medium preset, over a small DINOv2 with random weights."""

import numpy as np
import onnx
import pytest
import torch
import transformers
from engines import check_parsed
from exact_house import POSES, layouts
from helpers import TINY, box_room
from PIL import Image

from sccm import ModelError, samples
from sccm.backends.exports import Export, graph_path
from sccm.backends.onnx_runtime import OnnxRuntimeBackend
from sccm.base.files import sha256
from sccm.base.spec import PROPOSING
from sccm.export import parity, ready
from sccm.export.baking import bake
from sccm.export.onnx import trace
from sccm.export.tensorrt import build_engines
from sccm.geometry import rigid
from sccm.geometry.pose import Motion, degrees_apart
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import degrees_between, ray_grid, rotate, unit
from sccm.model import checkpoint
from sccm.model.config import PaperConfig
from sccm.model.graphs import EagerBackend, graphs_of, parts_of
from sccm.model.paper.encoders import Dinov2
from sccm.model.shipped import MEDIUM, READY_MEDIUM, SHIPPED
from sccm.models import write_export
from sccm.runtime.matching.proposal import level_motion
from sccm.runtime.matching.wide_baseline.proposals import Step
from sccm.runtime.pipeline import Options, Pipeline
from sccm.sfm.rooms.proposed_steps import step_of
from sccm.trainer.config import AugmentConfig, load_config
from sccm.trainer.loop import train
from sccm.trainer.objectives.medium import ProposerObjective
from sccm.trainer.shots import Shots

SHRUNKEN = "model.proposer={rows: 112, heads: 1, dinov2_width: 64, taps: [0, 1], coarse: {width: 32, heads: 2, rounds: 1}}"


@pytest.fixture(scope="module")
def dinov2(tmp_path_factory):
    torch.manual_seed(0)
    shape = transformers.Dinov2Config(
        hidden_size=64, num_hidden_layers=2, num_attention_heads=1, image_size=518
    )
    transformers.Dinov2Model(shape).save_pretrained(folder := tmp_path_factory.mktemp("dinov2"))
    return folder


@pytest.fixture(scope="module")
def run(dinov2, small_dataset, tmp_path_factory):
    out = tmp_path_factory.mktemp("medium")
    places = [f"data.folder={small_dataset}", f"out={out}", f"model.proposer.dinov2={dinov2}"]
    settings = ["init=null", "steps=3", "data.render_scenes=0", "augment.look_alike=0"]
    assert train(load_config("medium", [*TINY, SHRUNKEN, *places, *settings, "optimiser.warmup_steps=0"]))
    return out


@pytest.fixture(scope="module")
def network(run):
    return checkpoint.load(run / "last.safetensors")


def test_the_encoder_gives_what_transformers_own_layers_do(network, dinov2):
    theirs = Dinov2(PaperConfig(rows=112, dinov2=str(dinov2), dinov2_width=64, dinov2_layers=2))
    image, ours = 255 * torch.rand(1, 112, 224, 3), network.proposer.dinov2
    expected = theirs(((image - ours.mean) / ours.deviation).permute(0, 3, 1, 2)).flatten(2).mT
    assert torch.allclose(ours(image)[..., 64:], expected, atol=0.01)


def test_training_moves_the_proposer_and_its_bias_alone_and_saves_no_encoder(run):
    torch.manual_seed(0)
    saved = checkpoint.Checkpoint.read(run / "last.safetensors")
    start = checkpoint.build(saved.config).trained_state()
    moved = {name for name, values in saved.weights.items() if not values.equal(start[name])}
    assert {name.partition(".")[0] for name in moved} == {"proposer"}
    assert "proposer.coarse.tpb.output.weight" in moved and not any("dinov2" in name for name in start)


def test_turning_both_pictures_turns_the_directions_and_changes_nothing_else(network):
    torch.manual_seed(1)
    tokens = torch.randn(2, 8, 16, 32)
    with torch.no_grad():
        before = network.proposer(tokens.flatten(1, 2))
        after = network.proposer(tokens.roll(4, 2).flatten(1, 2))
    expected = before.direction.numpy() @ rigid.yaw(90).T
    assert degrees_between(after.direction.numpy(), expected).max() < 0.05
    assert torch.allclose(before.trust, after.trust, atol=1e-4)
    assert torch.allclose(before.log_baseline, after.log_baseline, atol=1e-4)


def test_the_truth_of_a_leaning_pair_is_one_rigid_step_in_camera_heights(network):

    poses = [Pose.at(np.array(at), rigid.yaw(turn)) for at, turn in (([0.0, 0, 0], 20), ([1.8, 0, 2.4], 200))]
    shots = Shots(
        torch.zeros(1, 2, 3, 128, 256, dtype=torch.uint8),
        torch.tensor(np.array([box_room(pose, 128)[0] for pose in poses], np.float32))[None, :, None],
        np.array([[pose.rotation for pose in poses]]),
        np.array([[pose.centre for pose in poses]]),
    )
    objective = ProposerObjective(network, AugmentConfig(tilted=1, max_tilt=10))
    batch = {
        name: values[0].numpy()
        for name, values in objective.frame(np.random.default_rng(0), shots, np.ones(1, bool)).items()
    }
    assert np.allclose(np.exp(batch["log_baseline"]), 3 / 1.5, rtol=0.02)
    # The law of sines: a point lies as far from the baseline whichever camera measures it.
    rays, truth, (there, back) = ray_grid(8, 16).reshape(-1, 3), batch["truth"][0], batch["direction"]
    points = rays * np.exp(truth[:, 6, None])
    from_b = points - np.exp(batch["log_baseline"][0]) * there
    assert np.allclose(unit(from_b) @ -there, truth[:, :3] @ back, atol=0.03)


def test_the_pair_graph_s_parts_get_examples_without_the_pipeline_s_other_graphs(network):
    parts = parts_of((reference := EagerBackend(network)).spec, "pair")
    assert {name for name, _, _ in parity.record(reference, parts)} == set(parts)


def test_its_graphs_have_the_bias_baked_and_build_into_engines(network, tmp_path, monkeypatch):
    reference, graphs = EagerBackend(network), graphs_of(bake(network))
    calls = parity.record(reference, PROPOSING)
    for name, inputs in {name: inputs for name, inputs, _ in calls}.items():
        onnx.save(model := trace(graphs[name], inputs), graph_path(tmp_path / "m.onnx", name))
        assert not any("tpb.hidden" in tensor.name for tensor in model.graph.initializer)
    export = Export.of_files(tmp_path / "m.onnx", reference.spec, "fp32", "")
    ready.fill(tmp_path / "other/m.onnx", graphs=["encode"]).graph("encode").rename(
        tmp_path / "m.encode.onnx"
    )
    whole = Export.of_files(tmp_path / "m.onnx", reference.spec, "fp32", "")
    parity.compare(calls, OnnxRuntimeBackend(whole), "fp32", "ONNX")
    check_parsed(export, "fp16", tmp_path)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    built = build_engines(export, tmp_path / "m.engine", "fp16", "rtx")
    assert all(built.graph(name).stat().st_size > 10**5 for name in PROPOSING)


@pytest.mark.parametrize("seed", range(5))
def test_two_directions_give_the_level_step(seed):
    rng = np.random.default_rng(seed)
    pose = Pose.at(rng.normal(size=3), rigid.yaw(rng.uniform(0, 360)))
    found = level_motion([unit(pose.centre), unit(pose.translation)])
    assert degrees_apart(found, Motion(pose.rotation, unit(pose.translation))) < 1e-3


class Pointing:
    """The shipped model behind a proposer that matches nothing, and points 8 degrees beside the other camera."""

    name, device, resamples_slowly = "pointing", "cpu", True

    def __init__(self, backend, log_odds):
        self.backend, self.log_odds, self.graphs = backend, log_odds, []
        self.spec = ready.shipped_spec(READY_MEDIUM)

    def run(self, graph, inputs):
        self.graphs.append(graph)
        if graph not in PROPOSING:
            return self.backend.run(graph, inputs)
        truth, nothing = samples.true_motion(), [ray_grid(32, 64)[None], np.zeros((1, 32, 64), np.float32)]
        directions = unit(np.array([[truth.centre, truth.translation]])) @ rigid.yaw(8)
        return (
            [np.zeros(1)]
            if graph == "embed"
            else [*nothing, *nothing, directions, [[1.0]], [[self.log_odds]]]
        )


def test_the_proposed_direction_leads_to_the_pose_where_the_first_pass_matches_nothing(matcher):
    backend, truth = Pointing(matcher.pipeline.backend, 2.0), samples.true_motion()
    result = Pipeline(backend).match((samples.A, samples.B), options=Options(dense=False))
    assert (
        degrees_apart(
            Motion(result.rotation, result.translation), Motion(truth.rotation, unit(truth.translation))
        )
        < 1
    )
    assert backend.graphs.count("propose") == 1 and "layout" not in backend.graphs


def test_a_picture_on_its_side_is_matched_with_no_warning_though_the_proposer_finds_nothing(matcher):
    lean, backend = rigid.tilt(90, 0), Pointing(matcher.pipeline.backend, -10.0)
    lying = rotate(np.asarray(Image.open(samples.B).resize((1024, 512))), lean)
    result = Pipeline(backend).match((samples.A, lying), options=Options(dense=False))
    assert rigid.rotation_degrees(result.rotation, lean @ samples.true_motion().rotation) < 1
    assert not result.warnings


@pytest.mark.parametrize("pair", [(0, 1), (3, 2), (0, 5)])
def test_a_proposed_step_is_set_square_to_the_walls_and_keeps_a_storey_s_rise(pair):
    pose = POSES[pair[1]].relative_to(POSES[pair[0]])
    directions = np.array([unit(pose.centre), unit(pose.translation) @ rigid.yaw(6)])
    step = step_of(directions, np.linalg.norm(pose.centre), 1.0, *(layouts()[view] for view in pair))
    truth = Step.of(pose)
    assert abs(step.turn - truth.turn) < 0.01 and abs(step.shift - truth.shift) < 0.02
    assert step.drop == pytest.approx(truth.drop, abs=0.02)


def test_the_shipped_model_extends_the_compact_one_and_its_graphs_are_not_stale():
    """If this fails, run `make ready`."""
    medium, compact = (checkpoint.Checkpoint.read(path) for path in (MEDIUM, SHIPPED))
    assert all(medium.weights[name].equal(values) for name, values in compact.weights.items())
    index, shared = ready.index_of(READY_MEDIUM), ready.index_of(ready.READY)["graph_sha256"]
    assert index["checkpoint_sha256"] == sha256(MEDIUM) and index["spec"]["fitted"] == medium.fitted
    assert {name for name, digest in index["graph_sha256"].items() if shared.get(name) != digest} == {
        *PROPOSING,
        "pair",
    }
    assert sum(path.stat().st_size for path in MEDIUM.parent.iterdir()) < 55e6


def test_a_missing_or_wrong_encoder_is_named_with_the_remedy(dinov2, tmp_path, monkeypatch):
    for source, said in (
        (tmp_path, "has no model.safetensors"),
        (dinov2, "is not the file that"),
        ("no/such", "give its folder"),
    ):
        monkeypatch.setenv("SCCM_DINOV2", str(source))
        with pytest.raises(ModelError, match=said):
            write_export("medium", tmp_path / "m.onnx")
