"""Classic optimal-control problems with known costs, for tests and benchmarks.

Each function builds a `Problem`. The costs in `CLASSICS` hold for the default arguments and for
these discretisations; other arguments make twins of the same kind.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from tsa_gym import Problem
from tsa_gym.arrays import Array

Bounds = tuple[float, float]

# Dynobench's bug trap, as segments (centre x, centre y, half width, half height).
_WALLS = np.array(
    [
        (4.5, 3, 0, 1.5),
        (3, 1.5, 1.5, 0),
        (3, 4.5, 1.5, 0),
        (1.5, 4.05, 0, 0.45),
        (1.5, 1.95, 0, 0.45),
    ]
)


def upright(horizon: float = 10.0, growth: float = 20.0, bound: float = 20.0) -> Problem:
    """A pendulum linearised at the top, θ̈ = growth·θ + u. Errors grow like e^(√growth·t)."""
    return Problem.linear_quadratic(
        A=[[0, 1], [growth, 0]], B=[0, 1], Q=1, R=0.1,
        initial_state=[0.1, 0], dt=0.05, horizon=horizon, control_bounds=(-bound, bound),
    )  # fmt: skip


def luus_cstr(bounds: Bounds = (0.0, 100.0), start: Bounds = (0.09, 0.09)) -> Problem:
    """Luus's stirred-tank reactor, with a loose bound. A second minimum costs 0.2437."""

    def slope(y: Array, u: Array, t: float) -> Array:
        temperature, concentration = y[:, 0], y[:, 1]
        reaction = (concentration + 0.5) * np.exp(25 * temperature / (temperature + 2))
        cooling = (u[:, 0] + 2) * (temperature + 0.25)
        return np.column_stack([reaction - cooling, 0.5 - concentration - reaction])

    return Problem.from_ode(
        f=slope, running_cost=lambda y, u, t: _squares(y) + 0.1 * _squares(u),
        initial_state=start, dt=0.01, horizon=0.78, control_bounds=bounds, autonomous=True,
    )  # fmt: skip


def bug_trap(dt: float = 0.25, squared: bool = False, goal: Bounds = (5.2, 3.0)) -> Problem:
    """A unicycle that must leave Dynobench's trap by the side that faces away from the goal.

    `squared` states the clearance from the walls by squared distances.
    """
    radius, side = 0.35, 6.0

    def slope(y: Array, u: Array, t: float) -> Array:
        speed, heading = u[:, 0], y[:, 2]
        return np.column_stack([speed * np.cos(heading), speed * np.sin(heading), u[:, 1]])

    def overlaps(y: Array, t: float) -> Array:
        position = y[:, :2]
        beyond = np.maximum(np.abs(position[:, None] - _WALLS[:, :2]) - _WALLS[:, 2:], 0)
        distances = (beyond**2).sum(axis=2)
        walls = radius**2 - distances if squared else radius - np.sqrt(distances + 1e-12)
        return np.hstack([walls, -position, position - side])

    return Problem.from_ode(
        f=slope, running_cost=lambda y, u, t: _squares(u), constraint=overlaps,
        terminal_cost=lambda y: 100 * _squares(y[:, :2] - np.array(goal)),
        initial_state=[3.8, 3, 0], dt=dt, horizon=30.0,
        control_bounds=([-0.5, -0.5], [0.5, 0.5]), autonomous=True,
    )  # fmt: skip


def goddard_si(horizon: float = 206.661, dry_mass: float = 67.9833) -> Problem:
    """Goddard's rocket in SI units. The control burns fuel, and the cost is minus the height."""

    def slope(y: Array, u: Array, t: float) -> Array:
        height, speed, mass, burn = y[:, 0], y[:, 1], y[:, 2], u[:, 0]
        force = 2060 * burn - 0.01227 * np.exp(-1.45e-4 * height) * speed**2
        return np.column_stack([speed, force / mass - 9.81, -burn])

    return Problem.from_ode(
        f=slope, terminal_cost=lambda y: -y[:, 0],
        constraint=lambda y, t: np.column_stack([dry_mass - y[:, 2], -y[:, 0]]),
        initial_state=[0, 0, 214.839], dt=horizon / 100, horizon=horizon,
        control_bounds=(0, 9.525515), autonomous=True,
    )  # fmt: skip


