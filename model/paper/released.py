"""Converting the authors' released checkpoint."""

import re
from pathlib import Path

import torch
from torch import Tensor

from sccm.base.errors import InputError, ModelError
from sccm.base.files import sha256
from sccm.model.checkpoint import Checkpoint
from sccm.model.config import PaperConfig, displacement_gain
from sccm.model.paper.network import PaperNetwork
from sccm.model.spa import FOURIER_FREQUENCIES

_STAGE = r"decoder\.gps\.16\."
_NEVER_CALLED = _STAGE + r"output_proj\.(weight|bias)$"
_RENAMES = (  # applied in order
    (r"^encoder\.cnn\.", "vgg."),
    (r"^decoder\.proj\.", "projections."),
    (r"^decoder\.conv_refiner\.", "refiners."),
    (r"\.block1\.", ".blocks.0."),
    (r"^decoder\.embedding_decoder\.", "decoder."),
    (r"\.attn\.", "."),
    (r"\.mlp\.fc1\.", ".ffn.0."),
    (r"\.mlp\.fc2\.", ".ffn.2."),
    (rf"^{_STAGE}input_proj\.", "input_proj."),
    (rf"^{_STAGE}pos_conv\.", "decoder.position."),
    (rf"^{_STAGE}", "coarse."),
    (r"\.covis_head_A\.", ".gate_a."),
    (r"\.covis_head_B\.", ".gate_b."),
    (r"\.alpha_raw$", ".lac.alpha_raw"),
    (r"\.tangent_pe\.pe_proj\.0\.", ".tpb.hidden."),
    (r"\.tangent_pe\.pe_proj\.2\.", ".tpb.output."),
    (r"\.tangent_pe\.conformal_alpha$", ".tpb.alpha"),
)


def _our_name(name: str) -> str:
    name = re.sub(r"\.hidden_blocks\.(\d+)\.", lambda found: f".blocks.{int(found[1]) + 1}.", name)
    for pattern, replacement in _RENAMES:
        name = re.sub(pattern, replacement, name)
    return name


def _in_our_frame(name: str, tensor: Tensor, heads: int) -> Tensor:
    """The authors have y up, and (north, west) tangent axes where we have (south, east)."""
    tensor = tensor.clone(memory_format=torch.contiguous_format)
    if name.startswith("coarse.") and ".qkv." in name:
        # Negating one channel of each latitude pair, in queries and keys, reverses RoPE's turn.
        tensor.unflatten(0, (3, heads, 4, -1))[:2, :, 1] *= -1
    elif name == "coarse.tpb.hidden.weight":
        tensor.unflatten(1, (2, 2, FOURIER_FREQUENCIES))[:, :, 0] *= -1  # sines are odd, cosines even
    return tensor


def convert(released: dict[str, Tensor], config: PaperConfig) -> Checkpoint:
    """Every tensor is used, known to be dead, or named in the error."""
    with torch.device("meta"):
        wanted = PaperNetwork(config, frozen=torch.nn.Identity()).trained_state()
    weights, faults = {}, []
    for theirs, tensor in released.items():
        name = _our_name(theirs)
        if re.match(_NEVER_CALLED, theirs):
            continue
        if name not in wanted or not isinstance(tensor, Tensor):
            faults.append(f"unknown {theirs}")
        elif tensor.squeeze().shape != wanted[name].squeeze().shape:
            faults.append(f"{theirs} is {tuple(tensor.shape)}, not {tuple(wanted[name].shape)}")
        else:
            fitted = tensor.reshape(wanted[name].shape).to(wanted[name].dtype)
            weights[name] = _in_our_frame(name, fitted, config.coarse.heads)
    offered = {_our_name(theirs) for theirs in released}
    faults += [f"nothing for {name}" for name in wanted if name not in offered]
    if faults:
        shown = "; ".join(faults[:40]) + (f"; and {len(faults) - 40} more" if len(faults) > 40 else "")
        raise ModelError(f"This is not the released SCCM model ({len(faults)} tensors do not fit): {shown}.")
    gain = displacement_gain(config.rows)
    return Checkpoint(config.model_copy(update={"inference_displacement_gain": gain}), weights)


def import_checkpoint(source: Path, out: Path, config: PaperConfig) -> str:
    """Write the converted checkpoint, and return an account of it."""
    if out.suffix != ".safetensors":
        raise InputError(f"The output must end in .safetensors, unlike {out}.")
    if not source.is_file():
        raise ModelError(f"There is no file at {source}.")
    try:
        stored = torch.load(source, map_location="cpu", weights_only=True)
        released = {
            name.removeprefix("module."): value for name, value in stored.get("model", stored).items()
        }
    except Exception as error:  # a damaged pickle can raise anything
        raise ModelError(
            f"{source} is not a PyTorch file of plain tensors ({type(error).__name__}). "
            "It is never unpickled in full, since that can run code. Download it again."
        ) from error
    converted = convert(released, config)
    converted.notes["imported_from_sha256"] = sha256(source)
    converted.write(out)
    weights = converted.weights
    areas = [
        float(torch.nn.functional.softplus(weights[f"coarse.gate_{side}.lac.alpha_raw"])) for side in "ab"
    ]
    return (
        f"Wrote {out}: {len(weights)} tensors converted, {len(released) - len(weights)} of a layer that is never called "
        f"left out.\nTPB exponent {float(weights['coarse.tpb.alpha']):.2f}, LAC strengths {areas[0]:.3f} and "
        f"{areas[1]:.3f}. For its Matterport3D model the paper gives -0.13, 0.978 and 1.028."
    )
