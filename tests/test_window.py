import numpy as np
import pytest
from helpers import rays_of

from sccm.compat.window import Window
from sccm.geometry import rigid
from sccm.geometry.sphere import degrees_between, unit
from sccm.geometry.warp import Warp

DOWN = np.array([0, 1.0, 0])
MIDDLES = [DOWN, -DOWN, np.array([0, 0, -1.0]), *unit(np.random.default_rng(0).normal(size=(3, 3)))]


@pytest.mark.parametrize("middle", MIDDLES)
def test_a_window_is_twice_as_fine_in_its_middle_and_not_mirrored(middle):
    (first, right), (below, last) = Window.towards(middle, DOWN).rays(90)[44:46, 89:91]
    assert degrees_between(first + last, middle) < 0.01
    assert degrees_between(first, np.stack([right, below])) == pytest.approx(1, abs=0.01)
    assert np.cross(right - first, below - first) @ middle > 0


@pytest.mark.parametrize("middle", MIDDLES)
def test_a_window_s_warp_is_pasted_over_the_half_that_it_faces(middle):
    window = Window.towards(middle, DOWN)
    turn = rigid.tilt(40, 70)
    around = Warp.of_rotation(np.eye(3), 64, 0)
    inside = Warp((window.rays(128) @ turn.T).astype("f4"), np.ones((128, 256), "f4"))
    pasted, facing = window.pasted(inside, around), rays_of(64) @ middle
    assert degrees_between(pasted.rays, rays_of(64) @ turn.T)[facing > 0.2].max() < 0.1
    assert (pasted.rays == around.rays)[facing < 0].all()
    assert pasted.certainty[facing > 0.4].min() > 0.999 and not pasted.certainty[facing < -1e-6].any()
