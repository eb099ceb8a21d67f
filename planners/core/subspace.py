"""Find the few directions of a linear problem that its controls and its start can reach."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import numpy as np

from planners.core.linear import LinearModel
from planners.core.model import Model
from planners.core.pod import pod, streamed_pod, unit_rows
from tsa_gym.arrays import Array
from tsa_gym.problem import Problem

_MAX_RANK = 400
_SKETCH = _MAX_RANK + 50
_DRIFT = 1e-4  # of the initial state; less than this starts no new plan


def reachable_model(problem: Problem, state: Array, steps: int, error: float) -> LinearModel | None:
    """A model none of whose paths from `state` strays more than `error` from the true one.

    None if there is no such model of modest rank.
    """
    sources, left_out = _source_directions(problem)
    starts = np.vstack([state, _input_directions(problem), sources])
    forward = _free_step(problem)
    basis, weights = streamed_pod(_orbit(forward, starts, steps), 1e-15, _MAX_RANK)
    for share in (0.1, 1e-3, 0.0):
        model = LinearModel(problem, basis[: max(1, int((weights > share * error).sum()))])
        misses = _response_errors(model, starts, steps)
        # A path is the free response plus one impulse response per step, input and source.
        if misses[:, 0].max() + misses[:, 1:].sum() + steps * left_out <= error:
            return model
    return None


def control_model(problem: Problem, steps: int, accuracy: float) -> LinearModel | None:
    """A model that has the true optimal controls from every state, or None if its rank is high.

    Its basis holds what the controls reach and every direction that the cost couples to that.
    The rest of a state adds to the cost, but by an amount that no control changes.
    """
    size, plain = problem.state_dim, problem.homogeneous()  # the rest couples no directions
    starts = unit_rows(_input_directions(problem))
    reached, weights = streamed_pod(_tamed(_free_step(plain), starts, steps), accuracy, _MAX_RANK)
    if len(reached) > size / 2 and size <= _MAX_RANK:
        return LinearModel(problem, np.eye(size))
    reached = reached * (weights / (weights[0] or 1.0))[:, None]
    blocks = chain([reached], _coupled(plain, reached, steps, accuracy))
    basis = _following_the_start(problem, streamed_pod(blocks, accuracy, _MAX_RANK)[0], steps)
    model = LinearModel(problem, basis)
    if _slopes_agree(model, steps, 1e3 * accuracy) and (size > _MAX_RANK or _resolves(model)):
        return model
    return LinearModel(problem, np.eye(size)) if size <= _MAX_RANK else None


def _coupled(problem: Problem, reached: Array, steps: int, tolerance: float) -> Iterable[Array]:
    """The directions of a state whose later cost depends on the controls."""
    states = np.vstack([reached, np.zeros((problem.control_dim, problem.state_dim))])
    controls = np.eye(len(states))[:, len(reached) :]
    running = problem.pull_back(states, controls, 0, np.zeros_like(states))[0]
    coupled = [running[: len(reached)], running[len(reached) :], problem.final_gradient(reached)]
    seeds = np.vstack([block / (np.linalg.norm(block) or 1.0) for block in coupled])
    seeds, weights = pod(seeds, tolerance, _MAX_RANK)

    def backward(costates: Array) -> Array:
        idle = np.zeros((len(costates), problem.control_dim))
        return problem.pull_back(np.zeros_like(costates), idle, 0, costates)[0]

    blocks = _tamed(backward, seeds * weights[:, None] / np.sqrt(steps), steps)
    if min(len(seeds) * steps, problem.state_dim) <= 2 * _SKETCH:
        return blocks
    # Random mixtures of many snapshots span what they do, and take one SVD in place of dozens.
    rng, mixtures = np.random.default_rng(0), np.zeros((_SKETCH, problem.state_dim))
    for block in blocks:
        mixtures += rng.normal(0, _SKETCH**-0.5, (_SKETCH, len(block))) @ block
    return [mixtures]


def _following_the_start(problem: Problem, basis: Array, steps: int) -> Array:
    """The basis, with the uncontrolled motion added if what it leaves out of that drifts in.

    Such a drift changes no control, but it looks like a disturbance, and costs a plan every step.
    """
    step = _free_step(problem)
    free = np.vstack(list(_tamed(step, unit_rows(problem.initial_state[None]), steps)))
    if problem.forcing is not None:
        idle, forced = np.zeros((1, problem.control_dim)), [0 * free[:1]]
        with np.errstate(all="ignore"):
            for n in range(problem.n_steps):
                forced.append(problem.next_states(forced[-1], idle, n))
            free = np.vstack([free, np.nan_to_num(unit_rows(np.vstack(forced)))])
    rest = free - free @ basis.T @ basis
    if not np.linalg.norm(step(rest) @ basis.T, axis=1).sum() > _DRIFT:
        return basis
    more, weights = pod(rest, _DRIFT / 100, _MAX_RANK)
    more = more[weights > _DRIFT / 1000]
    return np.vstack([basis, more - more @ basis.T @ basis])


def _resolves(model: LinearModel) -> bool:
    """Whether the start's cost stands clear of the rounding of the largest weight."""
    start, rank = model.basis @ model.problem.initial_state, len(model.basis)
    weights = model.weights[:rank, :rank] + model.final_weights
    return bool(start @ weights @ start >= 1e-10 * np.abs(weights).max() * (start @ start))


