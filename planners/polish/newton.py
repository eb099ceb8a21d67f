"""One Newton step: the local model of a guess, its minimiser, and which length of it to take."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from planners.core.controls import ControlSpace
from planners.core.frame import Frame
from planners.core.path import Path
from planners.polish.expansion import Curvatures, Slopes
from planners.polish.kinks import Planes, with_envelope
from planners.polish.program import Program, Solution
from planners.polish.quadratic import LocalProblem, Quadratic, convexified
from planners.polish.trials import LENGTHS, Trials
from tsa_gym.arrays import Array

FAR = 1e3  # in the frame: a bound or a constraint further off than this is moved here
_AT_BOUND = 1e-4  # in the frame: an interior-point method stops just short of a bound
_STIFFNESS = 1e3  # with which the feedback holds on to a constraint that binds


class RowModel(NamedTuple):
    """The constraints' linear model, in their own units."""

    slopes: Array  # (H + 1, c, r + m)
    bend: Array | None  # (H + 1, r + m, r + m): their second derivatives times their multipliers
    margins: Array  # (H + 1, c): how far inside to keep
    units: Array  # (H + 1, c): what makes their slopes at most one

    def scaled(self, values: Array) -> Array:
        """(H + 1, k, c) values as the program sees them."""
        return np.maximum((values + self.margins[:, None]) / self.units[:, None], -FAR)


class Verdict(NamedTuple):
    """What a step promises, in units of the cost's variation."""

    gain: float  # the fall in the Lagrangian: that in the cost, plus the credit
    credit: float  # the gaps and violations that it removes, at their multipliers
    bonus: float  # what removing them is worth besides, so that it always counts as progress
    removed: float  # their sum, in the frame

    @property
    def saving(self) -> float:
        """All that the step is worth."""
        return abs(self.gain + self.bonus)


