"""What a GPU needs of the trainer, checked without one."""

import contextlib

import pytest
import torch
from helpers import TINY
from test_paper import SHRUNKEN
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from sccm.trainer import defaults, loop
from sccm.trainer.config import OptimiserConfig, load_config
from sccm.trainer.optimiser import Optimiser
from sccm.trainer.processes import Team

META, GB = torch.device("meta"), 2**30
EVERYTHING = (
    "augment={striped: 1, operator: 1, guided: 1, zoomed: 1, planar: 1, extra_windows: 1, unrelated: 0.5}"
)


class Transfers(TorchDispatchMode):
    """Notes blocking copies. The meta device holds no values, so any reading of one raises by itself."""

    def __init__(self, waits):
        super().__init__()
        self.waits = waits

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        tensors = [each for each in tree_leaves((args, kwargs, result)) if torch.is_tensor(each)]
        is_copy = "copy" in operator.__name__
        crosses = any(t.is_meta for t in tensors) and any(t.is_cpu and (t.ndim or is_copy) for t in tensors)
        is_queued = is_copy and ((kwargs or {}).get("non_blocking") or args[-1] is True)
        if (crosses and not is_queued) or operator.__name__.startswith("_linalg_check_errors"):
            self.waits.append(operator)
        return result


class Literals(TorchFunctionMode):
    """Notes tensors made on the device from the host's numbers, which is a blocking copy too."""

    def __init__(self, waits):
        super().__init__()
        self.waits = waits

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        is_literal = function in (torch.tensor, torch.as_tensor, torch.Tensor.new_tensor)
        if is_literal and result.is_meta and not torch.is_tensor(args[-1]):
            self.waits.append(function)
        return result


def waits_in(work):
    with Transfers(waits := []), Literals(waits):
        work()
    return waits


def test_each_kind_of_wait_is_noticed():
    values = torch.zeros(3, device=META)
    for work in (
        lambda: torch.ones(3).to(META),
        lambda: values.new_tensor([1]),
        lambda: values[torch.arange(2)],
    ):
        assert waits_in(work)
    for work in (values[0].item, values.tolist, values.cpu, values.nonzero, lambda: bool(values[0])):
        with pytest.raises((RuntimeError, NotImplementedError)):
            waits_in(work)
    assert not waits_in(lambda: torch.ones(3).to(META, non_blocking=True) + values)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("compact", [*TINY, EVERYTHING, "batch=6"]),
        ("layout", [*TINY, "init=null", "model.layout={rows: 64, width: 8}", "batch=6"]),
        ("paper", [SHRUNKEN, "precision=fp32", "data={overlap: [0, 1], workers: 0}", "batch=1"]),
    ],
)
def test_a_step_never_waits_for_the_device(small_dataset, tmp_path, name, settings):
    """From decoding the views to updating the weights."""
    config = load_config(name, [*settings, "steps=9", f"data.folder={small_dataset}", f"out={tmp_path}"])
    run = loop.Run(config, Team(0, 1, torch.device("cpu")))
    run.board.close()
    run.team = Team(0, 1, META)
    run.objective.to(META)
    run.optimiser = Optimiser(run.network.trained_parameters(), config.optimiser, fp16=True)
    with contextlib.closing(run.open_store()) as store:
        assert waits_in(lambda: run.step(run.batches(store))) == []
    assert run.position.step == 1


def test_an_overflow_halves_the_loss_scale_and_spoils_no_weight():
    weights = torch.nn.Parameter(torch.ones(2))
    optimiser = Optimiser({"bias": weights}, OptimiserConfig(), fp16=True)
    weights.grad = torch.tensor([torch.inf, 5.0])
    assert optimiser.step().isinf() and optimiser.loss_scale == 2**15 and weights.tolist() == [1, 1]
    weights.grad = torch.tensor([3.0, 4.0]) * 2**15
    assert optimiser.step() == 5 and optimiser.loss_scale == 2**15 and (weights < 1).all()


def test_a_gpu_s_defaults_follow_its_memory_and_yield_to_the_config(monkeypatch):
    monkeypatch.setattr(defaults, "_can_compile", lambda: True)
    large, small = (defaults.for_gpu(load_config(), size * GB, 16, 1) for size in (78, 8))
    assert (large.batch, small.batch, large.compile, large.data.workers) == (64, 8, True, 8)
    assert large.data.render_more and 20 < large.data.cache_gb < 39 and small.data.cache_gb < 3
    assert defaults.for_gpu(load_config(), 78 * GB, 8, 4).batch == 256
    told = defaults.for_gpu(load_config("compact", ["batch=4", "compile=false", "steps=9"]), 78 * GB, 16, 1)
    assert (told.batch, told.compile, told.data.render_more) == (4, False, 0)
    paper = defaults.for_gpu(load_config("paper"), 23 * GB, 16, 1)
    assert (paper.batch, paper.compile) == (8, False) and paper.data.cache_gb < 2


def test_the_cache_on_a_cpu_keeps_within_a_container_s_limit(tmp_path):
    (tmp_path / "memory.max").write_text(f"{GB}\n")
    assert defaults.host_memory(tmp_path) == GB and defaults.for_cpu(load_config(), GB, 1).data.cache_gb == 0
    (tmp_path / "memory.max").write_text("max\n")
    assert defaults.host_memory(tmp_path) > GB
