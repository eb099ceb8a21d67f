"""Which nodes of a level to keep, when rewards may say nothing of which are good."""

import numpy as np
from scipy.spatial.distance import cdist

from planners.simulator.model import SimulatorModel
from planners.simulator.state.variables import Layout
from planners.tree.spread import merged
from tsa_gym.arrays import Array

_DIMENSIONS = 16  # a larger state is measured by this many random projections
_TRIES = 4  # directions for each corner, since many find the same; with 1, Acrobot is 4% slower
_SCOUTS = 8  # one in this many nodes goes on where no reward seen so far could pay


class Spread:
    """Coordinates in which the rows seen so far spread equally in all directions.

    A `Chart` is of one level. With that, a balancing task of the tests earns 30% less.
    """

    def __init__(self, layout: Layout) -> None:
        self._columns = np.flatnonzero(layout.numeric)
        size = min(len(self._columns), _DIMENSIONS)
        self._projection = None
        if len(self._columns) > size:
            self._projection = np.random.default_rng(0).standard_normal((len(self._columns), size))
        self._scatter = np.zeros((size, size))

    def learn(self, rows: Array) -> None:
        """Take in one level. A clock does not vary within it, and so gets no weight."""
        centred = self._project(rows - rows[0])
        centred -= centred.mean(axis=0)
        scatter = self._scatter + centred.T @ centred / len(rows)
        if np.isfinite(scatter).all():
            self._scatter = scatter

    def coordinates(self, changes: Array) -> Array:
        """Of differences between rows."""
        sizes = np.sqrt(np.diag(self._scatter))
        if not sizes.any():
            return np.zeros((len(changes), 1))
        weights = np.where(sizes > 0, 1 / sizes, 0.0)
        variances, axes = np.linalg.eigh(weights[:, None] * self._scatter * weights)
        real = variances > 1e-6 * variances[-1]
        return self._project(changes) @ (weights[:, None] * axes / np.sqrt(variances))[:, real]

    def _project(self, changes: Array) -> Array:
        chosen = changes[:, self._columns]
        return chosen if self._projection is None else chosen @ self._projection


class HullSelector:
    """Keeps the extremes of a level along random directions, and then the best of each cell.

    An extreme is the best node under some linear guess at the cost to go. Where costs tie, those
    are the corners of the level's hull, which keep the edge of what is reachable moving as fast as
    it can. Where the episode can fall, most of the level goes instead to the nodes that are
    furthest from falling.

    One selector serves one tree, whose edges are `hold` steps long. Branches that cannot beat an
    ending, or a known path's cost, the `ceiling`, go on only as a few scouts.
    """

    def __init__(
        self,
        model: SimulatorModel,
        spread: Spread,
        root: Array,
        depth: int,
        hold: int,
        ceiling: float,
    ) -> None:
        self._root = root
        self._ceiling, self.narrowest = ceiling, np.inf  # the least width that has dropped a node
        self._model, self._spread, self._left, self._hold = model, spread, depth, hold
        self.latest = np.zeros((0, 0)), np.zeros(0)  # the rows last kept, and their costs
        self._rng = np.random.default_rng(0)

    def __call__(self, rows: Array, costs: Array, violated: Array, width: int) -> Array:
        """The rows to keep, best first."""
        self._left -= self._hold
        order = self._distinct(rows, np.argsort(costs, kind="stable"))
        over = rows[order, -1] == 1
        ended, running = order[over], order[~over]
        # To tie with an ending is enough, since that may be a hole that has paid nothing.
        known = costs[ended].min(initial=np.nextafter(self._ceiling, -np.inf))
        hopeful = costs[running] + self._least_to_go() <= known
        scouts = width // _SCOUTS if hopeful.any() or ended.size else -(-width // _SCOUTS)
        groups = [(running[hopeful], width), (running[~hopeful], scouts)]
        if running.size:
            self._spread.learn(rows[running])
        keep = np.zeros(len(rows), bool)
        keep[ended] = True
        for group, count in groups:
            keep[group[self._thin(rows[group], costs[group], count)]] = True
        if not keep[order].all():
            self.narrowest = min(self.narrowest, width)
        order = order[keep[order]]
        self.latest = rows[order], costs[order]
        return order

    def _risks(self, rows: Array, falls: Array) -> Array:
        """How far each row has gone from the root towards the nearest fall, from 0 to 1.

        The distance from the falls alone would favour a side on which none has been met yet.
        """
        places, falls = (self._spread.coordinates(each - self._root) for each in (rows, falls))
        gone = np.linalg.norm(places, axis=1)
        return gone / np.maximum(gone + cdist(places, falls).min(axis=1), 1e-300)

    def _distinct(self, rows: Array, order: Array) -> Array:
        """The first of each set of rows that differ only in bookkeeping."""
        keys = np.ascontiguousarray(rows[order][:, self._model.counted])
        firsts = np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), return_index=True)[1]
        return order[np.sort(firsts)]

    def _least_to_go(self) -> float:
        """The least that the rest could cost, if no step pays better than some step has."""
        going_on, ending = self._model.least_costs
        if self._left <= 0:
            return 0.0
        return min(going_on * self._left, ending + min(going_on, 0.0) * (self._left - 1))

    def _thin(self, rows: Array, costs: Array, count: int) -> Array:
        """At most `count` of the rows, which come cheapest first."""
        if len(rows) <= count or not count:
            return np.arange(min(len(rows), count))
        points = self._spread.coordinates(rows - rows[0])
        tied, keep = costs[0] == costs[-1], np.zeros(len(rows), bool)
        if tied and (falls := self._model.falls(self._left)):
            order = np.argsort(risks := self._risks(rows, np.array(falls)), kind="stable")
            keep[order[merged(points[order], risks[order], -(-3 * count // 4))]] = True
        extremes = count - keep.sum() if tied else count // 4 + 1
        tries = extremes * (_TRIES if tied else 1)
        directions = self._rng.standard_normal((points.shape[1], tries))
        heights = points @ directions
        if not tied:
            # Half of the directions ignore the cost, and the others weigh it more and more.
            weights = 4 * np.linspace(1, -1, directions.shape[1]).clip(0) ** 2
            prices = weights * heights.std() / costs.std()
            heights -= np.outer(costs - costs[0], prices)
        keep[list(dict.fromkeys(heights.argmax(axis=0)))[:extremes]] = True
        others = np.flatnonzero(~keep)
        if room := count - int(keep.sum()):
            keep[others[merged(points[others], costs[others], room)]] = True
        return np.flatnonzero(keep)
