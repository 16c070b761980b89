"""Starting without torch, without telemetry and without an export; and what the Makefile installs."""

import json
import os
import shutil
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from filelock import FileLock
from onnx import helper

from sccm import bakes, samples
from sccm.base.errors import ModelError, UnavailableError, require
from sccm.base.files import sha256
from sccm.export import parity, ready
from sccm.export.arctangent import without_atan
from sccm.model import checkpoint
from sccm.model.graphs import EagerBackend
from sccm.model.shipped import READY, SHIPPED

ROOT = Path(__file__).parent.parent
WITHOUT_TORCH = """
import sys
from sccm.base.errors import TORCH_MODULES
class Absent:
    def find_spec(name, *_):
        if name in TORCH_MODULES:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
sys.meta_path.insert(0, Absent)
from sccm.cli import main
main()
"""


def lite(home, *arguments):
    """As on a new machine: an empty home, no settings, and nothing that the whole project adds."""
    environment = {"HOME": str(home), "PATH": os.environ["PATH"]}
    return subprocess.run(
        [sys.executable, "-c", WITHOUT_TORCH, *map(str, arguments)],
        env=environment,
        capture_output=True,
        text=True,
        check=False,
        cwd=home,
    )


def test_the_ready_graphs_are_not_stale(export, matcher):
    """If this fails, run `make ready`."""
    assert ready.is_ready(SHIPPED) and export.checkpoint_sha256 == sha256(SHIPPED)
    reference = EagerBackend(checkpoint.load(SHIPPED))
    assert reference.spec == export.spec
    parity.compare(parity.record(reference), matcher.pipeline.backend, "fp32", "The ready graphs")


def test_the_ready_graphs_hold_no_weights_and_notice_wrong_ones(tmp_path):
    with zipfile.ZipFile(READY) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    graph = onnx.load_from_string(files["encode"]).graph
    stored = {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in graph.initializer}
    weights = [stored[name] for node in graph.node if node.op_type == "Conv" for name in node.input[1:]]
    assert (
        len(weights) > 80 and not any(values.any() for values in weights) and READY.stat().st_size < 3 * 10**6
    )
    index = json.loads(files[ready.INDEX])
    index["holes"]["match"][0]["trained"]["at"] += 4
    with zipfile.ZipFile(tmp_path / "ready.zip", "w") as archive:
        for name, content in (files | {ready.INDEX: json.dumps(index)}).items():
            archive.writestr(name, content)
    with pytest.raises(ModelError, match="does not fit"):
        ready.fill(tmp_path / "out/m.onnx", tmp_path / "ready.zip")


def test_a_first_match_needs_no_torch_and_leaves_only_our_cache(tmp_path):
    done = lite(tmp_path, "match", samples.A, samples.B, "--backend", "cpu", "--quality", "fast")
    assert done.stdout.startswith("ok:"), done.stderr
    assert [path.relative_to(tmp_path).as_posix() for path in tmp_path.glob("*/*")] == [".cache/sccm"]


@pytest.mark.parametrize("arguments", [["train"], ["export", "onnx", "-o", "m.onnx", "--precision", "fp16"]])
def test_what_needs_torch_says_how_to_get_it(tmp_path, arguments):
    done = lite(tmp_path, *arguments)
    assert done.returncode == 1 and "pip install ." in done.stderr and "Traceback" not in done.stderr


def test_atan_as_arithmetic_is_atan_and_no_graph_has_the_operator(export):
    x = np.r_[np.tan(np.linspace(-1.5707, 1.5707, 999)), 0, 1, -1, 1e30, np.inf, -np.inf].astype("f4")
    ends = [[helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, x.shape)] for name in "xy"]
    graph = helper.make_graph([helper.make_node("Atan", ["x"], ["y"])], "atan", *ends)
    model = without_atan(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 18)], ir_version=9))
    found = onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"x": x})[0]
    assert np.abs(found - np.arctan(x.astype(float))).max() < 3e-7
    assert not any(
        node.op_type == "Atan" for each in (model, onnx.load(export.path)) for node in each.graph.node
    )


def test_old_bakes_are_pruned_but_not_one_in_the_making_or_a_stranger(tmp_path):
    days = {f"{number:020x}": number for number in (*range(10), 40)} | {"mine": 99}
    for name in days:
        (tmp_path / name).mkdir()
    with FileLock(tmp_path / f"{9:020x}/lock"):
        for name, age in days.items():
            os.utime(tmp_path / name, (0, time.time() - age * bakes.DAY))
        bakes.prune(tmp_path)
    assert sorted(days[path.name] for path in tmp_path.iterdir()) == [*range(8), 9, 99]


@pytest.mark.parametrize(("extra", "advice"), [("ray", "./lite[ray]"), ("paper", ".[paper]")])
def test_a_missing_extra_is_advised_without_torch_where_it_needs_none(extra, advice):
    with pytest.raises(UnavailableError) as refusal:
        require("no_such_module", extra)
    assert str(refusal.value).endswith(f'pip install "{advice}"')


@pytest.fixture
def make(tmp_path):
    """The Makefile with a pip and an sccm that only note their arguments."""
    for name in (
        "Makefile",
        "pyproject.toml",
        "lite/setup.py",
        "requirements/gpu.txt",
        "requirements/rtx.txt",
    ):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy2(ROOT / name, tmp_path / name)
    (tmp_path / ".venv/bin").mkdir(parents=True)
    for tool in ("pip", "sccm"):
        script = tmp_path / ".venv/bin" / tool
        script.write_text(
            f'#!/bin/sh\necho {tool} "$@" >> log\ncase "$*" in *"${{FAILS:-?never}}"*) exit 1;; esac\n'
        )
        script.chmod(0o755)

    def run(*arguments):
        (tmp_path / "log").write_text("")
        done = subprocess.run(
            ["make", *arguments],
            cwd=tmp_path,
            env={"PATH": os.environ["PATH"]},
            capture_output=True,
            check=False,
        )
        return done.returncode, (tmp_path / "log").read_text()

    return run


def test_serving_installs_torch_only_for_a_checkpoint_and_training_installs_the_paper_s_extra(make):
    assert "-e ./lite" in make("serve")[1] and "pip" not in make("serve", "MODEL=my files/m.onnx")[1]
    assert "pip install" in (log := make("serve", "MODEL=m.safetensors")[1]) and "lite" not in log
    assert "[train,paper]" in make("train", "ARGS=-c paper")[1]


def test_exporting_an_engine_installs_the_gpu_s_packages_where_there_is_one(make):
    assert "gpu.txt" not in (log := make("export-trt", "HAS_GPU=")[1])
    assert log.index("--only-binary :all: -r requirements/rtx.txt") < log.index("export trt --edition rtx")
    log = make("export-trt", "HAS_GPU=yes")[1]
    assert log.index("gpu.txt") < log.index("sccm export trt") and "pip" not in make("serve")[1]


def test_a_failed_gpu_install_leaves_onnx_runtime_and_the_next_target_checks_it(make):
    code, log = make("install-gpu", "FAILS=gpu.txt")
    assert code and log.splitlines()[-1].endswith("requirements/cpu.txt")
    assert "-e ./lite" in (log := make("serve")[1]) and "gpu.txt" not in log
