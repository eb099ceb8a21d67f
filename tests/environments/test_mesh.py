"""Finite-element meshes, against scikit-fem."""

import numpy as np
import pytest
import skfem
from matplotlib.figure import Figure
from skfem.models.poisson import laplace, mass

from tsa_gym import ControlEnv, Grid, Problem
from tsa_gym.pictures import Picture, Trace

MESHES = {1: skfem.MeshLine(), 2: skfem.MeshTri.init_lshaped(), 3: skfem.MeshTet()}
SQUARE = {"points": [[0, 0], [1, 0], [1, 1], [0, 1]], "cells": [[0, 1, 2], [0, 2, 3]]}


def meshed(dimensions, refinements):
    rng = np.random.default_rng(0)
    mesh = MESHES[dimensions].refined(refinements)
    basis = skfem.Basis(mesh, mesh.elem())
    free = rng.permutation(basis.complement_dofs(basis.get_dofs()))
    return Grid.mesh(mesh.p.T, mesh.t.T, free), basis


def on(grid, start=None, **keywords):
    start = np.ones(grid.size) if start is None else start
    return Problem(
        step=lambda y, u, t: y, initial_state=start, dt=1, horizon=1, grid=grid, **keywords
    )


def sensors(grid, given):
    return ControlEnv(on(grid), sensors=given).plant.sensors.toarray()


@pytest.mark.parametrize("dimensions", MESHES)
def test_sensors_interpolate_as_the_elements_do(dimensions):
    rng = np.random.default_rng(0)
    grid, basis = meshed(dimensions, 2)
    places = rng.uniform(0.26, 0.74, (9, dimensions)) * [1, -1, 1][:dimensions] ** np.array(
        dimensions - 1
    )
    places = np.vstack([places, grid.points[grid.free[:2]]])
    right = basis.probes(places.T).toarray()[:, grid.free]
    np.testing.assert_allclose(sensors(grid, places), right, atol=1e-12)
    np.testing.assert_allclose(grid.volumes, (mass.assemble(basis) @ np.ones(basis.N))[grid.free])


def test_meshios_flat_points_a_mask_several_fields_and_a_surface():
    flat = np.column_stack([SQUARE["points"], np.zeros(4)])
    grid = Grid.mesh(flat, np.uint32(SQUARE["cells"]), [True, True, True, False], fields=("q", "v"))
    for place in ([0.75, 0.25], [0.75, 0.25, 0]):
        np.testing.assert_allclose(sensors(grid, [place]), [[0.25, 0.5, 0.25, 0, 0, 0]])
    tilted = Grid.mesh(flat + flat[:, :1] * [0, 0, 2], SQUARE["cells"])
    np.testing.assert_allclose(sensors(tilted, [[0.75, 0.25, 1.5]]), [[0.25, 0.5, 0.25, 0]])
    assert tilted.volumes.sum() == pytest.approx(5**0.5)
    with pytest.raises(ValueError, match="outside the mesh"):
        sensors(tilted, [[0.75, 0.25, 1.4]])


def test_a_count_of_sensors_is_spread_by_volume_and_not_by_points():
    x = np.linspace(0, 1, 400) ** 3
    grid = Grid.mesh(x, np.column_stack([np.arange(399), np.arange(1, 400)]))
    np.testing.assert_allclose(sensors(grid, 5) @ x, [0.1, 0.3, 0.5, 0.7, 0.9], atol=0.01)
    small = meshed(2, 1)[0]
    assert (sensors(small, small.size).sum(axis=0) == 1).all()


@pytest.mark.parametrize(("dimensions", "coarse"), [(1, 5), (2, 4), (3, 3)])
def test_noise_has_the_same_size_and_roughness_on_a_finer_mesh(dimensions, coarse):
    def energies(refinements):
        grid, basis = meshed(dimensions, refinements)
        modes = grid.everywhere(grid.modes)
        return [(modes @ form.assemble(basis) * modes).sum() for form in (mass, laplace)]

    np.testing.assert_allclose(energies(coarse), energies(coarse + 1), rtol=0.15)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cells": [[1, 2, 3], [1, 3, 4]]}, "cells names the point 4.*Subtract 1"),
        ({"cells": [[0, 1, -1]]}, "cells names the point -1"),
        ({"cells": [[0, 1, 2.5]]}, "cells names the point 2.5"),
        ({"cells": [[0, 1, 2, 3]]}, "Split quadrilaterals"),
        ({"cells": [[0, 1, 1]]}, "cell 0 is flat"),
        ({"cells": []}, "cells has shape"),
        ({"points": np.transpose(SQUARE["points"])}, "mesh.p.T"),
        ({"points": [[0, np.nan]] * 4}, "points contains NaN"),
        ({"free": [0, 0]}, "at most once"),
        ({"free": [7]}, "free names the point 7"),
        ({"free": [True, False]}, "a mask needs one for each point"),
    ],
)
def test_a_bad_mesh_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        Grid.mesh(**SQUARE | changes)


def test_misplaced_sensors_and_a_wrong_count_are_named():
    grid = meshed(2, 2)[0]
    for place, message in [([0.5, 0.5], "outside the mesh"), ([-1, 0.1], "held at zero")]:
        with pytest.raises(ValueError, match=message):
            sensors(grid, [[-0.5, -0.5], place])
    with pytest.raises(ValueError, match=r"positions of shape \(p, 2\)"):
        sensors(grid, [0.5, -0.5])
    with pytest.raises(ValueError, match="33 free points"):
        on(grid, np.ones(len(grid.points)))


@pytest.mark.parametrize("dimensions", MESHES)
def test_a_state_is_drawn_at_its_points(dimensions):
    grid = meshed(dimensions, 2)[0]
    state, figure = grid.points[grid.free, 0] ** 2, Figure()
    env = ControlEnv(on(grid, state, target=lambda t: -state), sensors=1)
    Picture(figure, env.problem, env.plant.sensors).draw(Trace(state, 0))
    axes, sensed = figure.axes[0], env.plant.sensors.indices[0]
    mark = axes.lines[-1].get_xydata()[0]
    if dimensions == 2:
        np.testing.assert_allclose(axes.collections[0].get_array()[grid.free], state)
        np.testing.assert_allclose(mark, grid.points[grid.free[sensed]])
    else:
        x, y = axes.lines[-2].get_data()
        np.testing.assert_allclose(y, x**2 if dimensions == 1 else state)
        assert (np.diff(x) > 0).all() and mark[1] == state[sensed]
