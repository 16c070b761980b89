"""Truth and inputs that tests share. The geometry here is written apart from the product's."""

import contextlib
import io
import socket
import subprocess
import sys
import threading
import time

import numpy as np
import uvicorn
from PIL import Image

from sccm import samples
from sccm.geometry import rigid
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import look, unit

GPANO = "http://ns.google.com/photos/1.0/panorama/"
TINY = [
    "model.rows=64",
    "model.coarse={width: 32, heads: 2, rounds: 1, gate_width: 16}",
    "model.refiner_width=16",
    "model.refiner_steps=1",
    "model.aligner_width=16",
    "data.render_scenes=0",
    "data.overlap=[0.05, 1]",
    "minutes=null",
    "batch=2",
    "validation_pairs=1",
    "precision=fp32",
    "device=cpu",
]


def rays_of(rows):
    latitude, longitude = np.meshgrid(
        (np.arange(rows) + 0.5) / rows * np.pi - np.pi / 2,
        (np.arange(2 * rows) + 0.5) / rows * np.pi - np.pi,
        indexing="ij",
    )
    ring = np.cos(latitude)
    return np.stack([ring * np.sin(longitude), np.sin(latitude), ring * np.cos(longitude)], -1)


def box_room(pose, rows, half=(4.0, 1.5, 3.0)):
    """The exact radial depth, and the world points, of an empty box around the origin."""
    rays, centre = rays_of(rows) @ pose.rotation, -pose.rotation.T @ pose.translation
    depth = ((np.sign(rays) * half - centre) / rays).min(-1)
    return depth.astype(np.float32), centre + rays * depth[..., None]


def room_pair(rng, rows):
    """The true warp between two cameras in an empty room, and their motion."""
    a, b = (
        rigid.Pose.at(
            np.array([side, 0, 0]) + rng.uniform(-0.5, 0.5, 3),
            rigid.about(rng.normal(size=3), rng.uniform(0, 180)),
        )
        for side in (-0.8, 0.8)
    )
    truth, motion = unit(box_room(a, rows)[1] @ b.rotation.T + b.translation), b.relative_to(a)
    return truth.astype(np.float32), Motion(motion.rotation, unit(motion.translation))


def sample(side="a", size=(1024, 512)):
    with Image.open(samples.A if side == "a" else samples.B) as picture:
        return picture.resize(size, Image.Resampling.LANCZOS)


def photograph(panorama, turn, degrees):
    """640x480, with `degrees` across, from a camera that is turned so."""
    y, x = np.indices((480, 640)) + 0.5
    rays = np.stack([x - 320, y - 240, np.full_like(x, 320 / np.tan(np.radians(degrees / 2)))], -1)
    return look(panorama, rays @ turn)


def encoded(picture, kind="JPEG", **options):
    file = io.BytesIO()
    picture = Image.fromarray(picture) if isinstance(picture, np.ndarray) else picture
    picture.save(file, kind, **{"quality": 95} | options)
    return file.getvalue()


def xmp(as_elements=False, prefix="GPano", **tags):
    attributes = "" if as_elements else " ".join(f'{prefix}:{k}="{v}"' for k, v in tags.items())
    body = "".join(f"<{prefix}:{k}>{v}</{prefix}:{k}>" for k, v in tags.items()) if as_elements else ""
    description = f'<rdf:Description xmlns:{prefix}="{GPANO}" {attributes}>{body}</rdf:Description>'
    return f'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF>{description}</rdf:RDF></x:xmpmeta>'.encode()


def crop_tags(left, top, width, height, full=(1024, 512)):
    return {
        "FullPanoWidthPixels": full[0],
        "FullPanoHeightPixels": full[1],
        "CroppedAreaLeftPixels": left,
        "CroppedAreaTopPixels": top,
        "CroppedAreaImageWidthPixels": width,
        "CroppedAreaImageHeightPixels": height,
    }


def command(*arguments):
    return [sys.executable, "-m", "sccm.cli", *map(str, arguments)]


def sccm(*arguments, **options):
    return subprocess.run(
        command(*arguments), capture_output=True, text=True, timeout=280, check=False, **options
    )


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


@contextlib.contextmanager
def running(app):
    """Serve an app from this process on a free loopback port."""
    listener = socket.create_server(("127.0.0.1", 0))
    server = uvicorn.Server(uvicorn.Config(app, log_level="critical"))
    thread = threading.Thread(target=server.run, args=([listener],))
    thread.start()
    try:
        wait_until(lambda: server.started)
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
    finally:
        server.should_exit = True
        thread.join()