def bryson_denham(tolerance: float | None = 0.0, limit: float = 1 / 9) -> Problem:
    """Bryson and Denham's mass, which must turn round before `limit` and end at (0, −1).

    The end is stated as opposite inequalities that allow `tolerance` and apply at the horizon
    only. With None, it is a `terminal_equality`.
    """

    def miss(y: Array) -> Array:
        return y - np.array([0.0, -1.0])

    def limits(y: Array, t: float) -> Array:
        if tolerance is None:
            return y[:, :1] - limit
        ends = np.hstack([miss(y), -miss(y)]) - tolerance if t > 1 - 1e-9 else -np.ones((len(y), 4))
        return np.hstack([y[:, :1] - limit, ends])

    return Problem.from_ode(
        f=_pushed_mass, running_cost=lambda y, u, t: _squares(u) / 2, constraint=limits,
        terminal_equality=miss if tolerance is None else None, autonomous=tolerance is None,
        initial_state=[0, 1], dt=0.02, horizon=1.0, control_bounds=(-20, 20),
    )  # fmt: skip


def fuller(offset: float = 0.01, dt: float = 0.01) -> Problem:
    """Fuller's chattering problem as mintOC states it: the push is +1 or −1."""
    return Problem.from_ode(
        f=lambda y, u, t: _pushed_mass(y, 1 - 2 * u, t), running_cost=lambda y, u, t: y[:, 0] ** 2,
        terminal_cost=lambda y: _squares(y - np.array([offset, 0.0])),
        initial_state=[offset, 0], dt=dt, horizon=1.0, control_set=[[0], [1]], autonomous=True,
    )  # fmt: skip


def schrodinger(points: int = 24, level: int = 2) -> Problem:
    """A field u·x lifts a particle in a box from the ground state to the excited state `level`.

    The state is the real part, then the imaginary part. The gradient vanishes at u = 0.
    """
    dt, numbers = 0.01, np.arange(1, points + 1)
    x = numbers / (points + 1)
    modes = np.sin(np.pi * x[:, None] * numbers) * np.sqrt(2 / (points + 1))
    flight = (modes * np.exp(-1j * dt * (np.pi * numbers) ** 2 / 2)) @ modes.T
    flight = np.block([[flight.real, flight.imag], [-flight.imag, flight.real]])
    overlap = np.kron(np.eye(2), modes[:, [level]])

    def step(y: Array, u: Array, t: float) -> Array:
        angle, real, imaginary = u * (dt * (x - 0.5)), y[:, :points], y[:, points:]
        cos, sin = np.cos(angle), np.sin(angle)
        return np.hstack([cos * real - sin * imaginary, cos * imaginary + sin * real]) @ flight

    return Problem(
        step=step, running_cost=lambda y, u, t: 1e-5 * _squares(u),
        terminal_cost=lambda y: 1 - _squares(y @ overlap),
        initial_state=np.concatenate([modes[:, 0], np.zeros(points)]), dt=dt, horizon=1.0,
        control_bounds=(-50, 50), autonomous=True,
    )  # fmt: skip


