"""Small plants, and a planner that costs nothing, for the tests of estimation."""

import numpy as np

from planners.base import ModelPlanner
from tsa_gym import Problem


class Feedback(ModelPlanner):
    """Holds a cart at zero, against the load that it has estimated, with a small wiggle."""

    wiggle = 0.0

    def _control(self, state, n, row):
        push = -3 * state[0] - 3 * state[1] - self.parameters.get("load", 0.0)
        return np.array([push + self.wiggle * np.sin(n)])


def cart(mass=1.0, drag=0.0, load=0.0, gain=1.0, weight=1.0, dt=0.1, steps=50, **keywords):
    def step(y, u, t):
        force = gain * u[:, 0] + load - drag * y[:, 1]
        return y + dt * np.column_stack([y[:, 1] + dt / 2 * force / mass, force / mass])

    keywords.setdefault("control_bounds", None if "control_set" in keywords else (-50, 50))
    return Problem(
        step=step,
        running_cost=lambda y, u, t: weight * (y**2).sum(1) + 0.1 * u[:, 0] ** 2,
        initial_state=[1.0, 0.0],
        dt=dt,
        horizon=steps * dt,
        autonomous=True,
        **keywords,
    )


def play(env, planner, seed=0, seen=None, kicks=None, acted=None):
    """The states and any estimates. `seen` and `acted` change observations and actions."""
    obs, states, estimates, done = env.reset(seed=seed)[0], [], [], False
    while not done:
        n = env.unwrapped.step_index
        obs = obs if seen is None else seen(obs.copy(), n)
        action = planner.act(obs)
        states.append(env.unwrapped.state.copy())
        if planner.estimator is not None:
            estimates.append(planner.estimate(obs))
        env.unwrapped.state = env.unwrapped.state + (kicks or {}).get(n, 0.0)
        obs, _, done, *_ = env.step(action if acted is None else acted(action, n))
    return np.array(states), *(np.stack(estimates, 1) if estimates else (None, None))
