import argparse
import contextlib
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.image import imread
from scipy import io as scipy_io
from scipy import sparse

from planners.baselines.optimum import exact_optimum
from planners.cli import solve as command
from planners.files.model import read_model
from planners.files.states import StateLayout, read_initial_state
from tsa_gym import Grid, Problem
from tsa_gym.pdes.allen_cahn_2d import allen_cahn_2d
from tsa_gym.pdes.heat import heat
from tsa_gym.pdes.wave import wave

ROD = heat(grid_points=3)  # x = 0.25, 0.5, 0.75
STATE = [0.5, -1.25, 2.0]
MODEL = {
    "A": np.array([[-1.0, 2.0, 0.0], [0.0, -0.5, 1.0], [0.0, 0.0, 0.2]]),
    "B": np.array([[0.0], [0.5], [1.0]]),
    "Q": 2.0,
    "R": 0.1,
    "Qf": np.eye(3),
    "y0": np.array(STATE),
    "dt": 0.1,
    "T": 1.0,
    "umin": -1.0,
    "umax": 2.0,
}
SYSTEM = {name: MODEL[name] for name in ("A", "B", "Q", "R", "Qf", "dt")}
OPTIMUM = exact_optimum(
    Problem.linear_quadratic(**SYSTEM, initial_state=STATE, horizon=1, control_bounds=(-1, 2))
)


def read(folder, content, problem=ROD):
    path = folder / "state.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_initial_state(path, problem)


def saved(write, *args, **variables):
    file = io.BytesIO()
    write(file, *args, **variables)
    return file.getvalue()


def mat(variables):
    return saved(scipy_io.savemat, variables, do_compression=True)


def npz(variables):
    return saved(np.savez, **variables)


def without(*names):
    return {name: value for name, value in MODEL.items() if name not in names}


def model(folder, content, **options):
    (folder / "model.mat").write_bytes(content)
    return read_model(folder / "model.mat", **options)


@pytest.mark.parametrize(
    "content",
    [
        "0.5\n-1.25\n2\n",
        "0.5, -1.25, 2,",
        "  0.5   -1.25\t2  \r\n",
        "0,5;-1,25;2",
        "0,5\r-1,25\r2,0",
        "0,5 -1,25 2,0",
        '"0,5","-1,25","2"',
        "5.0D-01\n−1.25e0\n+2.\n\x1a",
        "Run 7 of 2024\n\ntemperature\n\n0.5\n# halfway\n-1.25 % cold\n\n2\nend\n",
        "\ufeffy0,0.5,-1.25,2",
        "y0 = [0.5; -1.25; 2];",
        "array([ 0.5 , -1.25,\n  2.  ])",
        ",0\n0,0.5\n1,-1.25\n2,2.0\n",
        ",x,y\n0,0.25,0.5\n1,0.5,-1.25\n2,0.75,2\n",
        "sep=;\nx;y;\n0,25;0,5;\n;;\n0,5;-1,25;\n0,75;2;\n",
        "y,x (m)\n2,0.75\n-1.25,0.5\n0.5,0.25\n",
        "x,y,note\n0.25,0.5,fine\n0.5,-1.25,fine\n0.75,2,checked twice\n",
        "x 0.25 0.5 0.75\ny 0.5 -1.25 2\n",
        "0 2.25\n0.5 -1.25\n1 5.25\n",
        *(
            "T (°C)\r\n0.5\r\n-1.25\r\n2\r\n".encode(encoding)
            for encoding in ("utf-16", "utf-16-be", "utf-32", "cp1252", "shift_jis")
        ),
        saved(np.save, np.array([STATE], dtype=np.float32)),
        saved(np.save, np.column_stack([ROD.grid.x, STATE])),
        mat({"profile": STATE}),
        npz(MODEL),
    ],
    ids=lambda content: ascii(content[:24]),
)
def test_a_state_reads_the_same_however_it_was_saved(tmp_path, content):
    np.testing.assert_allclose(read(tmp_path, content), STATE)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("x,y\n", "no numbers"),
        ("1\n2\n", "2 values, but the state has 3"),
        ("1\nNaN\n2\n", "line 2 .* finite"),
        ("1\n10²\n2\n", "line 2 is not a number"),
        ("1,(2),3", r"'\(2\)' on line 1"),
        ("x,y\n0.0,n/a\n0.25,1\n0.5,1\n0.75,1\n", "'n/a' on line 2"),
        ("x,y\n#DIV/0!,1\n0.25,1\n0.5,1\n0.75,1\n", "DIV/0!' on line 2"),
        ("0.0,1\n0.5,\n1.0,1\n", "line 2 lacks a value"),
        ("x,y\n0.25,\n0.5,\n0.75,\n", "looks like positions"),
        ("1,250\t2,500\t3,750", "'1,250' on line 1 is ambiguous"),
        ("0.5;1,5;2", "ambiguous"),
        ("0,5\n1,5\n0,5\n", "commas are ambiguous"),
        ("0 1\n50 2\n100 3\n", "grid's units"),
        ("0 1\n0.1 2\n0.2 3\n", "cover the whole grid"),
        ("0 1\n0.5 2\n0.5 3\n1 1\n", "x = 0.5 appears more than once"),
        ("5 2 3\n4 5 6\n7 8 9\n", "3 rows and 3 columns"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(1, 200)), "not text"),
        (saved(np.save, np.array([1, None, 2])), "not a plain array"),
        (saved(np.save, np.ones(3))[:-4], "damaged"),
        (saved(np.save, np.ones(3) * 1j), "complex"),
    ],
    ids=lambda value: ascii(value[:24]),
)
def test_a_doubtful_state_is_refused_with_its_cause(tmp_path, content, cause):
    with pytest.raises(ValueError, match=f"state.txt: .*{cause}"):
        read(tmp_path, content)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"absent\.csv: it cannot be read"):
        read_initial_state(tmp_path / "absent.csv", ROD)


