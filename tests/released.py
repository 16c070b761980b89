"""The released model, read apart from the product: its tensors' names and shapes, and its coarse stage in NumPy."""

import numpy as np
import torch
from scipy.special import erf, expit, softmax


def shapes(width=512, dino=1024, thin=1, anchors=64, decoder_blocks=5, refiner_blocks=9, rounds=4):
    found = {}

    def layer(name, *shape, bias=True):
        found[f"{name}.weight"] = shape
        if bias:
            found[f"{name}.bias"] = shape[:1]

    def batch_norm(name, size):
        layer(name, size)
        found.update(
            {
                f"{name}.running_mean": (size,),
                f"{name}.running_var": (size,),
                f"{name}.num_batches_tracked": (),
            }
        )

    inputs = 3
    for channels, indices in ((64, (0, 3)), (128, (7, 10)), (256, (14, 17, 20, 23)), (512, (27, 30, 33, 36))):
        for index in indices:
            layer(f"encoder.cnn.layers.{index}", channels // thin, inputs, 3, 3)
            batch_norm(f"encoder.cnn.layers.{index + 1}", inputs := channels // thin)
    for scale, source, features, embedding, window in (
        (16, dino, width, 128, 225),
        (8, 512 // thin, 512 // thin, 64, 49),
        (4, 256 // thin, 256 // thin, 32, 25),
        (2, 128 // thin, max(9, 64 // thin), 16, 0),
        (1, 64 // thin, 9, 6, 0),
    ):
        layer(f"decoder.proj.{scale}.0", features, source, 1, 1)
        batch_norm(f"decoder.proj.{scale}.1", features)
        refiner, wide = f"decoder.conv_refiner.{scale}", 2 * features + embedding + window
        layer(f"{refiner}.disp_emb", embedding, 2, 1, 1)
        layer(f"{refiner}.out_conv", 3, wide, 1, 1)
        for block in ("block1", *(f"hidden_blocks.{index}" for index in range(refiner_blocks - 1))):
            layer(f"{refiner}.{block}.0", wide, 1, 5, 5)
            batch_norm(f"{refiner}.{block}.1", wide)
            layer(f"{refiner}.{block}.3", wide, wide, 1, 1)

    def transformer(name, size, qkv, proj, first, second):
        layer(f"{name}.norm1", size)
        layer(f"{name}.norm2", size)
        layer(f"{name}.{qkv}", 3 * size, size, bias=qkv == "qkv")
        layer(f"{name}.{proj}", size, size)
        layer(f"{name}.{first}", 4 * size, size)
        layer(f"{name}.{second}", size, 4 * size)

    for index in range(decoder_blocks):
        transformer(
            f"decoder.embedding_decoder.blocks.{index}",
            2 * width,
            "attn.qkv",
            "attn.proj",
            "mlp.fc1",
            "mlp.fc2",
        )
    layer("decoder.embedding_decoder.to_out", anchors**2 + 1, 2 * width)
    stage = "decoder.gps.16"
    for name, shape in {
        "input_proj": (width, width),
        "output_proj": (width, width),
        "norm": (width,),
        "pos_conv": (width, 2, 1, 1),
    }.items():
        layer(f"{stage}.{name}", *shape)
    for kind in ("cross", "self"):
        for index in range(rounds):
            transformer(f"{stage}.{kind}_blocks.{index}", width, "qkv", "proj", "ffn.0", "ffn.2")
    for side in "AB":
        layer(f"{stage}.covis_head_{side}.fc1", 128, width)
        layer(f"{stage}.covis_head_{side}.fc2", 1, 128)
        found[f"{stage}.covis_head_{side}.alpha_raw"] = ()
    layer(f"{stage}.tangent_pe.pe_proj.0", 32, 32)
    layer(f"{stage}.tangent_pe.pe_proj.2", 1, 32)
    found[f"{stage}.tangent_pe.conformal_alpha"] = ()
    return found


def random_state(**size):
    torch.manual_seed(0)
    return {
        name: torch.tensor(7)
        if "tracked" in name
        else torch.rand(shape) + 0.5
        if "var" in name
        else 0.25 * torch.randn(shape)
        for name, shape in shapes(**size).items()
    }


def coarse_stage(state, a, b, rows, heads, rounds):
    """The match embedding of A's (N, C) tokens, in the authors' frame: y up, tangent axes north and west."""
    weights = {name.removeprefix("decoder.gps.16."): value.double().numpy() for name, value in state.items()}

    def linear(name, x):
        return x @ weights[f"{name}.weight"].reshape(-1, x.shape[-1]).T + weights[f"{name}.bias"]

    def gelu(x):
        return x * (1 + erf(x / np.sqrt(2))) / 2

    def norm(name, x):
        scaled = (x - x.mean(-1, keepdims=True)) / np.sqrt(x.var(-1, keepdims=True) + 1e-5)
        return scaled * weights[f"{name}.weight"] + weights[f"{name}.bias"]

    v, u = (
        grid.ravel()
        for grid in np.meshgrid(*((2 * np.arange(n) + 1) / n - 1 for n in (rows, 2 * rows)), indexing="ij")
    )
    lon, lat = np.pi * u, -np.pi * v / 2
    ray = np.stack([np.cos(lat) * np.sin(lon), np.sin(lat), np.cos(lat) * np.cos(lon)], -1)
    north = np.stack([-np.sin(lat) * np.sin(lon), np.cos(lat), -np.sin(lat) * np.cos(lon)], -1)
    cosine = ray @ ray.T
    across = ray[None] - cosine[..., None] * ray[:, None]
    across /= np.maximum(np.linalg.norm(across, axis=-1, keepdims=True), 1e-7)
    geodesic = np.arccos(cosine.clip(-1 + 1e-6, 1 - 1e-6))[..., None] * across
    geodesic *= (np.maximum(np.cos(lat), 1e-3) ** weights["tangent_pe.conformal_alpha"])[:, None, None]
    phases = [
        (geodesic * axis[:, None]).sum(-1)[..., None] * 2.0 ** np.arange(8)
        for axis in (north, np.cross(ray, north))
    ]
    fourier = np.concatenate([wave(phase) for phase in phases for wave in (np.sin, np.cos)], -1)
    bias = linear("tangent_pe.pe_proj.2", gelu(linear("tangent_pe.pe_proj.0", fourier)))[..., 0]

    size = a.shape[-1] // heads
    j = np.arange(size // 4)
    angles = [lat[:, None] * 10000.0 ** (-j / len(j)), lon[:, None] * (j + 1)]

    def rope(x, copies):
        halves = []
        for half, angle in zip(np.split(x, 2, -1), angles, strict=True):
            first, second = np.split(half, 2, -1)
            turned = (first + 1j * second) * np.exp(1j * np.tile(angle, (copies, 1)))
            halves += [turned.real, turned.imag]
        return np.concatenate(halves, -1)

    def block(name, x):
        copies = len(x) // len(ray)
        q, k, values = (
            linear(f"{name}.qkv", norm(f"{name}.norm1", x))
            .reshape(len(x), 3, heads, size)
            .transpose(1, 2, 0, 3)
        )
        logits = rope(q, copies) @ rope(k, copies).transpose(0, 2, 1) / np.sqrt(size) + np.tile(
            bias, (copies, copies)
        )
        x = x + linear(f"{name}.proj", (softmax(logits, -1) @ values).transpose(1, 0, 2).reshape(x.shape))
        return x + linear(f"{name}.ffn.2", gelu(linear(f"{name}.ffn.0", norm(f"{name}.norm2", x))))

    a, b = linear("input_proj", a), linear("input_proj", b)
    for index in range(rounds):
        a, b = (
            block(f"self_blocks.{index}", x)
            for x in np.split(block(f"cross_blocks.{index}", np.concatenate([a, b])), 2)
        )
    a, b = norm("norm", a), norm("norm", b)

    def log_gate(name, x):
        area = np.log1p(np.exp(weights[f"{name}.alpha_raw"])) * np.log(np.maximum(np.cos(lat), 1e-3))
        return np.log(
            np.maximum(expit(linear(f"{name}.fc2", gelu(linear(f"{name}.fc1", x)))[:, 0] + area), 1e-6)
        )

    similarity = a @ b.T / np.outer(np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=1)) / 0.1
    gated = similarity + log_gate("covis_head_A", a)[:, None] + log_gate("covis_head_B", b)
    p = softmax(gated, 1) * softmax(gated, 0)
    return (
        p
        / np.maximum(p.sum(1, keepdims=True), 1e-8)
        @ np.cos(8 * np.pi * linear("pos_conv", np.stack([u, v], -1)))
    )
