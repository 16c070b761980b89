import pytest
import torch
from helpers import sccm

from sccm.base.errors import InputError, ModelError
from sccm.base.files import sha256
from sccm.model import checkpoint
from sccm.model.checkpoint import Checkpoint
from sccm.model.config import CompactConfig, PaperConfig
from sccm.model.shipped import SHIPPED
from sccm.trainer.averaging import average


def flat(path, value, config=None, size=2):
    weights = {name: torch.full((size,), float(value)) for name in ("coarse.w", "aligner.w")}
    weights["batches_seen"] = torch.tensor(value)
    Checkpoint(config or CompactConfig(), weights, training={"momentum": torch.ones(1)}).write(path)
    return str(path)


def test_each_part_is_the_mean_of_its_own_sources(tmp_path):
    one, five, nine = (flat(tmp_path / name, int(name)) for name in "159")
    mean = average([one, one, one, five])
    assert mean.weights["coarse.w"].tolist() == mean.weights["aligner.w"].tolist() == [2, 2]
    assert mean.weights["batches_seen"].dtype == torch.int64 and not mean.training
    joined = average([one], [five, nine]).weights
    assert (joined["coarse.w"].tolist(), joined["aligner.w"].tolist()) == ([1, 1], [7, 7])


def test_what_cannot_be_averaged_is_named(tmp_path):
    one = flat(tmp_path / "one", 1)
    for other in (flat(tmp_path / "wider", 1, size=3), flat(tmp_path / "lower", 1, CompactConfig(rows=64))):
        with pytest.raises(InputError, match=r"(wider|lower) is not the same model"):
            average([one], [other])
    paper = flat(tmp_path / "paper", 1, PaperConfig())
    with pytest.raises(InputError, match="Only the compact preset"):
        average([paper], [paper])
    with pytest.raises(ModelError, match="no checkpoint at missing"):
        average([one, "missing"])


def test_the_command_writes_a_checkpoint_that_loads(tmp_path):
    out = tmp_path / "mean.safetensors"
    assert sccm("average", "shipped", SHIPPED, "--aligner", "shipped", "-o", out).returncode == 0
    found, shipped = checkpoint.load(out).trained_state(), Checkpoint.read(SHIPPED).weights
    assert all(torch.equal(found[name], value) for name, value in shipped.items())
    assert Checkpoint.read(out).notes["mean_of_sha256"] == [sha256(SHIPPED)] * 2