def test_resampling_to_finer_grids_several_fields_and_squares(tmp_path):
    x = np.linspace(0, 1, 201)
    rod, string, square = heat(), wave(grid_points=7), allen_cahn_2d(grid_points=4)
    state = read(tmp_path, saved(np.savetxt, np.column_stack([x, x - x**2])[::4]), rod)
    np.testing.assert_allclose(state, rod.initial_state, atol=1.1e-4)
    state = read(tmp_path, saved(np.savetxt, np.column_stack([x, 2 * x, -x])), string)
    np.testing.assert_allclose(state, np.append(2 * string.grid.x, -string.grid.x))
    state = read(tmp_path, saved(np.savetxt, np.arange(16).reshape(4, 4)), square)
    np.testing.assert_array_equal(state, np.arange(16))


def test_a_state_on_a_mesh(tmp_path):
    line = Grid.mesh([0.5, 1.0, 0.0], [[2, 0], [0, 1]])
    assert read(tmp_path, "0 1\n0.4 1.8\n0.9 2.8\n1 3", StateLayout(3, line)) == pytest.approx(
        [2, 3, 1]
    )
    plane = StateLayout(3, Grid.mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]))
    assert read(tmp_path, "0 7\n1 8\n2 9", plane).tolist() == [7, 8, 9]  # numbered rows
    with pytest.raises(ValueError, match="no one-dimensional grid"):
        read(tmp_path, "0 7\n2 9", plane)


@settings(max_examples=300)
@given(st.text('0123456789.,;-e \t\n"#[]x', max_size=24))
def test_any_text_gives_a_state_or_our_message(tmp_path_factory, text):
    try:
        state = read(tmp_path_factory.getbasetemp(), text)
    except ValueError as error:
        assert str(error).endswith(".")
    else:
        assert state.shape == (3,)
        assert np.isfinite(state).all()


CSR = sparse.csr_array(MODEL["A"])


