"""A photograph's pose and focal length together, with a pure rotation as the rival.

The pose is fitted at each of many focal lengths, from several starts. Their likelihoods choose among them, and
say how open the answer is: before a flat wall, or along the line of sight, a longer lens passes for a step.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from sccm.geometry.pose import Motion, estimate_motion, fit_rotation, fit_translation
from sccm.geometry.sphere import Array, unit

TRIED = np.exp(np.linspace(-0.7, 0.7, 21))  # times the focal length at which the pair was matched
FINER = np.exp(np.linspace(-0.056, 0.056, 9))
STARTS = (1.0, 0.72, 1.4)
NOISE_DEGREES = (0.05, 0.4)
WORTH = 40  # neighbouring matches share their errors, so all of them count as this many independent ones
# A pure rotation must explain this share of what a step does, this closely.
SPIN_DEGREES, SPIN_SHARE = (0.2, 0.88)
SPIN_NOISE = (
    2.6  # and most of it within so many times the noise, since it can nearly mimic a step along a wall
)

# For (K,) factors: the rays of both sides as (K, N, 3), and (K,) by how much B's angles have shrunk.
RaysAt = Callable[[Array], tuple[Array, Array, Array]]


@dataclass(frozen=True)
class FocalFit:
    motion: Motion
    factor: float
    errors: Array  # of each match, in degrees
    noise: float  # their usual size
    spread: float  # degrees by which the matches and the prior leave the pose open
    rival: float  # the log likelihood by which it leads the best pose that is over 5 degrees away
    parallax: float  # degrees by which the best pure rotation misses most matches
    spin_share: float  # the matches that this rotation explains, over those that a step does


@dataclass(frozen=True)
class _Steps:
    """K poses that are refined side by side. Rays are (K, 3, N)."""

    factors: Array
    rotations: Array
    translations: Array
    a: Array
    b: Array
    shrink: Array

    @staticmethod
    def of(rays_at: RaysAt, factors: Array, motions: list[Motion]) -> "_Steps":
        a, b, shrink = rays_at(factors)
        rotations, translations = (
            np.array([getattr(it, part) for it in motions]) for part in ("rotation", "translation")
        )
        return _Steps(
            factors,
            rotations,
            translations,
            a.swapaxes(1, 2).copy(),
            b.swapaxes(1, 2).copy(),
            shrink[:, None],
        )

    def motion(self, at: int) -> Motion:
        return Motion(self.rotations[at], self.translations[at])

    def linearised(self) -> tuple[Array, Array, Array]:
        """Degrees by which the matches miss; their signed radians off the epipolar line; and those (K, 6, N) slopes.

        They are measured in B alone, or a longer lens would always fit better.
        """
        a, b, step = self.rotations @ self.a, self.b, self.translations[..., None]
        along_a, along_b, cosine = ((x * y).sum(1, keepdims=True) for x, y in ((a, step), (b, step), (a, b)))
        normals, sine = np.cross(a, b, axis=1), np.sqrt(1.001 - along_a**2)
        off = (normals * step).sum(1, keepdims=True) / sine
        bend = off * along_a / sine
        by_turn = b * along_a - step * cosine + bend * np.cross(a, step, axis=1)
        by_step = normals + bend * a
        by_step -= step * (by_step * step).sum(1, keepdims=True)
        in_front = (cosine > along_a * along_b) & (along_b > along_a)
        misses = np.where(in_front, np.abs(off), np.sqrt(np.abs(2 - 2 * cosine)))[:, 0]
        return np.degrees(misses) * self.shrink, off[:, 0], np.concatenate([by_turn, by_step], 1) / sine

    def moments(self, slopes: Array, weights: Array) -> Array:
        moments = (slopes * weights[:, None]) @ slopes.swapaxes(1, 2) + 1e-7 * np.eye(6)
        # It has no length.
        moments[:, 3:, 3:] += 1e3 * self.translations[:, :, None] * self.translations[:, None]
        return np.asarray(moments)

    def refine(self, scales: list[float], trusted: Array | None = None) -> None:
        """A robust Gauss-Newton step for each scale in degrees. `trusted` weights stand in for the robust ones."""
        for scale in scales:
            errors, off, slopes = self.linearised()
            weights = (1 + (errors / scale) ** 2) ** -1.5 if trusted is None else trusted
            change = -np.linalg.solve(self.moments(slopes, weights), slopes @ (weights * off)[..., None])[
                ..., 0
            ]
            change /= np.maximum(np.abs(change).max(1, keepdims=True) / 0.25, 1)
            self.rotations[:] = Rotation.from_rotvec(change[:, :3]).as_matrix() @ self.rotations
            self.translations[:] = unit(self.translations + change[:, 3:])


def _log_likelihood(errors: Array, noise: float) -> Array:
    """Cauchy's, with a floor for false matches."""
    return np.asarray(WORTH * np.log(1 / (1 + (errors / noise) ** 2) + 0.01).mean(-1))


