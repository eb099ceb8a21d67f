"""The Newton step's quadratic program, against a dense statement of it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from planners.polish.program import Program, solve

STAGES, PRICE, DISCOUNT = 4, 3.0, 0.9


def random_program(seed, rank, inputs, count):
    rng, size = np.random.default_rng(seed), rank + inputs
    roots = rng.normal(size=(STAGES, size, size)) / np.sqrt(size)
    hessians = roots @ roots.transpose(0, 2, 1)
    offsets = np.hstack([-rng.random((STAGES, 2 * inputs)), rng.normal(size=(STAGES, count))])
    return Program(
        rng.normal(size=(STAGES - 1, rank, size)) / size**0.5, rng.normal(size=(STAGES - 1, rank)),
        rng.normal(size=(STAGES, size)), hessians[:-1], hessians[-1], np.full(size, 0.1),
        rng.normal(size=(STAGES, count, size)), offsets, PRICE, DISCOUNT,
    )  # fmt: skip


def unknowns(program, controls):
    x, rank = np.zeros(program.gradients.shape), program.defects.shape[1]
    x[:, rank:] = controls.reshape(STAGES, -1)
    for n in range(STAGES - 1):
        x[n + 1, :rank] = program.steps[n] @ x[n] + program.defects[n]
    return x


def cost(program, x, excess):
    hessians = np.concatenate([program.hessians, program.final[None]]) + np.diag(program.damping)
    smooth = (program.gradients * x).sum(axis=1) + np.einsum("ni,nij,nj->n", x, hessians, x) / 2
    return DISCOUNT ** np.arange(STAGES) @ (smooth + PRICE * excess.sum(axis=1))


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([1, 3, 12]), st.integers(1, 3), st.integers(0, 2))
def test_the_solution_is_slsqps(seed, rank, inputs, count):
    program = random_program(seed, rank, inputs, count)
    low, high, offsets = np.split(program.offsets, [inputs, 2 * inputs], axis=1)

    def levels(x):
        return offsets + np.einsum("nci,ni->nc", program.rows, x)

    def split(z):
        return unknowns(program, z[: low.size]), z[low.size :].reshape(STAGES, count)

    reference = optimize.minimize(
        lambda z: cost(program, *split(z)),
        np.zeros(low.size + offsets.size),
        bounds=[*zip(low.ravel(), -high.ravel(), strict=True), *[(0, None)] * offsets.size],
        constraints={
            "type": "ineq",
            "fun": lambda z: np.append(split(z)[1] - levels(split(z)[0]), 1),
        },
        tol=1e-12,
    )
    x = solve(program, 1e-9, 1e-12, 0.1, None).x
    np.testing.assert_allclose(x, unknowns(program, x[:, rank:]), atol=1e-9)
    assert cost(program, x, np.maximum(levels(x), 0)) == pytest.approx(reference.fun, abs=1e-5)


def test_a_warm_start_from_a_program_with_fewer_rows_takes_the_new_ones_as_slack():
    program = random_program(0, 3, 1, 4)
    duals = solve(program, 1e-9, 1e-12, 0.1, None).duals
    duals[:, 3:] = 0.0
    narrow, padded = (solve(program, 1e-2, 0.0, 0.1, d).x for d in (duals[:, :3].copy(), duals))
    np.testing.assert_array_equal(narrow, padded)


def test_a_program_that_is_not_convex_is_refused():
    program = random_program(0, 2, 1, 0)
    assert solve(program._replace(hessians=-50 * program.hessians), 1e-9, 1e-12, 0.1, None) is None