@pytest.mark.parametrize(
    "content",
    [
        mat(MODEL),
        npz(MODEL),
        saved(scipy_io.savemat, MODEL, format="4"),
        mat({name.lower(): value for name, value in MODEL.items()}),
        mat(MODEL | {name: sparse.csc_array(MODEL[name]) for name in ("A", "B", "Qf")}),
        mat(MODEL | {"B": MODEL["B"].T, "y0": np.c_[STATE], "Q": [2, 2, 2], "a": 7, "Ts": 0}),
        mat(without("A", "B") | {"plant": {"ss": {"A": MODEL["A"], "B": MODEL["B"]}}, "E": []}),
        mat(without("umin", "umax", "T") | {"bounds": [-1, 2], "t": np.linspace(0, 1, 11)}),
        npz(without("A") | {"A_data": CSR.data, "A_indices": CSR.indices, "A_indptr": CSR.indptr}),
        npz(MODEL | {"notes": np.array({"any": "object"}), "M": 3}),
    ],
    ids=range(10),
)
def test_a_model_reads_the_same_however_it_was_saved(tmp_path, content):
    assert exact_optimum(model(tmp_path, content).problem) == pytest.approx(OPTIMUM)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (mat(without("B")), "no matrix B. The file holds: A, Q"),
        (mat(without("y0")), "--initial-state"),
        (mat(without("dt")), "--dt"),
        (mat(MODEL | {"B": np.ones((2, 2))}), "B has shape"),
        (mat(MODEL | {"A": "text"}), "A holds text"),
        (mat(MODEL | {"A": np.nan * MODEL["A"]}), "A contains NaN"),
        (mat(MODEL | {"old": {"A": np.eye(3)}}), "A and old.A differ"),
        (mat(MODEL | {"Ts": 0.5}), "discrete-time"),
        (mat(MODEL)[:300], "damaged"),
        (npz(MODEL)[:300], "damaged"),
        (npz(MODEL | {"A": CSR.tocsc().astype(float)}), "A is a pickled object"),
        (b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(600), "v7.3.*'-v7'"),
        (b"# Created by Octave 9.2.0\n# name: A\n", "Octave"),
        (b"1,2\n3,4\n", "neither a .mat nor a .npz"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_doubtful_model_is_refused_with_its_cause(tmp_path, content, cause):
    with pytest.raises(ValueError, match=f"model.mat: .*{cause}"):
        model(tmp_path, content)


@pytest.mark.parametrize("save", [mat, npz])
def test_a_cut_file_never_gives_another_model(tmp_path, save):
    whole = save(MODEL)
    for length in range(0, len(whole), 23):
        with contextlib.suppress(ValueError):
            assert exact_optimum(model(tmp_path, whole[:length]).problem) == pytest.approx(OPTIMUM)


def test_damage_that_crashes_scipy_gets_a_message(tmp_path):
    content = bytearray(saved(scipy_io.savemat, MODEL))
    content[176] = 0  # the type of A's entries
    with pytest.raises(ValueError, match="damaged"):
        model(tmp_path, content)


def parts(name, matrix, *left_out):
    """As `save_npz` stores a matrix, but under its name."""
    stored = np.load(io.BytesIO(saved(sparse.save_npz, matrix)))
    return {f"{name}_{part}": stored[part] for part in stored if part not in left_out}


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_a_sparse_matrix_is_read_in_the_layout_that_it_names(tmp_path, layout):
    A, B = (sparse.coo_array(MODEL[name]).asformat(layout) for name in "AB")
    problem, notes = model(tmp_path, npz(without("A", "B") | parts("A", A) | parts("B", B)))
    assert exact_optimum(problem) == pytest.approx(OPTIMUM)
    assert "Not used" not in str(notes) and "A_format" not in str(notes)


def test_a_layout_that_is_not_named_is_inferred_or_else_said(tmp_path):
    B = parts("B", sparse.csc_array(MODEL["B"]), "format")
    problem, notes = model(tmp_path, npz(without("A", "B") | parts("A", CSR, "format") | B))
    assert exact_optimum(problem) == pytest.approx(OPTIMUM)
    assert "no A_format, so A is read as CSR" in str(notes) and "B_format" not in str(notes)
    for change, cause in [
        ({"A_format": "coo"}, "format 'coo', but the parts of csr"),
        ({"A_indices": CSR.indices + 1}, "not those of a matrix"),
        ({"A_indices": CSR.indices / 2}, "not a whole number"),
    ]:
        with pytest.raises(ValueError, match=cause):
            model(tmp_path, npz(without("A") | parts("A", CSR) | change))


def test_every_variable_that_plays_a_part_is_named(tmp_path):
    strays = {"q": 40.0, "m": 2 * np.eye(3), "x0": STATE, "x": [3, 1, 2], "G": MODEL["B"]}
    content = mat(without("Q", "y0", "B") | strays)
    notes = model(tmp_path, content, use=["B=-G"]).notes
    taken = next(note for note in notes if note.startswith("Taken from the file: "))
    assert set(taken[21:-1].split("; ")) == {
        *("A", "B from -G", "M from m", "Q from q", "y0 from x0"),
        *("R", "Qf", "dt", "T", "umin", "umax"),
    }
    assert "q is taken as Q. If it is something else, pass --use Q=." in notes
    assert notes[-1] == "Not used: x."
    assert exact_optimum(model(tmp_path, content, use=["B=G", "M="], Q=2).problem) == pytest.approx(
        OPTIMUM
    )
    with pytest.raises(ValueError, match=r"Q has shape.* q is taken as Q"):
        model(tmp_path, mat(without("Q") | {"q": np.ones(7)}))


def test_a_sample_time_marks_a_discrete_system(tmp_path):
    problem = model(tmp_path, mat(without("dt") | {"Ts": 0.25})).problem
    after = problem.next_states(np.array([STATE]), np.ones((1, 1)), 0)[0]
    np.testing.assert_allclose(after, MODEL["A"] @ STATE + MODEL["B"][:, 0])
    assert problem.n_steps == 4


def test_options_override_the_file_and_assumptions_are_noted(tmp_path):
    (tmp_path / "y.csv").write_text("x,y\n0,1\n4,9\n")
    content = mat(without("Q", "y0") | {"C": np.eye(3), "grid": [0, 1, 4]})
    problem, notes = model(tmp_path, content, initial_state=tmp_path / "y.csv", horizon=2.0)
    assert problem.initial_state.tolist() == [1, 3, 9]
    assert problem.n_steps == 20
    assert "no Q" in notes[0]
    assert notes[-1] == "Not used: T, C."


def solve(*arguments):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.run(parser.parse_args([str(argument) for argument in arguments]))


def test_solve_writes_a_near_optimal_solution_and_keeps_an_earlier_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy_io.savemat("plant.mat", MODEL)
    assert solve("plant.mat") == 0
    folder = tmp_path / "plant-solution"
    u, y = (
        np.loadtxt(folder / name, delimiter=",", skiprows=1)[:, 1:]
        for name in ("controls.csv", "states.csv")
    )
    slopes = y[1:] @ MODEL["A"].T + u @ MODEL["B"].T
    np.testing.assert_allclose(np.diff(y, axis=0), 0.1 * slopes, atol=1e-12)
    cost = 0.1 * (2 * (y[:-1] ** 2).sum() + 0.1 * (u**2).sum()) + y[-1] @ y[-1]
    assert cost == pytest.approx(OPTIMUM, rel=0.005)
    assert imread(folder / "solution.png").std() > 0.05

    before = (folder / "controls.csv").read_text()
    with pytest.raises(ValueError, match="--force"):
        solve("plant.mat", "--bounds", "-1e-1", "1e-1")
    assert (folder / "controls.csv").read_text() == before
    assert solve("plant.mat", "--bounds", "-1e-1", "1e-1", "--levels", 2, "--force") == 0
    assert set(np.loadtxt(folder / "controls.csv", delimiter=",", skiprows=1)[:, 1]) <= {-0.1, 0.1}
    with pytest.raises(ValueError, match="not a folder"):
        solve("plant.mat", "--out", "plant.mat/inside")
