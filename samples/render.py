"""Make the samples again: python -m sccm.samples.render. It uses no third party's assets."""

import numpy as np
from PIL import Image

from sccm import samples
from sccm.base.files import atomic, write_json
from sccm.geometry import rigid
from sccm.geometry.sphere import resize, unit
from sccm.trainer.render.cameras import UPRIGHT
from sccm.trainer.render.dataset import Recipe, stage, stage_with_plan


def render_shoot(index: int = 7) -> None:
    """A small home, with its true poses and floor plan."""
    tracer, poses, plan = stage_with_plan(Recipe(kind="home"), "test", index)
    assert plan is not None
    folder, rooms, views = samples.A.parent / "shoot", [plan.rooms[room or 0] for room in plan.view_rooms], {}
    for number, (pose, room) in enumerate(zip(poses, rooms, strict=True), 1):
        with atomic(path := folder / f"{number}-{room.kind}.jpg") as scratch:
            Image.fromarray(resize(tracer.photograph(pose, 1024)[0], 768)).save(scratch, quality=82)
        views[path.name] = {
            "rotation": pose.rotation.round(5).tolist(),
            "translation": pose.translation.round(4).tolist(),
        }
    height = round(float(poses[0].centre[2] - rooms[0].floor), 2)
    write_json(
        folder.with_suffix(".json"), {"camera_height": height, "views": views, "floor_plan": plan.stored()}
    )


def render_pair() -> None:
    tracer, (start, _) = stage(Recipe(views=2), "test", 1007)
    poses = [
        rigid.Pose.at(start.centre, rigid.yaw(-55) @ UPRIGHT),
        rigid.Pose.at(start.centre + np.array([2.2, -0.6, 0.1]), rigid.tilt(7, 40) @ rigid.yaw(20) @ UPRIGHT),
    ]
    for pose, path in zip(poses, (samples.A, samples.B), strict=True):
        with atomic(path) as scratch:
            Image.fromarray(resize(tracer.photograph(pose, 1024)[0], 768)).save(scratch, quality=88)
    motion = poses[1].relative_to(poses[0])
    truth = {"rotation": motion.rotation.tolist(), "translation": unit(motion.translation).tolist()}
    write_json(samples.A.parent / "pose.json", truth)


def main() -> None:
    render_pair()
    render_shoot()


if __name__ == "__main__":
    main()
