"""How much work a pair is worth."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    """The defaults are for a pair whose whole warp is wanted."""

    near_field: bool = True  # look again for what is near, though the pose is settled
    hopeless: float = 0.0  # a first look that leaves less confidence than this ends the search
    rivals: int = 3
    planes: bool = True
    tiles_for_pose: int = 2
    tiles_for_rest: int = 2
    tiles_magnified: int = 2
    mends_pose: bool = True  # accepted, and without effect
    least_score: float = 0.5
    wide_baseline: bool = False  # vote for a step when the search is in doubt
    line_search: bool = False  # look along the epipolar lines for what the aligner missed
    walls: bool = True  # try the rotations that the walls' vanishing points allow
    proposal: bool = True  # make the first pass with the medium model, if that is the model


FULL = Effort(wide_baseline=True, line_search=True)
