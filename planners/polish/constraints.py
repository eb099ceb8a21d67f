"""All of a model's constraints as rows that must be at most zero, at levels 0 … H of a path.

A level's first rows are the state's. The control constraint's follow, or at the last level the
terminal inequalities and each terminal equality with both signs. Unused rows are `ABSENT`.
"""

from dataclasses import replace

import numpy as np

from planners.core.controls import ControlSpace
from planners.core.frame import Frame
from planners.core.model import Model
from planners.core.path import Path
from planners.polish.expansion import increment
from planners.polish.probes import Probes, across, evaluate
from tsa_gym.arrays import Array
from tsa_gym.differences import gradients_from, hessians_from, stencil

ABSENT = -1e300
# Both are distances in the frame. A plan keeps `MARGIN` inside an inequality, so that float32
# observations and actions cannot carry it across. An equality counts as met within `TOLERANCE`.
MARGIN = 6e-7
TOLERANCE = 1e-5
_MOST_PAIRS = 24  # in a larger frame, only the diagonal of the rows' second derivatives is taken


class ConstraintRows:
    """The rows of one model over one range of steps."""

    def __init__(self, model: Model, space: ControlSpace, path: Path) -> None:
        self._model, self._space, self._steps = model, space, path.steps
        self.count = self._shared = 0
        self.equality = np.zeros(0, bool)  # which of the last level's rows belong to one
        if model.is_constrained:
            state, control, n = path.states[:1], path.controls[:1], path.start + 1
            self._shared = model.constraint_values(state, n).shape[1]
            last = self._at_end(path.states[-1:]).shape[1]
            self.count = max(last, self._within(state, control, path.start).shape[1])
            both = 2 * self._terminal(path.states[-1:])[1].shape[1]
            self.equality = np.isin(np.arange(self.count), range(last - both, last))

    def values(self, states: Array, controls: Array) -> Array:
        """(H + 1, k, c), for k paths' (H + 1, k, d) states and (H, k, m) controls."""
        values = np.full((*states.shape[:2], self.count), ABSENT)
        if self.count:
            autonomous, start = self._model.autonomous, self._steps.start
            within = across(self._within, autonomous, start, states[:-1], controls)
            last = self._at_end(states[-1])
            values[:-1, :, : within.shape[2]], values[-1, :, : last.shape[1]] = within, last
            values[0, :, : self._shared] = ABSENT  # nothing can change the start
        return np.maximum(values, ABSENT)

    def expand(
        self, sites: list[tuple[Path, Frame, Array | None]]
    ) -> list[tuple[Array, Array | None]]:
        """For each path, its frame and any multipliers: the rows' slopes, and their weighted bend.

        The shapes are (H + 1, c, r + m) and (H + 1, r + m, r + m).
        """
        if not self.count:
            return [(np.zeros((len(p.states), 0, len(f.joined))), None) for p, f, _ in sites]
        batch = [self._probes(*site) for site in sites]
        found = evaluate(self._padded, self._model.autonomous, self._space, batch)
        expansions = []
        for probes, within in zip(batch, found, strict=True):
            moved = probes.moves[:, : len(probes.frame.directions)] @ probes.frame.directions
            values = self._filled(self._at_end(probes.path.states[-1] + moved))
            last = probes.read(values[None], slice(-1, None))
            slopes, *bend = map(np.concatenate, zip(within, last, strict=True))
            slopes[0, : self._shared] = 0.0
            slopes[~np.isfinite(slopes)] = 0.0
            expansions.append((slopes, np.nan_to_num(bend[0], False, 0, 0, 0) if bend else None))
        return expansions

    def violations(self, values: Array, slopes: Array) -> Array:
        """`Path.violations` from one path's rows, with those that are met to `TOLERANCE` as 0."""
        broken = np.where(values <= TOLERANCE * np.linalg.norm(slopes, axis=2), 0.0, values)
        by_step = broken[1:, : self._shared].max(axis=1, initial=0.0)
        by_step = np.maximum(by_step, broken[:-1, self._shared :].max(axis=1, initial=0.0))
        by_step[-1] = np.maximum(by_step[-1], broken[-1].max(initial=0.0))
        return np.where(np.isnan(by_step), np.inf, by_step)

    def forgiven(self, path: Path, frame: Frame) -> Path:
        """The path, without the violations that are within `TOLERANCE`."""
        if not path.violations.any():
            return path
        values = self.values(path.states[:, None], path.controls[:, None])[:, 0]
        slopes = self.expand([(path, frame, None)])[0][0]
        return replace(path, violations=self.violations(values, slopes))

    def _probes(self, path: Path, frame: Frame, multipliers: Array | None) -> Probes:
        size, h = len(frame.joined), increment(self._model)

        def read(values: Array, levels: slice) -> tuple[Array, ...]:
            slopes = gradients_from(values, size, h)
            if multipliers is None:
                return (slopes,)
            # Relative to the centre first, or an absent row's size would round the others away.
            weighted = (values - values[:, 2 * size, None]) @ multipliers[levels, :, None]
            return slopes, hessians_from(weighted[..., 0], size, h)

        pairs = multipliers is not None and size <= _MOST_PAIRS
        return Probes(path, frame, h * stencil(size, 0 if pairs else size), read)

    def _within(self, states: Array, controls: Array, n: int) -> Array:
        model = self._model
        parts = (
            model.constraint_values(states, n),
            model.control_constraint_values(states, controls, n),
        )
        return np.concatenate(parts, axis=1)

    def _padded(self, states: Array, controls: Array, n: int) -> Array:
        return self._filled(self._within(states, controls, n))

    def _filled(self, values: Array) -> Array:
        missing = self.count - values.shape[1]
        return np.hstack([values, np.zeros((len(values), missing))]) if missing else values

    def _at_end(self, states: Array) -> Array:
        shared = self._model.constraint_values(states, self._steps.stop)
        inequalities, errors = self._terminal(states)
        return np.hstack([shared, inequalities, errors, -errors])

    def _terminal(self, states: Array) -> tuple[Array, Array]:
        model = self._model
        if self._steps.stop < model.n_steps:
            return states[:, :0], states[:, :0]
        return model.terminal_constraint_values(states), model.terminal_equality_values(states)
