"""The names of what matching can conclude."""

from typing import Literal

Status = Literal["ok", "rotation_only", "no_overlap"]
DOUBTFUL_POSE, FIXED_REGION = "doubtful_pose", "fixed_region"
OPEN_DIRECTION, OPEN_SEAM = "open_direction", "open_seam"
