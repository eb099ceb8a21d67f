"""A condensed problem with its bounds and affine constraints, solved by DAQP."""

from functools import cached_property
from typing import NamedTuple

import daqp
import numpy as np
from scipy import linalg

from planners.baselines.programs.affine import residual_changes
from planners.baselines.programs.condensed import Condensed
from planners.baselines.shooting import Trajectory
from tsa_gym.arrays import Array

_CONDITION = 1e-8  # the least curvature, as a share of the greatest, that rounding leaves intact
_DAMPING = 1e-7  # the same share, by which a flatter program is drawn to its last solution
_DAMPED_SOLVES = 30
_TRUSTED = 1e-5  # the share of its cost by which an action's plan may miss the optimum
_FAR = 1e30  # DAQP's infinity


class Solution(NamedTuple):
    """Optimal controls, (steps, m), and the multipliers of each step's bounds and constraints."""

    controls: Array
    multipliers: Array
    plan: Trajectory | None = None  # its rollout, where one was needed


class Program:
    """With H = UUᵀ and z = Uᵀv + U⁻¹q, the optimum is the feasible z nearest to zero.

    `columns` is the most constraints that a step has. LinAlgError if the cost is not convex.
    """

    def __init__(self, condensed: Condensed, columns: int) -> None:
        self._condensed, problem = condensed, condensed.problem
        diagonal, count = np.abs(np.diag(condensed.hessian)), len(condensed.hessian)
        units = 1 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
        scaled = condensed.hessian * units * units[:, None]
        least, greatest = np.linalg.eigvalsh(scaled)[[0, -1]]
        if least < -1e-12 * greatest:
            raise linalg.LinAlgError("The cost is not convex.")
        self.well_conditioned = bool(least > _CONDITION * greatest)
        self._units, self._damping = units, _DAMPING * max(greatest, 1.0)
        if not self.well_conditioned:
            scaled += self._damping * np.eye(count)
        # U is upper triangular, so a later step's factor, and its inverse, are trailing blocks.
        factor = linalg.cholesky(scaled[::-1, ::-1], lower=True)[::-1, ::-1]
        self._inverse = linalg.solve_triangular(factor, np.eye(count)) * units
        # What v adds to each step's controls and then to its residuals.
        inputs = problem.control_dim
        self._effects = np.zeros((problem.n_steps, inputs + columns, count))
        if columns or condensed.gains is not None:
            for n, states, controls, after in condensed.responses():
                changes = residual_changes(problem, states, controls, after, n)
                block = np.hstack([controls, changes]).T
                self._effects[n, : len(block), : len(states)] = block
        else:
            self._effects[:] = np.eye(count).reshape(-1, inputs, count)
        self._rows = self._effects.reshape(-1, count) @ self._inverse.T
        self._limits = np.full((2, problem.n_steps, inputs + columns), [[[-np.inf]], [[0.0]]])
        self._limits[:, :, :inputs] = np.array(problem.control_bounds)[:, None]
        # Only then can the controls be trusted without carrying them out.
        self._direct = self.well_conditioned and not columns and condensed.gains is None

    def solve(
        self, state: Array, n: int, warm: Solution | None, tolerance: float | None = None
    ) -> Solution | None:
        """None if no feasible plan is found, or none that can be trusted.

        With `tolerance`, the plan must be within that share of a lower bound on its cost.
        """
        condensed, inputs = self._condensed, self._condensed.problem.control_dim
        inverse, limits = self._inverse[n * inputs :, n * inputs :], self._limits[:, n:]
        direct = self._direct and tolerance is None
        if direct and (maps := condensed.slope_maps):
            centre = inverse @ (maps[n][0] @ state + maps[n][1])
        else:
            drift = condensed.drift(state, n)
            centre = inverse @ condensed.slope(drift)
            values = np.full(limits.shape[1:], -_FAR)
            found = np.hstack([drift.controls, drift.constraints])
            values[:, : found.shape[1]] = np.maximum(found, -_FAR)
            limits = limits - values
        start = None if warm is None else warm.multipliers[-limits.shape[1] :]
        optimum = self._minimise(n, centre, limits, start)
        if direct:
            return optimum and Solution(*optimum)
        # Rounding the observation can put a plan that rides a boundary just outside it.
        for share in (0.0, 0.05, 0.5) if drift.constraints.size and not tolerance else (0.0,):
            if share:
                eased = limits.copy()
                eased[1, :, inputs : found.shape[1]] += share * drift.allowance
                optimum = self._minimise(n, centre, eased, None)
            if optimum is not None:
                plan, multipliers = condensed.carry_out(state, optimum[0]), optimum[1]
                allowed = (tolerance or _TRUSTED) * abs(plan.cost)
                if plan.feasible and self._gap(plan, multipliers) <= allowed:
                    return Solution(plan.controls, multipliers, plan)
        return None

    def _minimise(
        self, n: int, centre: Array, limits: Array, start: Array | None
    ) -> tuple[Array, Array] | None:
        """v, (steps, m), and the multipliers. Solving again and again takes the damping out."""
        first = len(self._units) - len(centre)
        inverse, units = self._inverse[first:, first:], self._units[first:]
        moves, drawn = np.zeros_like(centre), centre
        for _ in range(_DAMPED_SOLVES):
            if (nearest := self._nearest(n, drawn, limits, start)) is None:
                return None
            earlier, moves, start = moves, (nearest[0] - drawn) @ inverse, nearest[1]
            if self.well_conditioned or (
                np.abs((moves - earlier) / units).max() <= 1e-6 * np.abs(moves / units).max()
            ):
                break
            drawn = centre - inverse @ (self._damping * moves / units**2)
        assert start is not None
        return moves.reshape(limits.shape[1], -1), start

    @cached_property
    def _lengths(self) -> list[Array]:
        """For each n, the lengths of the rows from that step on, in the z from that step on."""
        steps, width = self._limits.shape[1:]
        squares = (self._rows**2).reshape(len(self._rows), steps, -1).sum(axis=2)
        tails = np.sqrt(np.cumsum(squares[:, ::-1], axis=1)[:, ::-1])
        return [tails[n * width :, n].copy() for n in range(steps)]

    def _nearest(
        self, n: int, centre: Array, limits: Array, start: Array | None
    ) -> tuple[Array, Array] | None:
        """The shortest z within the limits, and their multipliers."""
        rows = self._rows[n * limits.shape[2] :, -len(centre) :]
        low, high = limits.reshape(2, -1) + rows @ centre
        multipliers = np.zeros(limits.shape[1:])
        if low.max() <= 0 <= high.min():
            return np.zeros_like(centre), multipliers
        moved = self._lengths[n] > 0
        lengths = self._lengths[n][moved]
        low, high = low[moved] / lengths, high[moved] / lengths
        # DAQP's tolerances are absolute.
        size = max(low.max(), -high.min(), 1e-4 * np.abs(centre).max()) or 1.0
        if not np.isfinite(size + centre.sum()):
            return None
        z, _, status, info = daqp.solve(
            np.eye(len(centre)),
            np.zeros_like(centre),
            rows[moved] / lengths[:, None],
            np.minimum(high / size, _FAR),
            np.maximum(low / size, -_FAR),
            dual_start=None if start is None else np.sign(start.ravel()[moved]),
            primal_tol=1e-11,
            sing_tol=1e-14,
        )
        if status < 0:
            return None if start is None else self._nearest(n, centre, limits, None)
        multipliers.ravel()[moved] = size * info["lam"] / lengths
        return size * z, multipliers

    def _gap(self, plan: Trajectory, multipliers: Array) -> float:
        """The most that a feasible plan can save, by weak duality and this plan's own gradient."""
        problem, n, (low, high) = plan.problem, plan.first_step, plan.problem.control_bounds
        inputs, first = problem.control_dim, n * problem.control_dim
        prices = multipliers.copy()
        by_tangent = not self.well_conditioned and self._condensed.gains is None
        if by_tangent:
            prices[:, :inputs] = 0.0  # the bounds are taken directly, below
        values = np.zeros_like(prices)
        values[:, : inputs + plan.constraints.shape[1]] = np.hstack(
            [plan.controls, plan.constraints]
        )
        slacks = np.where(prices > 0, self._limits[1, n:], self._limits[0, n:]) - values
        gap = np.abs(prices * slacks)[prices != 0].sum()
        slope = self._condensed.slope(plan) + np.tensordot(prices, self._effects[n:, :, first:])
        if self.well_conditioned:
            gap += ((self._inverse[first:, first:] @ slope) ** 2).sum() / 2
        elif by_tangent:  # H says nothing, but the cost is above its tangent plane
            slope = slope.reshape(-1, inputs)
            gap += (slope * (plan.controls - np.where(slope > 0, low, high)))[slope != 0].sum()
        else:  # likewise, over moves that would each cost as much as the whole plan
            reach = np.sqrt(2 * abs(plan.cost) * problem.step_discount**n)
            gap += reach * np.abs(slope * self._units[first:]).sum()
        return float(gap / problem.step_discount**n)
