"""Search a model that is fitted to a simulator's steps, where a tree of real ones is too dear.

A few random runs give the first fit. Its best plan is run on the simulator, and where the two
differ, runs around that plan join the data and the model is fitted again.
"""

from typing import NamedTuple

import numpy as np

from planners.core.budget import Deadline
from planners.core.controls import ControlSpace
from planners.core.frame import ScaledModel
from planners.core.path import Feedback, Path, best, follow
from planners.polish.descent import Accuracy
from planners.polish.polish import Polished, polish
from planners.polish.quadratic import steering
from planners.search.trees import Trees
from planners.simulator.model import SimulatorModel, running
from tsa_gym.arrays import Array
from tsa_gym.fitting.logs import FOLDS
from tsa_gym.problem import Problem

_FITS = 3
_STARTS = 4  # paths of the tree on a fit that are polished
_ROUGH = Accuracy(1e-3, 3e-2, np.inf, 20)  # a fit is no truer than that
_DITHERS = 1.0, 0.3  # half ranges: of the first runs, and of those around a plan
_AGREED = 0.1  # of what the plan gains over rest: how far the model's forecast may be off


class Learned(NamedTuple):
    """The best true path that fits led to, and whether the last fit can be trusted."""

    path: Path
    borne_out: bool
    nodes: int
    rivals: bool = False  # whether that fit has several minima


def search_learned(
    model: SimulatorModel, space: ControlSpace, known: Path, width: int, deadline: Deadline
) -> Learned:
    """From the first row of the `known` path, over its steps."""
    rng, runs, found, nodes = np.random.default_rng(0), [known], known, 0
    root, steps, real = known.states[0], known.steps, model.layout.real
    plan = Polished(known)
    for fit in range(_FITS):
        if deadline.remaining < 0:
            break
        dithers = _DITHERS[fit > 0] * space.half_range * _wander(rng, len(steps), len(space.low))
        runs += follow(
            model, root, steps, _feedback(plan, real, space, steps.start, dithers), FOLDS
        )
        try:
            problem = _fitted(runs, real, space)
            scaled = ScaledModel(problem, space, root[real])
            trees = Trees(scaled, root[real], range(problem.n_steps), deadline, width)
        except ValueError:  # the runs are too short or too wild to be fitted
            break
        leaves = trees.explore(width, trees.first_hold, width)[:: -(-width // _STARTS)]
        if (latest := polish(scaled, [trees.still, *leaves], deadline, accuracy=_ROUGH)) is None:
            break
        plan = latest
        steered = _feedback(plan, real, space, steps.start, 0 * dithers[:, :1])
        (true,) = follow(model, root, steps, steered)
        found, runs, nodes = best(found, true), [*runs, true], nodes + trees.nodes
        gain = abs(known.cost - true.cost)
        if abs(true.cost - plan.path.cost) <= _AGREED * gain < np.inf:
            # To gain next to nothing over rest may mean a basin that no run has left.
            rested = (known.controls == space.rest).all() and gain < _AGREED * known.cost_scale
            trusted = problem.is_linear_quadratic or not rested
            return Learned(found, trusted, nodes, plan.minima > 1)
    return Learned(found, False, nodes)


def _feedback(
    plan: Polished, real: Array, space: ControlSpace, start: int, dithers: Array
) -> Feedback:
    """The controls of a plan for the `real` entries, on the simulator's rows from step `start`."""
    own, shift = steering(plan.path, plan.quadratic, space), plan.path.start - start
    return lambda rows, n: space.nearest(own(rows[:, real], n + shift) + dithers[n - start])


def _wander(rng: np.random.Generator, depth: int, inputs: int) -> Array:
    """(depth, FOLDS, inputs) draws of about ±1: each run's are held for a time of its own.

    The slowest two push all inputs one way and then the other, which is how a field leaves a basin.
    """
    holds = np.geomspace(1, max(depth / 4, 1), FOLDS)
    draws = rng.uniform(-1, 1, (2, depth, FOLDS, inputs))
    held = draws[0, (np.arange(depth)[:, None] / holds).astype(int), np.arange(FOLDS)]
    held[: depth // 2, -2:] = [[-1.0], [1.0]]
    return held + draws[1] / 4


def _fitted(runs: list[Path], columns: Array, space: ControlSpace) -> Problem:
    """The state after an ending is not kept, so that step's cost is added to the one before."""
    states, controls, costs = [], [], []
    for run in runs:
        depth = running(run)[1:].sum()
        if depth and run.cost < np.inf:
            states.append(run.states[: depth + 1, columns])
            controls.append(run.controls[:depth])
            costs.append(np.append(run.costs[: depth - 1], run.costs[depth - 1 :].sum()))
    horizon = max(map(len, controls))
    return Problem.from_data(
        states, controls, dt=1.0, horizon=horizon, costs=costs, control_bounds=space.box
    )