@dataclass(frozen=True, eq=False)
class LocalModel:
    """A guess with its derivatives."""

    path: Path
    guess: Trials
    frame: Frame
    slopes: Slopes
    curvatures: Curvatures
    rows: RowModel
    gaps_allowed: bool
    planes: Planes | None = None  # in place of the cost's derivatives, if it has kinks

    @cached_property
    def variation(self) -> float:
        """How much the cost changes over a unit of the frame; the program's unit of cost."""
        slopes, curvatures, depth = self.slopes, self.curvatures, len(self.path.controls)
        if self.planes is not None:
            parts = self.planes.slopes, self.planes.hessians
            return float(sum(np.abs(part).max(axis=(1, 2)).sum() for part in parts)) or 1.0
        running = np.abs(slopes.cost).max(axis=1).sum()
        running += depth * np.abs(curvatures.cost).max(axis=(1, 2)).mean()
        return float(running + np.abs(slopes.final).max() + np.abs(curvatures.final).max()) or 1.0

    @cached_property
    def defects(self) -> Array:
        """The gaps, in the frame."""
        return self.guess.gaps @ self.frame.coordinates

    @cached_property
    def levels(self) -> Array:
        """The scaled constraints, (H + 1, c)."""
        return self.rows.scaled(self.guess.rows[:, None])[:, 0]

    @cached_property
    def normals(self) -> Array:
        """Their slopes."""
        return self.rows.slopes / self.rows.units[..., None]

    def hessians(self, exact: bool) -> tuple[Array, Array]:
        """Of the steps and of the last level: the Lagrangian's, or else the cost's, made convex."""
        (running, step, last), rank = self.curvatures, len(self.slopes.final)
        final = np.zeros(running.shape[1:])
        final[:rank, :rank] = last
        if self.planes is not None:
            running, final[:rank, :rank] = (
                self.planes.hessians[:-1],
                self.planes.hessians[-1, :rank, :rank],
            )
        if not exact:
            return convexified(running), convexified(final)
        if step is not None:
            running = running + step
        if self.rows.bend is not None:
            running, final = running + self.rows.bend[:-1], final + self.rows.bend[-1]
        return running, final

    def program(self, space: ControlSpace, exact: bool, damping: float, price: float) -> Program:
        """The quadratic program whose solution is the step."""
        (depth, inputs), rank = self.path.controls.shape, len(self.slopes.final)
        unit, (running, final) = self.variation, self.hessians(exact)
        low, high = space.room(self.path.controls, self.frame.span)
        gradients = np.zeros((depth + 1, rank + inputs))
        if self.planes is None:
            gradients[:-1], gradients[-1, :rank] = self.slopes.cost / unit, self.slopes.final / unit
        offsets = np.full((depth + 1, 2 * inputs + self.levels.shape[1]), -1.0)
        # A fixed input is given a sliver of room, since the method works from the inside.
        offsets[:-1, : 2 * inputs] = np.maximum(np.hstack([low, -high]), -FAR) - 1e-12
        offsets[:, 2 * inputs :] = self.levels
        program = Program(
            np.ascontiguousarray(self.slopes.step),
            np.ascontiguousarray(self.defects),
            gradients,
            np.ascontiguousarray(running / unit),
            final / unit,
            np.full(rank + inputs, damping / depth),
            np.ascontiguousarray(self.normals),
            offsets,
            price,
            self.path.discount,
        )
        if self.planes is None:
            return program
        return with_envelope(program, self.planes.heights / unit, self.planes.slopes / unit)

    def multipliers(self, solution: Solution) -> Array:
        """Of the scaled constraints, (H + 1, c)."""
        first = 2 * solution.gains.shape[1]
        return solution.duals[:, first : first + self.levels.shape[1]]

    def verdict(self, solution: Solution) -> Verdict:
        """What the step promises."""
        worths = self.path.discounts[:-1, None] * solution.costates * self.defects
        credit, spread, removed = worths.sum(), np.abs(worths).sum(), np.abs(self.defects).sum()
        if self.levels.size:
            mended = np.maximum(self.levels, 0) - np.maximum(self.levels + self._moves(solution), 0)
            worth = self.path.discounts @ (self.multipliers(solution) * mended).sum(axis=1)
            credit, spread, removed = credit + worth, spread + max(worth, 0), removed + mended.sum()
        gain = float(credit - solution.change)
        bonus = max(spread, -2 * gain) if removed > 0 else 0.0
        return Verdict(gain, float(credit), float(bonus), float(removed))

    def kept(self, solution: Solution, verdict: Verdict, trials: Trials, funnel: float) -> Array:
        """The share of the full step's promise that each trial keeps.

        Progress is a fall in the Lagrangian, which charges a trial for the gaps and violations
        that it adds, or else a fall in those. Their sum must shrink, or stay within `funnel`.
        """
        discounts = self.path.discounts
        merits = discounts @ (trials.costs - self.guess.costs[:, None]) / self.variation
        merits -= LENGTHS * verdict.credit
        errors, before = np.zeros(len(LENGTHS)), np.abs(self.defects).sum()
        if self.gaps_allowed:
            gaps = trials.gaps @ self.frame.coordinates
            weights = discounts[:-1, None] * solution.costates
            merits += np.einsum("nkr,nr->k", gaps, weights)
            merits -= (1 - LENGTHS) * (weights * self.defects).sum()
            errors = np.einsum("nkr->k", np.abs(gaps))
        if self.levels.size:
            levels, moves = self.rows.scaled(trials.rows), self._moves(solution)
            added = levels - self.levels[:, None] - LENGTHS[:, None] * moves[:, None]
            merits += np.einsum("nkc,nc->k", added, discounts[:, None] * self.multipliers(solution))
            errors += np.einsum("nkc->k", np.maximum(levels, 0))
            before += np.maximum(self.levels, 0).sum()
        kept = -merits / verdict.gain if verdict.gain > 0 else np.full(len(LENGTHS), -np.inf)
        if verdict.bonus:
            earned = verdict.bonus * np.clip((before - errors) / verdict.removed, 0, LENGTHS)
            kept = np.maximum(kept, (earned - merits) / verdict.saving)
        allowed = before - verdict.removed + np.maximum(funnel, (1 - LENGTHS / 4) * verdict.removed)
        return np.where((errors <= allowed) & np.isfinite(merits), kept, -np.inf)

    def quadratic(self, space: ControlSpace, solution: Solution | None) -> Quadratic | None:
        """The value near the guess, to second order, with binding constraints kept to."""
        rank, depth, slopes = len(self.slopes.final), len(self.path.controls), self.slopes
        room = space.room(self.path.controls, self.frame.span)
        low, high = (np.where(np.abs(side) < _AT_BOUND, 0.0, side) for side in room)
        stiffness = np.zeros((2, 1, 1))
        if solution is not None and self.levels.size:
            multipliers, normals = self.multipliers(solution), self.normals
            forces = self.variation * (multipliers[:, None] @ normals)[:, 0]
            slopes = Slopes(
                slopes.step, slopes.cost + forces[:-1], slopes.final + forces[-1, :rank]
            )
            binding = normals * (multipliers > -self.levels)[..., None]
            stiffness = _STIFFNESS * self.variation / depth * binding.transpose(0, 2, 1) @ binding
        for damping in 10.0 ** np.arange(-10, 5, 2):
            for exact in (True, False):
                running, final = self.hessians(exact)
                running, final = running + stiffness[:-1], (final + stiffness[-1])[:rank, :rank]
                local = LocalProblem(self.path, self.frame, slopes, running, final)
                found = local.sweep(low, high, damping * self.variation / depth)
                if found is not None:
                    return found
        return None

    def _moves(self, solution: Solution) -> Array:
        return (self.normals @ solution.x[:, : self.normals.shape[2], None])[..., 0]
