"""Model predictive path integral control."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import optimize

from planners.baselines.replanning import Replanner
from planners.baselines.rounding import Rounding
from planners.core.errors import PlanWarning
from tsa_gym import Problem, checks
from tsa_gym.arrays import Array
from tsa_gym.guard import dropped_errors

_FIRST_PLAN_EFFORT = 20  # an episode's first plan takes this many times the iterations
_EFFECTIVE_SHARE = 0.05  # of the samples, which sets the temperature
_COST_SHARE = 0.3  # the spread of the costs, beside that of an equality's misses
_SPREADS = (0.003, 0.3)  # the least and the greatest noise, as shares of the control range


class MPPIPlanner(Replanner[Array]):
    """Samples control sequences around its plan and averages them with weights e^(−cost/T).

    It needs no derivative and no scale: the noise is a shrinking share of the control range,
    and T is set so that a twentieth of the samples count. It acts on the best sequence seen.
    Samples that break a constraint are dropped; if all do, it warns and violates it least.

    | Argument | Meaning |
    |---|---|
    | `env` | the environment |
    | `seed` | the same seed and observations give the same actions |
    | `samples` | sequences per iteration |
    | `iterations` | per step; the first step takes twenty times as many |
    | `estimator` | `"kalman"` or `"ensemble"`; chosen for you if `env` has sensors |
    | `unknown`, `model` | parameters to estimate, as in `TSAPlanner` |
    """

    _relied = ("rows", "repeats")

    def __init__(
        self,
        env: Any,
        seed: int = 0,
        *,
        samples: int = 256,
        iterations: int = 4,
        estimator: str | None = None,
        unknown: Mapping[str, tuple[float, float]] | None = None,
        model: Callable[..., Problem] | None = None,
    ) -> None:
        super().__init__(env, estimator, unknown=unknown, model=model)
        self.seed = checks.count("seed", seed, least=0)
        self.samples = checks.count("samples", samples, least=8, most=1_000_000)
        self.iterations = checks.count("iterations", iterations)
        allowed = self.action_map.control_set
        self._rounding = None if allowed is None else Rounding(allowed)

    def _replan(self, state: Array, n: int, memory: Array | None) -> tuple[Array, Array]:
        low, high = self.problem.control_bounds
        steps, rng = self.problem.n_steps - n, np.random.default_rng([self.seed, n])
        best = np.tile(np.clip(0.0, low, high), (steps, 1)) if memory is None else memory[-steps:]
        mean = best
        least, greatest = _SPREADS
        if memory is None:
            spreads = np.geomspace(greatest, 2 * least, _FIRST_PLAN_EFFORT * self.iterations)
        else:
            spreads = np.geomspace(greatest / 5, least, self.iterations)
        if self._rounding is not None:  # small noise would be rounded away
            spreads = np.maximum(spreads, greatest)
        ranges = np.ptp(self.problem.working_bounds, axis=0)
        for spread in spreads:
            noise = spread * ranges * _smooth_noise(rng, self.samples // 2 - 1, mean.shape)
            trials = np.clip(np.concatenate([[best, mean], mean + noise, mean - noise]), low, high)
            if self._rounding is not None:
                trials = self._rounding.nearest(trials)
            scores, feasible = self._score(state, n, trials)
            best, mean = trials[scores.argmin()], np.tensordot(_weights(scores), trials, 1)
        if not (feasible and np.isfinite(scores).any()):
            message = "No sample of MPPI meets the constraints; it meets them roughly at best."
            if not np.isfinite(scores).any():
                message = "Every sample of MPPI overflows from this state; its action is a guess."
            warnings.warn(
                message + dropped_errors(self.problem.guarded()), PlanWarning, stacklevel=2
            )
        return best[0], best

    def _score(self, state: Array, n: int, trials: Array) -> tuple[Array, bool]:
        """The costs of the feasible sequences or else the violations, and if any is feasible."""
        problem = self.problem.guarded()
        states = np.tile(state, (len(trials), 1))
        costs, violations = np.zeros((2, len(trials)))
        going = np.arange(len(trials))
        with np.errstate(all="ignore"):
            for k in range(trials.shape[1]):
                controls = trials[going, k]
                before, (states, charges) = states, problem.advance(states, controls, n + k)
                costs[going] += problem.step_discount**k * charges
                violations[going] += problem.step_violations(before, controls, states, n + k)
                if (ending := problem.ends(states, n + k + 1)).any():
                    last = problem.final_cost(states[ending])
                    costs[going[ending]] += problem.step_discount ** (k + 1) * last
                    going, states = going[~ending], states[~ending]
                if not going.size:
                    break
            violations[~np.isfinite(costs + violations)] = np.inf
        if violations.min() == 0:
            return np.where(violations == 0, costs, np.inf), True
        finite = np.isfinite(violations)
        if problem.terminal_equality is not None and finite.any():
            # No sample ever meets an equality, so the cost must count beside the miss.
            price = violations[finite].std() / (costs[finite].std() or 1.0)
            violations[finite] += _COST_SHARE * price * costs[finite]
        return violations, not problem.is_constrained


def _smooth_noise(rng: np.random.Generator, count: int, shape: tuple[int, ...]) -> Array:
    """Unit Gaussian sequences, whose correlation times run from under a step to the horizon."""
    noise = rng.standard_normal((count, *shape))
    kept = np.exp(-1 / np.geomspace(0.3, shape[0], count))[:, None]
    for k in range(1, shape[0]):
        noise[:, k] = kept * noise[:, k - 1] + np.sqrt(1 - kept**2) * noise[:, k]
    return noise


def _weights(scores: Array) -> Array:
    """e^(−score/T), normalised, at the T that gives the effective sample size wanted."""
    finite = np.isfinite(scores)
    if not finite.any():
        return np.full(len(scores), 1 / len(scores))
    excess = scores - scores.min()
    excess /= np.median(excess[finite]) or 1.0

    def at(log_temperature: float) -> Array:
        with np.errstate(over="ignore"):
            weights = np.exp(-excess / np.exp(log_temperature))
        return weights / weights.sum()

    def surplus(log_temperature: float) -> float:
        return 1 / (at(log_temperature) ** 2).sum() - _EFFECTIVE_SHARE * finite.sum()

    return at(-20.0 if surplus(-20.0) >= 0 else optimize.brentq(surplus, -20.0, 20.0, xtol=0.01))
