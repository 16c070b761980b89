import pytest
import torch

from sccm.trainer.muon import Fp32Muon, muon


@pytest.mark.parametrize("shape", [(24, 64), (64, 24), (32, 32)])
def test_fp32_muon_follows_pytorchs_and_keeps_the_same_state(shape):
    torch.manual_seed(0)
    start = torch.randn(shape)
    weights = [start.clone(), start.clone()]
    theirs, ours = (
        kind([matrix], 0.02, 0.5, adjust_lr_fn="match_rms_adamw")
        for kind, matrix in zip((torch.optim.Muon, Fp32Muon), weights, strict=True)
    )
    for _ in range(4):
        weights[0].grad = weights[1].grad = torch.randn(shape)
        theirs.step()
        ours.step()
    assert (weights[0] - weights[1]).norm() < 0.03 * (weights[0] - start).norm()
    torch.testing.assert_close(ours.state_dict()["state"], theirs.state_dict()["state"])


@pytest.mark.parametrize("has_bf16", [False, True])
def test_bf16_is_never_emulated(monkeypatch, has_bf16):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: has_bf16)
    assert isinstance(muon([torch.zeros(16, 16)], 0.1, 0), Fp32Muon) != has_bf16
