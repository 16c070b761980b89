"""Make the sample pair again: python -m sccm.samples.render. It uses no third party's assets."""

import numpy as np
from PIL import Image

from sccm import samples
from sccm.base.files import atomic, write_json
from sccm.geometry import rigid
from sccm.geometry.sphere import resize, unit
from sccm.trainer.render.cameras import UPRIGHT
from sccm.trainer.render.dataset import Recipe, stage


def main() -> None:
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


if __name__ == "__main__":
    main()
