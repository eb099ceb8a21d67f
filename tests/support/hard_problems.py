"""Problems whose best route pays late, or is best only under noise."""

import numpy as np
from scipy.special import expit

from tsa_gym import Problem

cols = np.column_stack


def pendulum(start=(np.pi, 0.0), steps=200):
    """Gymnasium's Pendulum. The motor is weak, so the best path first swings away from the top."""

    def step(y, u, t):
        speed = np.clip(y[:, 1] + 0.05 * (15 * np.sin(y[:, 0]) + 3 * u[:, 0]), -8, 8)
        return cols([y[:, 0] + 0.05 * speed, speed])

    def cost(y, u, t):
        angle = (y[:, 0] + np.pi) % (2 * np.pi) - np.pi
        return (angle**2 + 0.1 * y[:, 1] ** 2 + 0.001 * u[:, 0] ** 2) / 0.05

    return Problem(
        step=step,
        running_cost=cost,
        initial_state=start,
        dt=0.05,
        horizon=0.05 * steps,
        control_bounds=(-2, 2),
        autonomous=True,
    )


def wells(seed):
    """A point crosses sixty random hills and wells, and should settle in the best one."""
    rng = np.random.default_rng(seed)
    centres, heights, widths = (
        rng.uniform(-3.5, 3.5, (60, 2)),
        rng.uniform(-2, 4, 60),
        rng.uniform(0.12, 0.45, 60),
    )

    def cost(y, u, t):
        squares = ((y[:, None] - centres) ** 2).sum(2)
        return 3 + np.exp(-squares / (2 * widths**2)) @ heights + 0.1 * (u**2).sum(1)

    return Problem(
        step=lambda y, u, t: y + 0.2 * u,
        running_cost=cost,
        initial_state=[0, 0],
        dt=0.2,
        horizon=16,
        control_bounds=([-1, -1], [1, 1]),
        autonomous=True,
    )


def acrobot(horizon, torque):
    """Sutton's acrobot, to upright and at rest."""

    def f(y, u, t):
        a, b, da, db = y.T
        m11, m12, m22 = 3.5 + np.cos(b), 1.25 + 0.5 * np.cos(b), 1.25
        tip = 4.9 * np.sin(a + b)
        r1 = 0.5 * np.sin(b) * db * (db + 2 * da) - 14.7 * np.sin(a) - tip
        r2 = u[:, 0] - 0.5 * np.sin(b) * da**2 - tip
        det = m11 * m22 - m12**2
        return cols([da, db, (m22 * r1 - m12 * r2) / det, (m11 * r2 - m12 * r1) / det])

    def away(y):
        return 100 * (
            2 + np.cos(y[:, 0]) + np.cos(y[:, 0] + y[:, 1]) + 0.1 * (y[:, 2] ** 2 + y[:, 3] ** 2)
        )

    return Problem.from_ode(
        f=f,
        running_cost=lambda y, u, t: 0.1 * u[:, 0] ** 2,
        terminal_cost=away,
        initial_state=np.zeros(4),
        dt=0.1,
        horizon=horizon,
        control_bounds=(-torque, torque),
        autonomous=True,
    )


