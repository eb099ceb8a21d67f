"""What was learned from a log: the step, its cost and where episodes end, in a few coordinates."""

from dataclasses import dataclass

import numpy as np

from tsa_gym.arrays import Array, Gradients
from tsa_gym.fitting.basis import Basis
from tsa_gym.fitting.support import Support
from tsa_gym.fitting.surface import Regressed, Surface

POWER = 4  # it tames a steep cost nearly as a logarithm does, and cannot overflow beyond the data


@dataclass(frozen=True, eq=False)
class Inputs:
    """Makes the points that surfaces take: the coordinates, the scaled control, then the time."""

    centre: Array
    half_range: Array
    n_steps: int

    def __call__(self, z: Array, controls: Array, n: float | Array) -> Array:
        points = np.empty((len(z), z.shape[1] + len(self.centre) + 1))
        points[:, : z.shape[1]] = z
        points[:, z.shape[1] : -1] = (controls - self.centre) / self.half_range
        points[:, -1] = 2 * n / self.n_steps - 1
        return points

    def split(self, gradients: Array) -> Gradients:
        """Gradients by a point, as those by the coordinates and by the control."""
        inputs = len(self.centre)
        return gradients[:, : -inputs - 1], gradients[:, -inputs - 1 : -1] / self.half_range


@dataclass(frozen=True, eq=False)
class Costs:
    """A step's cost, and the extra cost of ending: at the horizon, or `early`.

    Ends are few, so they are fitted to the coordinates and to the step's cost there, which they
    often resemble.
    """

    inputs: Inputs
    step: Surface
    unit: float  # brings a step's cost to the size of the coordinates
    final: Surface | None = None
    early: Surface | None = None
    least: float | None = (
        None  # if given, `step` is the POWER-th root of what a step costs beyond it
    )

    def running(self, z: Array, controls: Array, n: float | Array) -> Array:
        """What step n costs."""
        values = self.step(self.inputs(z, controls, n))[:, 0]
        return values if self.least is None else self.least + values**POWER

    def running_gradients(self, z: Array, controls: Array, n: float) -> Gradients:
        """By the coordinates and by the control."""
        points = self.inputs(z, controls, n)
        slopes = np.ones((len(z), 1))
        if self.least is not None:
            slopes = POWER * self.step(points) ** (POWER - 1)
        return self.inputs.split(self.step.pull_back(points, slopes))

    def ending_points(self, z: Array) -> Array:
        """What `final` and `early` take."""
        resting = self.running(z, self.inputs.centre, self.inputs.n_steps - 1)
        usual = self.step.constant[0] if self.least is None else self.least
        return np.column_stack([z, (resting - usual) / self.unit])

    def terminal(self, z: Array, ended: Array) -> Array:
        """What it costs to end at z. `ended` is where that is early."""
        values = np.zeros(len(z))
        for surface, rows in ((self.final, ~ended), (self.early, ended)):
            if surface is not None and rows.any():
                values[rows] = surface(self.ending_points(z[rows]))[:, 0]
        return values

    def terminal_gradient(self, z: Array, ended: Array) -> Array:
        """By the coordinates."""
        gradients = np.zeros_like(z)
        for surface, rows in ((self.final, ~ended), (self.early, ended)):
            if surface is not None and rows.any():
                outer = surface.pull_back(self.ending_points(z[rows]), np.ones((rows.sum(), 1)))
                inner = self.running_gradients(z[rows], self.inputs.centre, self.inputs.n_steps - 1)
                gradients[rows] = outer[:, :-1] + outer[:, -1:] * inner[0] / self.unit
        return gradients


@dataclass(frozen=True, eq=False)
class Model:
    """z' = z + change(z, u, n). Errors are those on episodes that a fit did not see."""

    basis: Basis
    inputs: Inputs
    change: Surface | Regressed
    support: Support
    errors: Array  # the root mean square in an entry of the state, after 1, 2, … steps
    largest_misses: Array  # (r,): of one step
    noise: Array  # (q, r): a square root of one step's covariance
    random: float  # the largest share of an entry's change that is missed, anew at each step
    hidden: float  # and that is missed as it was at the step before
    costs: Costs | None = None
    cost_error: float = 0.0
    ending: Surface | None = None  # at most zero where an episode ends

    def step(self, z: Array, controls: Array, n: float | Array) -> Array:
        """The coordinates after step n."""
        return z + self.change(self.inputs(z, controls, n))

    def pull_back(self, z: Array, controls: Array, n: float, costates: Array) -> Gradients:
        """The gradients of costates·step."""
        assert isinstance(self.change, Surface)
        pulled = self.change.pull_back(self.inputs(z, controls, n), costates)
        by_state, by_control = self.inputs.split(pulled)
        return costates + by_state, by_control

    def ended(self, z: Array) -> Array:
        """Whether an episode ends early at each state."""
        return np.zeros(len(z), dtype=bool) if self.ending is None else self.ending(z)[:, 0] <= 0

    @property
    def autonomous(self) -> bool:
        """Whether nothing depends on time."""
        return not (self.change.uses(-1) or (self.costs and self.costs.step.uses(-1)))