def _best_spin(rays_at: RaysAt, factors: Array) -> tuple[Motion, float, Array]:
    def fitted(tried: Array) -> tuple[Motion, float, Array]:
        fits = []
        for factor, a, b, shrink in zip(tried, *rays_at(tried), strict=True):
            spin = Motion(fit_rotation(a, b, 0.5), None)
            fits.append((spin, float(factor), spin.errors(a, b) * shrink))
        return min(fits, key=lambda fit: np.log(fit[2].clip(0, 10) + 0.05).mean())

    best = fitted(factors)
    for reach in (1, 0.2) if len(factors) > 1 else ():
        best = fitted(best[1] * FINER[::2] ** reach)
    return best


def _starts(rays_at: RaysAt, factors: Array, known: Motion | None) -> list[tuple[Motion, Array]]:
    """Each with the weights of the matches that it explains."""
    starts = []
    for seed, (a, b) in enumerate(zip(*rays_at(factors)[:2], strict=True)):
        for found in (estimate_motion(a, b, 0.4, seed, polish=False), None if seed else known):
            if found:
                motion = fit_translation([found.rotation], a, b, 0.3) if found.translation is None else found
                starts.append((motion, (1 + (motion.errors(a, b) / 0.5) ** 2) ** -2))
    return starts


def _degrees_from(motion: Motion, steps: _Steps) -> Array:
    turns = ((steps.rotations * motion.rotation).sum((1, 2)) - 1) / 2
    return np.asarray(
        np.degrees(np.arccos(np.minimum(turns, steps.translations @ motion.translation).clip(-1, 1)))
    )


def fit_focal(
    rays_at: RaysAt, log_prior: Callable[[Array], Array] | None, known: Motion | None
) -> FocalFit | None:
    """Without a prior over the factors, the focal length stays. `known` is a pose at the factor 1."""
    factors, prior = (TRIED, log_prior) if log_prior else (np.ones(1), np.zeros_like)
    if not (starts := _starts(rays_at, np.array(STARTS) if log_prior else np.ones(3), known)):
        return None
    coarse = _Steps.of(rays_at, np.tile(factors, len(starts)), [it for it, _ in starts for _ in factors])
    coarse.refine([1, 1, 1], np.repeat([weights for _, weights in starts], len(factors), 0))
    coarse.refine([0.5, 0.3, 0.2, 0.15])
    errors = coarse.linearised()[0]
    noise = float(np.clip(2 * np.quantile(errors, 0.4, axis=1).min(), *NOISE_DEGREES))
    scores = _log_likelihood(errors, noise) + prior(coarse.factors)

    near = coarse.factors[scores.argmax()] * (FINER if log_prior else np.ones(1))
    fine = _Steps.of(rays_at, near, [coarse.motion(int(scores.argmax()))] * len(near))
    fine.refine([0.5, 0.25, *[1.5 * noise] * 3])
    errors, _, slopes = fine.linearised()
    fine_scores = _log_likelihood(errors, noise) + prior(near)
    motion, found = fine.motion(best := int(fine_scores.argmax())), errors[best]

    weights = (1 + (errors / noise) ** 2) ** -2 * 2 * WORTH / len(found) / np.radians(noise) ** 2
    information = fine.moments(slopes, weights)[best]
    information[3:, 3:] += 1e9 * np.outer(fine.translations[best], fine.translations[best])
    at_one_focal = np.degrees(np.linalg.eigvalsh(information)[0].clip(1) ** -0.5)
    apart = np.r_[_degrees_from(motion, coarse), _degrees_from(motion, fine)]
    scores = np.r_[scores, fine_scores] - fine_scores[best]
    spread = np.hypot(
        at_one_focal, np.sqrt(np.average(apart.clip(0, 45) ** 2, weights=np.exp(scores.clip(-50, 5))))
    )
    rival = -scores[apart > 5].max(initial=-50)

    spin, spin_factor, missed = _best_spin(rays_at, factors)
    reach = max(SPIN_DEGREES, 2 * noise)
    share = (missed < 1.25 * reach).sum() / max((found < reach).sum(), 1)
    rest = noise, float(spread), float(rival), float(np.quantile(missed, 0.7)), float(share)
    if share >= SPIN_SHARE and np.quantile(missed[missed < 2 * reach], 0.7) < SPIN_NOISE * noise:
        return FocalFit(spin, spin_factor, missed, *rest)
    return FocalFit(motion, float(near[best]), found, *rest)
