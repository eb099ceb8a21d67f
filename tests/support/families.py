"""Random problems with rival routes and a known optimum, so that no one can tune to a handful.

A seed draws a problem whose optimum a dense grid finds. It is then disguised: other units, an
offset, a rotation, and for every fifth seed 28 more entries that cost nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from tsa_gym import Problem


class Draw(NamedTuple):
    problem: Problem
    noise: float
    grid: dict | None
    parts: tuple = ()  # if the grid is None: independent problems, each with its grid's arguments
    inward: object = None  # states -> the entries of those parts


def landscape(rng):
    """A boat in a current crosses hills and wells."""
    centres, heights, widths = (
        rng.uniform(-2.5, 2.5, (25, 2)),
        rng.uniform(-1, 5, 25),
        rng.uniform(0.2, 0.5, 25),
    )
    current, goal = rng.uniform(-0.5, 0.5, 2), rng.uniform(1, 2.5, 2)

    def cost(y, u, t):
        return (
            2
            + np.exp(-((y[:, None] - centres) ** 2).sum(2) / (2 * widths**2)) @ heights
            + 0.3 * (u**2).sum(1)
        )

    problem = Problem(
        step=lambda y, u, t: y + 0.25 * (u + current * np.cos(y[:, ::-1])),
        running_cost=cost,
        terminal_cost=lambda y: ((y - goal) ** 2).sum(1),
        initial_state=rng.uniform(-2.5, -1, 2),
        dt=0.25,
        horizon=8,
        control_bounds=([-1, -1], [1, 1]),
        autonomous=True,
    )
    return Draw(
        problem,
        rng.uniform(0.1, 0.25),
        {"box": [(-4.5, -4.5), (4.5, 4.5)], "points": 201, "levels": 9},
    )


def oscillator(rng, **controls):
    """A weak force must pump a mass over a row of humps, and stop it."""
    humps, wave, goal, force = (
        rng.uniform(0.6, 1.4),
        rng.uniform(1.5, 2.5),
        rng.uniform(1, 2.5),
        rng.uniform(0.3, 0.6),
    )

    def step(y, u, t):
        speed = y[:, 1] + 0.2 * (
            force * u[:, 0] - humps * np.sin(wave * y[:, 0]) - 0.1 * y[:, 0] - 0.05 * y[:, 1]
        )
        return np.column_stack([y[:, 0] + 0.2 * speed, speed])

    problem = Problem(
        step=step,
        running_cost=lambda y, u, t: (
            np.tanh(y[:, 0] - goal) ** 2 + 0.05 * (y[:, 1] ** 2 + u[:, 0] ** 2)
        ),
        initial_state=rng.uniform(-0.5, 0.5, 2),
        dt=0.2,
        horizon=16,
        autonomous=True,
        **(controls or {"control_bounds": (-1, 1)}),
    )
    return Draw(
        problem, rng.uniform(0.03, 0.1), {"box": [(-6, -3.5), (6, 3.5)], "points": 401, "levels": 9}
    )


def switched(rng):
    """The oscillator, with a force that is either one way or the other."""
    return oscillator(rng, control_set=[-1, 1])


def doors(rng):
    """Three walls pass in turn, each with a narrow door and a wide one."""
    narrow, wide = rng.uniform(-1, 1, 3), rng.choice([-1, 1], 3) * rng.uniform(2, 3, 3)

    def cost(y, u, t):
        wall, phase = divmod(round(t / 0.1), 10)
        if phase < 8:
            return 0.5 * u[:, 0] ** 2
        shut = expit((np.abs(y[:, 0] - narrow[wall]) - 0.2) / 0.03) * expit(
            (np.abs(y[:, 0] - wide[wall]) - 1) / 0.03
        )
        return 0.5 * u[:, 0] ** 2 + 100 * shut

    problem = Problem(
        step=lambda y, u, t: y + 0.1 * u,
        running_cost=cost,
        terminal_cost=lambda y: 1 + 0.2 * y[:, 0] ** 2,
        initial_state=[0.0],
        dt=0.1,
        horizon=3,
        control_bounds=(-5, 5),
    )
    return Draw(problem, rng.uniform(0.2, 0.6), {"box": [-8, 8], "points": 3201, "levels": 101})


def stock(rng):
    """A store with seasonal demand, and a charge for each order."""
    demand, shortage, charge = rng.uniform(0.3, 1.5, 24), rng.uniform(4, 12), rng.uniform(1, 5)

    def cost(y, u, t):
        return (
            np.maximum(y[:, 0], 0)
            - shortage * np.minimum(y[:, 0], 0)
            + charge * np.tanh(10 * u[:, 0])
        )

    problem = Problem(
        step=lambda y, u, t: y + u - demand[min(round(t), 23)],
        running_cost=cost,
        initial_state=[1.0],
        dt=1,
        horizon=24,
        control_bounds=(0, 5),
    )
    return Draw(problem, rng.uniform(0.15, 0.5), {"box": [-8, 12], "points": 2001, "levels": 201})


def brink(rng):
    """A cart should rest close to an edge, on a slope that tips it over."""
    gap, tilt, charge = rng.uniform(0.1, 0.3), rng.uniform(0, 0.6), rng.uniform(10, 50)
    problem = Problem(
        step=lambda y, u, t: y + 0.1 * np.column_stack([y[:, 1], u[:, 0] + tilt * np.sin(y[:, 0])]),
        running_cost=lambda y, u, t: (
            (y[:, 0] - 1) ** 2 + charge * expit((y[:, 0] - 1 - gap) / 0.03) + 0.05 * u[:, 0] ** 2
        ),
        initial_state=[rng.uniform(-0.5, 0.3), 0],
        dt=0.1,
        horizon=5,
        control_bounds=(-1, 1),
        autonomous=True,
    )
    return Draw(
        problem,
        rng.uniform(0.05, 0.15),
        {"box": [(-2, -2.5), (3, 2.5)], "points": 401, "levels": 11},
    )


def convoy(rng):
    """Three entries and two inputs: the cart at its edge, and a second body that picks a berth."""
    cart, berths = brink(rng), rng.uniform(0.5, 1.5, 2) * [-1, 1]
    depths = rng.uniform(0.5, 1, 2)

    def mooring(y, u, t):
        return 1 - np.exp(-((y - berths) ** 2) / 0.18) @ depths + 0.2 * u[:, 0] ** 2

    shared = {"dt": 0.1, "horizon": 5, "autonomous": True}
    boat = Problem(
        step=lambda y, u, t: y + 0.1 * u,
        running_cost=mooring,
        initial_state=[0.0],
        control_bounds=(-1, 1),
        **shared,
    )
    first = cart.problem
    problem = Problem(
        step=lambda y, u, t: np.hstack(
            [first.step(y[:, :2], u[:, :1], t), y[:, 2:] + 0.1 * u[:, 1:]]
        ),
        running_cost=lambda y, u, t: (
            first.running_cost(y[:, :2], u[:, :1], t) + mooring(y[:, 2:], u[:, 1:], t)
        ),
        initial_state=np.append(first.initial_state, 0.0),
        control_bounds=([-1, -1], [1, 1]),
        **shared,
    )
    parts = (first, cart.grid), (boat, {"box": [-4, 4], "points": 1601, "levels": 41})
    return Draw(problem, cart.noise, None, parts, lambda states: states)


def reef(rng):
    """A boat must pass round rocks, which are constraints."""
    centres, radii = rng.uniform(-1.1, 1.1, (4, 2)), rng.uniform(0.25, 0.55, 4)
    problem = Problem(
        step=lambda y, u, t: y + 0.2 * u,
        running_cost=lambda y, u, t: 0.2 + 0.5 * (u**2).sum(1),
        terminal_cost=lambda y: 5 * ((y - [2, 0]) ** 2).sum(1),
        constraint=lambda y, t: radii - np.linalg.norm(y[:, None] - centres, axis=2),
        initial_state=[-2.2, rng.uniform(-0.5, 0.5)],
        dt=0.2,
        horizon=5,
        control_bounds=([-1.5, -1.5], [1.5, 1.5]),
        autonomous=True,
    )
    return Draw(
        problem,
        rng.uniform(0.08, 0.2),
        {"box": [(-3.2, -2.6), (3.2, 2.6)], "points": 201, "levels": 9, "price": 20},
    )


def rod(rng):
    """The heat equation, heated at one end. The cost sees its mean and its tilt, which are modes.

    There are two good temperatures, and a steep charge for a large tilt.
    """
    cells, dt, diffusivity = int(rng.integers(24, 64)), 0.1, rng.uniform(0.05, 0.15)
    x, waves = (np.arange(cells) + 0.5) / cells, np.arange(cells)
    modes = np.cos(np.pi * np.outer(waves, x)) * np.sqrt(np.where(waves, 2, 1) / cells)[:, None]
    decay = 1 / (
        1 + dt * (0.1 + diffusivity * (2 * cells * np.sin(np.pi * waves / 2 / cells)) ** 2)
    )
    heating = modes @ np.exp(-x / 0.2)
    heating /= heating[0]
    goals, depths, limit = (
        rng.uniform([0.3, 1.0], [0.6, 1.6]),
        rng.uniform([0.4, 0.8], [0.7, 1]),
        rng.uniform(0.25, 0.5),
    )

    def cost(y, u, t):
        wells = np.exp(-((y[:, :1] - goals) ** 2) / 0.06) @ depths
        return 1.1 - wells + 10 * expit((y[:, 1] - limit) / 0.03) + 0.05 * u[:, 0] ** 2

    shared = {"dt": dt, "horizon": 5, "control_bounds": (-1, 1.5), "autonomous": True}
    seen = Problem(
        step=lambda y, u, t: (y + dt * u * heating[:2]) * decay[:2],
        running_cost=cost,
        initial_state=[0, 0],
        **shared,
    )
    flow, source = modes.T * decay @ modes, dt * heating * decay @ modes
    problem = Problem(
        step=lambda y, u, t: y @ flow + u * source,
        running_cost=lambda y, u, t: cost(y @ modes[:2].T, u, t),
        initial_state=np.zeros(cells),
        **shared,
    )
    parts = ((seen, {"box": [(-1.5, -1.2), (3, 1.5)], "points": 401, "levels": 21}),)
    return Draw(problem, rng.uniform(0.05, 0.15), None, parts, lambda states: states @ modes[:2].T)


FAMILIES = landscape, oscillator, switched, doors, stock, brink, convoy, reef, rod


def disguised(problem, rng, extra=0):
    """The same problem in other coordinates, the map back to its own, and their unit."""
    size, unit, growth = problem.state_dim, 10 ** rng.uniform(-2, 2), rng.uniform(0.9, 1.02)
    turn = np.linalg.qr(rng.normal(size=(size + extra, size + extra)))[0]
    offset = unit * rng.uniform(-20, 20, size + extra)

    def inward(z):
        return ((z - offset) @ turn.T / unit)[:, :size]

    def step(z, u, t):
        y = (z - offset) @ turn.T / unit
        return (
            offset
            + unit * np.hstack([problem.step(y[:, :size], u, t), growth * y[:, size:]]) @ turn
        )

    hidden = Problem(
        step=step,
        running_cost=lambda z, u, t: problem.running_cost(inward(z), u, t),
        terminal_cost=lambda z: problem.terminal_cost(inward(z)),
        constraint=problem.constraint and (lambda z, t: problem.constraint(inward(z), t)),
        initial_state=offset + unit * np.append(problem.initial_state, np.zeros(extra)) @ turn,
        control_bounds=problem.control_bounds if problem.control_set is None else None,
        control_set=problem.control_set,
        dt=problem.dt,
        horizon=problem.horizon,
        autonomous=problem.autonomous,
    )
    return hidden, inward, unit