def catalyst_blend(stages=10):
    """Luus's bifunctional catalyst, which has hundreds of local minima; -1000 times the benzene."""
    cubics = np.array(
        [
            [2.918487e-3, -8.045787e-3, 6.749947e-3, -1.416647e-3],
            [9.509977, -35.00994, 42.83329, -17.33333],
            [26.82093, -95.56079, 113.0398, -44.29997],
            [208.7241, -719.8052, 827.7466, -316.6655],
            [1.350005, -6.850027, 12.16671, -6.666689],
            [1.921995e-2, -7.945320e-2, 0.1105660, -5.033333e-2],
            [0.1323596, -0.4696255, 0.5539323, -0.2166664],
            [7.339981, -25.27328, 29.93329, -11.99999],
            [-0.3950534, 1.679353, -1.777829, 0.4974987],
            [-2.504665e-5, 1.005854e-2, -1.986696e-2, 9.833470e-3],
        ]
    )
    reactions = [(0, 1), (1, 2), (1, 4), (4, 1), (4, 3), (3, 4), (5, 4), (4, 5), (4, 6), (6, 4)]
    pattern, dt, eye = np.zeros((10, 7, 7)), 2000 / stages, np.eye(7)
    for i, (source, product) in enumerate(reactions):
        pattern[i, source, source], pattern[i, product, source] = -1, 1

    def step(y, u, t):  # stiff, so a matrix exponential, by scaling and squaring
        a = (u ** np.arange(4) @ cubics.T @ pattern.reshape(10, 49)).reshape(-1, 7, 7) * (
            dt / 2**12
        )
        flow = np.linalg.matrix_power(eye + a @ (eye + a @ (eye + a / 3) / 2), 2**12)
        return (flow @ y[:, :, None])[:, :, 0]

    return Problem(
        step=step,
        terminal_cost=lambda y: -1e3 * y[:, 6],
        initial_state=eye[0],
        dt=dt,
        horizon=2000.0,
        control_bounds=(0.6, 0.9),
        autonomous=True,
    )


def _crossing(**keywords):
    return Problem(
        step=lambda y, u, t: y + 0.2 * u,
        terminal_cost=lambda y: 5 * ((y - [2, 0]) ** 2).sum(1),
        initial_state=[-2, 0],
        dt=0.2,
        horizon=6,
        control_bounds=([-1.5, -1.5], [1.5, 1.5]),
        autonomous=True,
        **keywords,
    )


def spider():
    """After Kappen: the narrow bridge is best, but under noise the way round the lake is."""

    def cost(y, u, t):
        x, z = np.abs(y.T)
        return 60 * expit((1 - x) / 0.03) * expit((1 - z) / 0.03) * expit(
            (z - 0.12) / 0.02
        ) + 0.5 * (u**2).sum(1)

    return _crossing(running_cost=cost)


def slit():
    """A wall's slit is too narrow for the noise. Going round it meets the default `risk`."""

    def wall(y, t):
        x, z = np.abs(y.T)
        return np.min([0.5 - x, 1.2 - z, z - 0.1], 0)

    return _crossing(running_cost=lambda y, u, t: 0.5 * (u**2).sum(1), constraint=wall)


def delayed_choice():
    """After Kappen: of two targets, it pays to let the noise choose."""
    return Problem(
        step=lambda y, u, t: y + 0.05 * u,
        running_cost=lambda y, u, t: 0.5 * u[:, 0] ** 2,
        terminal_cost=lambda y: 10 * (np.abs(y[:, 0]) - 1) ** 2,
        initial_state=[0.0],
        dt=0.05,
        horizon=3,
        control_bounds=(-10, 10),
        autonomous=True,
    )


def base_stock(goods=1):
    """Stocks of independent goods. Running short costs nine times as much as holding."""
    return Problem(
        step=lambda y, u, t: y + u - 1,
        running_cost=lambda y, u, t: (np.maximum(y, 0) + 9 * np.maximum(-y, 0) + 0.1 * u).sum(1),
        initial_state=np.zeros(goods),
        dt=1,
        horizon=20,
        control_bounds=([0] * goods, [4] * goods),
        autonomous=True,
    )


def ledge(direction=(1.0,)):
    """A goal beside a steep charge along one direction. All others grow, and cost nothing."""
    b = np.asarray(direction)
    A = 1.02 * np.eye(len(b)) - 0.02 * np.outer(b, b)
    return Problem(
        step=lambda y, u, t: y @ A + 0.05 * u * b,
        running_cost=lambda y, u, t: (
            (y @ b - 1) ** 2 + 20 * expit((y @ b - 1.15) / 0.02) + 0.05 * u[:, 0] ** 2
        ),
        initial_state=np.zeros(len(b)),
        dt=0.05,
        horizon=2,
        control_bounds=(-2, 2),
        autonomous=True,
    )


PLANE = {"box": [(-3.5, -3), (3.5, 3)], "points": 241, "levels": 13}
CYLINDER = {"box": [(-np.pi, -8.5), (np.pi, 8.5)], "points": 501, "levels": 9, "periodic": (0,)}
HIDDEN = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 1)))[0].T
