"""The noise as a policy meets it, and the samples over which a tree takes its expectations."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import ndtri

from tsa_gym.arrays import Array
from tsa_gym.noise import ProcessNoise, mixed

_FAINT = 1e-4  # of the strongest: a direction of the noise that is felt less is not sampled


@dataclass(frozen=True, eq=False)
class Noise:
    """What moves the state that a policy is given, and what lies between that and the truth.

    A policy that is given a filter's estimates is moved by the filter's corrections, and is charged
    at the true state. One that is given raw observations sees the true state through a blur.
    """

    process: ProcessNoise | None = None
    blur: float | Array = 0.0  # the size of an observation's error
    blur_shapes: Array | None = None
    corrections: dict[int, Array] | None = None  # by step: (r, d) shapes, in place of `process`
    errors: dict[int, Array] | None = None  # by step: (r, d) shapes of the estimate's error
    basis: Array | None = None  # the states are the problem's times basisᵀ

    def __bool__(self) -> bool:
        return self.corrections is not None or bool(self.process and self.process.count)

    @property
    def additive(self) -> bool:
        """Whether a step's noise is the same at every state and control."""
        return self.corrections is not None or self.process is None or self.process.additive

    def projected(self, basis: Array | None) -> "Noise":
        """The same noise in the coordinates of orthonormal rows."""
        return replace(self, basis=basis)

    def count(self, n: int) -> int:
        """The standard normal draws that step n takes."""
        if self.corrections is not None:
            return len(self.corrections[n])
        return self.process.count if self.process else 0

    def kicks(self, states: Array, controls: Array, n: int, draws: Array) -> Array:
        """What step n adds to where these states and controls lead."""
        if self.corrections is not None:
            return self._reduced(draws @ self.corrections[n])
        if self.process is None:
            return np.zeros((len(draws), states.shape[1]))
        states = states if self.basis is None or self.additive else states @ self.basis
        return self._reduced(self.process.kicks(states, controls, n, draws))

    def shapes(self, state: Array, control: Array, n: int) -> Array:
        """(count, d): what each of step n's draws adds."""
        count = self.count(n)
        return self.kicks(
            np.tile(state, (count, 1)), np.tile(control, (count, 1)), n, np.eye(count)
        )

    def unseen(self, n: int, size: int) -> Array:
        """(r, d) shapes of the true state's distance from the policy's, at step n."""
        return np.zeros((0, size)) if self.errors is None else self._reduced(self.errors[n])

    def blurred(self, states: Array, rng: np.random.Generator) -> Array:
        """The states as they are observed."""
        if not np.any(self.blur):
            return states
        entries = states.shape[1] if self.basis is None else self.basis.shape[1]
        count = entries if self.blur_shapes is None else len(self.blur_shapes)
        errors = mixed(self.blur, mirrored(rng, len(states), count), self.blur_shapes)
        return states + self._reduced(errors)

    def _reduced(self, changes: Array) -> Array:
        return changes if self.basis is None else changes @ self.basis.T


def mirrored(rng: np.random.Generator, rows: int, count: int) -> Array:
    """Standard normal draws whose odd rows mirror the even ones, which steadies means."""
    draws = np.repeat(rng.standard_normal(((rows + 1) // 2, count)), 2, axis=0)
    draws[1::2] *= -1
    return draws[:rows]


def quadrature(felt: Array, samples: int) -> tuple[Array, Array]:
    """Symmetric (S, count) draws and their weights, for noise whose draws are felt as these rows.

    They are spent on the directions that are felt, and have the noise's covariance there.
    """
    if not felt.any():
        return np.zeros((1, len(felt))), np.ones(1)
    mixes, strengths, _ = np.linalg.svd(felt, full_matrices=False)
    rank = min(int((strengths > _FAINT * strengths[0]).sum()), samples // 2)
    points, weights = _lattice(rank, samples // 2)
    return points @ mixes[:, :rank].T, weights


@cache
def _lattice(rank: int, half: int) -> tuple[Array, Array]:
    """Points that are drawn too widely and weighted back, so that a few of them reach the tails.

    Each coordinate takes each of its quantiles once. Of some orders in which to pair those, the
    one is taken whose closest two points are furthest apart.
    """
    rng, width, spaced = np.random.default_rng(0), 1 + 1 / max(rank, 1.5), []
    for _ in range(64 if rank > 1 else 1):
        quantiles = rng.permuted(np.tile(np.arange(half), (rank, 1)), axis=1).T
        uniform = 0.5 + rng.choice([-0.5, 0.5], quantiles.shape) * (quantiles + 0.5) / half
        both = np.vstack([uniform, 1 - uniform])
        gaps = np.sort(np.linalg.norm(both[:, None] - both, axis=2), axis=1)[:, 1]
        spaced.append((float(np.mean(gaps**-2)), uniform))
    points = width * ndtri(min(spaced, key=lambda pair: pair[0])[1])
    weights = np.exp(-(points**2).sum(axis=1) * (1 - width**-2) / 2)
    weights /= weights.sum()
    left, _, right = np.linalg.svd(np.sqrt(weights)[:, None] * points, full_matrices=False)
    points = left @ right / np.sqrt(weights)[:, None]
    return np.vstack([points, -points]), np.tile(weights / 2, 2)