def _slopes_agree(model: LinearModel, steps: int, share: float) -> bool:
    """Whether the cost's gradient by the controls is the true one, to a share of its size.

    Unlike a distance between states, this sees an entry that is tiny only in its units. It is
    tried from the start, from a rough state of the same sizes, and with random controls.
    """
    problem, rng = model.problem, np.random.default_rng(0)
    start, (low, high) = problem.initial_state, problem.working_bounds
    states = np.vstack([start, start * rng.normal(size=len(start)), 0 * start])
    controls = np.zeros((steps, 3, len(low)))
    controls[:, 2] = rng.uniform(low, high, (steps, len(low)))

    def slopes(system: Model, states: Array) -> Array:
        path = [states]
        for n in range(steps):
            path.append(system.next_states(path[-1], controls[n], n))
        costates, found = system.final_gradient(path.pop()), np.empty_like(controls)
        for n in reversed(range(steps)):
            costates = problem.step_discount * costates
            costates, found[n] = system.pull_back(path.pop(), controls[n], n, costates)
        return found * (high - low)

    with np.errstate(all="ignore"):
        true = slopes(problem, states)
        misses = np.abs(slopes(model, states @ model.basis.T) - true).max(axis=(0, 2))
    sizes = np.abs(true).max(axis=(0, 2))
    sizes[:2] = sizes[:2].max()  # a symmetric start may have no slope at all
    return bool((misses <= share * sizes).all())


def _input_directions(problem: Problem) -> Array:
    """G's columns, each times the largest size of its input."""
    largest = np.abs(problem.working_bounds).max(axis=0)
    rest = np.zeros((len(largest), problem.state_dim))
    return problem.homogeneous().next_states(rest, np.diag(largest), 0)


def _source_directions(problem: Problem) -> tuple[Array, float]:
    """Rows that, with factors up to 1, sum to what the forcing adds in any step; and the error."""
    zero, idle = np.zeros((1, problem.state_dim)), np.zeros((1, problem.control_dim))
    if problem.forcing is None:
        return zero[:0], 0.0
    steps = range(1 if problem.autonomous else problem.n_steps)
    added = np.vstack([problem.next_states(zero, idle, n) for n in steps])
    directions = pod(added, 1e-15, _MAX_RANK)[0]
    factors = added @ directions.T
    left_out = np.linalg.norm(added - factors @ directions, axis=1).max()
    return np.abs(factors).max(axis=0)[:, None] * directions, float(left_out)


def _free_step(problem: Problem) -> Callable[[Array], Array]:
    plain = problem.homogeneous()
    return lambda rows: plain.next_states(rows, np.zeros((len(rows), problem.control_dim)), 0)


def _orbit(apply: Callable[[Array], Array], rows: Array, steps: int) -> Iterator[Array]:
    yield rows
    for _ in range(steps):
        rows = apply(rows)
        yield rows


def _tamed(apply: Callable[[Array], Array], rows: Array, steps: int) -> Iterator[Array]:
    """The orbit with growth scaled away, so that an unstable mode does not drown the others."""
    size = np.linalg.norm(rows) or 1.0

    def step(block: Array) -> Array:
        block = apply(block)
        return block / max(np.linalg.norm(block) / size, 1.0)

    return _orbit(step, rows, steps)


def _response_errors(model: LinearModel, starts: Array, steps: int) -> Array:
    """How far the model's free response to each start is from the true one, at each step."""
    true = _orbit(_free_step(model.problem), starts, steps)
    free = model.flow[:, : len(model.basis)].copy()
    reduced = _orbit(lambda rows: rows @ free.T, starts @ model.basis.T, steps)
    pairs = zip(true, reduced, strict=True)
    return np.array([np.linalg.norm(y - z @ model.basis, axis=1) for y, z in pairs])
