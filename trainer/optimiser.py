"""The optimisers and their schedule."""

import torch
from torch import Tensor, nn

from sccm.trainer.config import OptimiserConfig
from sccm.trainer.muon import muon

MIN_MUON_SIDE = 16
FP16_LOSS_SCALE = 2.0**16  # halved at each overflow and never raised, as in the released recipe


def _as_matrix(values: Tensor) -> Tensor:
    """A convolution's channels-last weights as (outputs, everything else), sharing their memory."""
    return values.permute(0, 2, 3, 1).reshape(len(values), -1) if values.ndim == 4 else values


class Optimiser:
    """Muon for hidden matrices and AdamW for the rest, or AdamW throughout."""

    def __init__(self, parameters: dict[str, nn.Parameter], config: OptimiserConfig, fp16: bool) -> None:
        self._config, self._parameters = config, list(parameters.values())
        self.loss_scale = torch.tensor(FP16_LOSS_SCALE if fp16 else 1.0).to(self._parameters[0].device)
        self._matrices: list[tuple[nn.Parameter, Tensor]] = []
        groups: dict[tuple[float, float], list[nn.Parameter]] = {}
        for name, parameter in parameters.items():
            is_hidden = parameter.ndim >= 2 and "head" not in name and ".tpb." not in name
            if config.kind == "muon" and is_hidden and min(_as_matrix(parameter).shape) >= MIN_MUON_SIDE:
                if parameter.ndim == 4:
                    parameter.data = parameter.data.contiguous(memory_format=torch.channels_last)
                self._matrices.append((parameter, _as_matrix(parameter.detach())))
                continue
            rate = (config.fine_encoder_rate if name.startswith("vgg.") else None) or config.rate
            decay = config.weight_decay if config.kind == "adamw" else 0.0
            groups.setdefault((rate, decay), []).append(parameter)
        adamw = [
            {"params": group, "lr": rate, "weight_decay": decay} for (rate, decay), group in groups.items()
        ]
        betas = (0.9, 0.999 if config.kind == "adamw" else 0.98)
        self._parts: list[torch.optim.Optimizer] = [torch.optim.AdamW(adamw, betas=betas)]
        if self._matrices:
            views = [view for _, view in self._matrices]
            self._parts.append(muon(views, config.rate, config.weight_decay))
        self._rates = [(group, group["lr"]) for part in self._parts for group in part.param_groups]

    def schedule(self, step: int, progress: float) -> float:
        """Set the rates for a step at `progress` of the budget; returns their share of the full rate."""
        config = self._config
        share = min(1.0, (step + 1) / (config.warmup_steps + 1))
        if progress >= config.decay_from:
            share *= 0.1 if config.decay == "tenth" else (1 - progress) / max(1 - config.decay_from, 1e-9)
        for group, rate in self._rates:
            group["lr"] = rate * share
        return share

    def step(self) -> Tensor:
        """Clip, update and clear. Returns the gradient's norm. If that is not finite, the gradient counts as zero."""
        gradients = [parameter.grad for parameter in self._parameters if parameter.grad is not None]
        norm = nn.utils.get_total_norm(gradients) / self.loss_scale
        share = (self._config.clip / (norm + 1e-6)).clamp_max(1).nan_to_num(0)
        torch._foreach_mul_(gradients, share / self.loss_scale)
        for gradient in gradients:
            gradient.nan_to_num_(0)
        for parameter, view in self._matrices:
            view.grad = None if parameter.grad is None else _as_matrix(parameter.grad)
        for part in self._parts:
            part.step()
        self.loss_scale = torch.where(norm.isfinite(), self.loss_scale, (self.loss_scale / 2).clamp_min(1))
        for parameter in self._parameters:
            parameter.grad = None
        return norm

    def state(self) -> dict[str, Tensor]:
        moments = {
            f"{number}/{index}/{name}": value
            for number, part in enumerate(self._parts)
            for index, entry in part.state_dict()["state"].items()
            for name, value in entry.items()
        }
        return moments | {"scale": self.loss_scale}

    def restore(self, state: dict[str, Tensor]) -> None:
        """Call before the first `schedule`."""
        self.loss_scale = self.loss_scale.clamp_max(float(state["scale"]))
        for number, part in enumerate(self._parts):
            entries: dict[int, dict[str, Tensor]] = {}
            for key, value in state.items():
                if key.startswith(f"{number}/"):
                    _, index, name = key.split("/")
                    entries.setdefault(int(index), {})[name] = value
            part.load_state_dict({**part.state_dict(), "state": entries})
        self._rates = [(group, group["lr"]) for part in self._parts for group in part.param_groups]
