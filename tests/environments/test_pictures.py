import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import sparse

from tsa_gym.pdes.allen_cahn_2d import allen_cahn_2d
from tsa_gym.pdes.heat import heat
from tsa_gym.pdes.schrodinger import schrodinger
from tsa_gym.pdes.van_der_pol import van_der_pol
from tsa_gym.pdes.wave import wave
from tsa_gym.pictures import Picture, Trace


def drawn(problem, sensors=None, state=None):
    """The panels that show the state."""
    picture = Picture(Figure(), problem, sensors)
    for _ in range(2):  # what the first frame drew must be gone from the second
        picture.draw(Trace(problem.initial_state if state is None else state, 0))
    return picture.figure.axes


def marks(axes):
    lines = [line for line in axes.lines if line.get_marker() == "v"]
    return np.vstack([np.zeros((0, 2)), *(line.get_xydata() for line in lines)])


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_local_sensors_are_marked_on_the_curve_and_an_average_is_not(kind):
    sensors = np.vstack([np.eye(99)[24], -np.exp(-((np.arange(99) - 49) ** 2) / 9), np.ones(99)])
    found = marks(drawn(heat(), kind(sensors))[0])
    np.testing.assert_allclose(found, [[0.25, 0.1875], [0.5, 0.25]])
    assert len(marks(drawn(heat())[0])) == 0


def test_a_sensor_is_marked_in_its_own_field_and_at_its_place_in_a_square():
    displacement, velocity, _ = drawn(wave(), np.eye(98)[[49 + 9]])
    assert len(marks(displacement)) == 0
    np.testing.assert_allclose(marks(velocity), [[0.2, 0.0]])
    square = drawn(allen_cahn_2d(grid_points=9), np.eye(81)[[2 * 9 + 6]])[0]
    np.testing.assert_allclose(marks(square), [[0.3, 0.7]])


def test_a_planar_state_has_the_coordinate_that_is_read_marked_on_its_axis():
    plane = drawn(van_der_pol(), np.array([[0.0, 1.0]]), [0.5, 0.25])[0]
    np.testing.assert_allclose(marks(plane), [[plane.get_xlim()[0], 0.25]])


def test_a_complex_field_is_drawn_as_its_modulus_and_its_real_part():
    modulus, real, _ = drawn(schrodinger(grid_points=3), state=[3, 0, -1, 4, 2, 0])
    curves = [
        {line.get_label(): line.get_ydata() for line in axes.lines} for axes in (modulus, real)
    ]
    np.testing.assert_allclose(curves[0]["state"], [5, 2, 1])
    np.testing.assert_allclose(curves[0]["target"], [1, np.sqrt(2), 1])
    np.testing.assert_allclose(curves[1]["state"], [3, 0, -1])
    assert "target" not in curves[1]


def test_unbounded_controls_set_their_own_axis():
    picture, trace = Picture(Figure(), van_der_pol(control_bounds=None)), Trace([2.0, 0.0], 0)
    picture.draw(trace)
    trace.add(np.ones(2), np.array([50.0]))
    picture.draw(trace)
    assert picture.figure.axes[1].get_ylim() == pytest.approx((-3, 53))