def soft_floor(floor: float = 0.4, charge: float = 10.0, points: int = 20) -> Problem:
    """A rod that pays `charge` for each degree that its middle lies below `floor`: a kink."""
    dt, dx = 0.05, 1 / (points + 1)
    x, identity = dx * np.arange(1, points + 1), np.eye(points)
    laplacian = (np.eye(points, k=-1) - 2 * identity + np.eye(points, k=1)) / dx**2
    diffuse = np.linalg.inv(identity - dt * 0.1 * laplacian).T
    heat = dt * np.array([x < 0.3, x > 0.7]) @ diffuse

    def rate(y: Array, u: Array, t: float) -> Array:
        shortfall = np.maximum(floor - y[:, points // 2], 0)
        return dx * _squares(y) + 0.01 * _squares(u) + charge * shortfall

    return Problem(
        step=lambda y, u, t: y @ diffuse + u @ heat, running_cost=rate,
        initial_state=np.sin(np.pi * x), dt=dt, horizon=1.5, control_bounds=([-2, -2], [2, 2]),
    )  # fmt: skip


def van_der_pol_path(floor: float = -0.4, horizon: float = 5.0) -> Problem:
    """Van der Pol's oscillator, whose velocity must stay above `floor`."""

    def slope(y: Array, u: Array, t: float) -> Array:
        velocity, position = y[:, 0], y[:, 1]
        return np.column_stack([velocity * (1 - position**2) - position + u[:, 0], velocity])

    return Problem.from_ode(
        f=slope, running_cost=lambda y, u, t: _squares(y) + _squares(u),
        constraint=lambda y, t: floor - y[:, 0],
        initial_state=[0, 1], dt=0.05, horizon=horizon, control_bounds=(-0.3, 1), autonomous=True,
    )  # fmt: skip


def catalyst_mixing(horizon: float = 1.0, back_rate: float = 10.0) -> Problem:
    """Gunn and Thomas's blend of two catalysts along a reactor. It has a singular arc."""

    def slope(y: Array, u: Array, t: float) -> Array:
        first, second, blend = y[:, 0], y[:, 1], u[:, 0]
        forward = blend * (first - back_rate * second)
        return np.column_stack([-forward, forward - (1 - blend) * second])

    return Problem.from_ode(
        f=slope, terminal_cost=lambda y: y[:, 0] + y[:, 1] - 1,
        initial_state=[1, 0], dt=0.01, horizon=horizon, control_bounds=(0, 1), autonomous=True,
    )  # fmt: skip


def jacobson_gershwin_lele(speed: float = 1.0, horizon: float = 5.0) -> Problem:
    """Jacobson, Gershwin and Lele's mass, with no charge on the control. It has a singular arc."""
    return Problem.from_ode(
        f=_pushed_mass, running_cost=lambda y, u, t: y[:, 0] ** 2,
        initial_state=[0, speed], dt=0.05, horizon=horizon, control_bounds=(-1, 1), autonomous=True,
    )  # fmt: skip


def cart_pole_weak(force: float = 2.0, horizon: float = 6.0) -> Problem:
    """A cart whose motor needs several swings to raise its pole. Rest is a stationary point."""
    cart_mass, pole_mass, length, gravity = 1.0, 0.3, 0.5, 9.81

    def slope(y: Array, u: Array, t: float) -> Array:
        sin, cos, spin = np.sin(y[:, 1]), np.cos(y[:, 1]), y[:, 3]
        pull = pole_mass * sin * (gravity * cos + length * spin**2)
        cart = (u[:, 0] + pull) / (cart_mass + pole_mass * sin**2)
        return np.column_stack([y[:, 2], spin, cart, -(cart * cos + gravity * sin) / length])

    def miss(y: Array) -> Array:
        return 100 * y[:, 0] ** 2 + 200 * (1 + np.cos(y[:, 1])) + 10 * _squares(y[:, 2:])

    return Problem.from_ode(
        f=slope, running_cost=lambda y, u, t: 0.1 * _squares(u), terminal_cost=miss,
        initial_state=np.zeros(4), dt=0.05, horizon=horizon, control_bounds=(-force, force),
        autonomous=True,
    )  # fmt: skip


def cliff(edge: float = 1.15, charge: float = 20.0) -> Problem:
    """A mass whose goal, 1, lies beside a steep charge. It is meant for `process_noise=0.12`.

    Under that noise, dynamic programming on a dense grid costs 1.05 in the mean.
    """

    def rate(y: Array, u: Array, t: float) -> Array:
        return (y[:, 0] - 1) ** 2 + charge * expit((y[:, 0] - edge) / 0.02) + 0.05 * _squares(u)

    return Problem.from_ode(
        f=_pushed_mass, running_cost=rate,
        initial_state=[0, 0], dt=0.1, horizon=4, control_bounds=(-1, 1), autonomous=True,
    )  # fmt: skip


def _squares(rows: Array) -> Array:
    return (rows**2).sum(axis=1)


def _pushed_mass(y: Array, u: Array, t: float) -> Array:
    return np.column_stack([y[:, 1], u[:, 0]])


class Classic(NamedTuple):
    """A noise-free problem and the least cost known for it."""

    build: Callable[..., Problem]
    cost: float
    smooth_and_small: bool = True  # twice differentiable, continuous controls, at most 4 states


CLASSICS = {
    classic.build.__name__: classic
    for classic in (
        Classic(upright, 0.1727662),
        Classic(luus_cstr, 0.1331772),
        Classic(goddard_si, -157345.3),
        Classic(bryson_denham, 4.003438),
        Classic(van_der_pol_path, 2.979342),
        Classic(catalyst_mixing, -0.04805562),
        Classic(jacobson_gershwin_lele, 0.2684418),
        Classic(cart_pole_weak, 9.937513),
        Classic(bug_trap, 4.196130, smooth_and_small=False),
        Classic(fuller, 1.459395e-5, smooth_and_small=False),
        Classic(schrodinger, 0.004541868, smooth_and_small=False),
        Classic(soft_floor, 0.2603562, smooth_and_small=False),
    )
}
