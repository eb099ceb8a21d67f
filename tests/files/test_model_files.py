"""Models as people have them: descriptor and second-order forms, MATLAB v7.3 and Matrix Market."""

import gzip
import re
import shlex
import sys
import zipfile
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from least_cost import least_cost
from scipy import io as scipy_io
from scipy import sparse

import planners
from planners.cli.main import main
from planners.files.market import read_market
from planners.files.model import read_model
from planners.files.states import StateLayout, read_initial_state
from tsa_gym.matrices import dense

A = np.array([[-1.0, 2.0, 0.0], [0.0, -0.5, 1.0], [0.5, 0.0, -2.0]])
B = np.array([[0.0, 1.0], [0.5, 0.0], [1.0, -1.0]])
E = np.array([[2.0, 0.5, 0.0], [0.0, 1.0, 0.0], [0.25, 0.0, 3.0]])
C = np.array([[1.0, 0.0, -1.0], [0.0, 2.0, 0.0]])
N = 0.1 * B[::-1]
START = np.array([0.5, -1.25, 2.0])
RUN = {"y0": START, "dt": 0.1, "T": 1.0, "umin": -0.3, "umax": 0.3}
TRUTH = {"A": A, "B": B, "y0": START, "dt": 0.1, "steps": 10, "bounds": (-0.3, 0.3)}
M, D, K = np.array([[2.0, 0.5], [0.5, 1]]), np.diag([0.3, 0.1]), np.array([[4.0, -1], [-1, 2]])
SWAYING = RUN | {"M": M, "K": K, "B": np.c_[[0.0, 1]], "y0": [1, -1]}
ZERO, ONE = np.zeros((2, 2)), np.eye(2)
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def solve(capsys):
    def run(arguments, status=0):
        assert main(["solve", *shlex.split(arguments), "--force"]) == status
        return "".join(capsys.readouterr())

    return run


def cost_in(printed):
    return pytest.approx(float(re.search(r"Cost (\S+\d)", printed)[1]), rel=1e-6)


def saved(**variables):
    scipy_io.savemat("model.mat", variables, do_compression=True)
    return Path("model.mat")


def saved_v73(path="model.mat", **variables):
    """As MATLAB lays it out: columns first, and a sparse matrix as a group."""

    def store(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field in value.items():
                store(node, *field)
        elif sparse.issparse(value):
            node, kind, value = group.create_group(name), "double", sparse.csc_array(value)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["jc"] = np.uint64(value.indptr)
            if value.nnz:
                node["data"], node["ir"] = value.data, np.uint64(value.indices)
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.uint16([[7]])), value
        elif np.size(value) == 0:
            node, kind = group.create_dataset(name, data=np.uint64([0, 0])), "double"
            node.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        for variable in variables.items():
            store(file, *variable)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return Path(path)


def saved_folder(pattern="{}.mtx", **variables):
    Path("plant").mkdir(exist_ok=True)
    for name, value in variables.items():
        with open(Path("plant", pattern.format(name)), "wb") as file:
            scipy_io.mmwrite(file, value if sparse.issparse(value) else np.atleast_2d(value))
    return Path("plant")


def assert_holds(problem, **matrices):
    for name, matrix in matrices.items():
        np.testing.assert_array_equal(dense(getattr(problem, name)), matrix, err_msg=name)


@pytest.mark.parametrize(
    ("variables", "options", "truth"),
    [
        ({"E": sparse.csc_array(E)}, "", {"E": E}),
        ({"E": np.diag([1.0, 1, 0])}, "", {"E": np.diag([1.0, 1, 0])}),
        ({"C": C, "N": N, "reference": [1, 2]}, "", {}),
        ({"C": C, "E": E}, "--output-cost --Q 5 --Qf 2", {"C": C, "E": E, "Q": 5, "Qf": 2}),
        ({"N": N, "umin": [], "umax": []}, "--use N", {"N": N, "bounds": None}),
        ({"umax": []}, "--Q 30", {"Q": 30, "bounds": (-0.3, np.inf)}),
        ({"C": C}, "--output-cost --reference 1 -2", {"C": C, "reference": lambda t: [1, -2]}),
        (
            {"C": C, "wanted": np.outer(np.arange(11), [0.1, -0.2])},
            "--use C reference=wanted --bounds -9 9",
            {"C": C, "reference": lambda t: [t, -2 * t], "bounds": (-9, 9)},
        ),
    ],
)
def test_solve_finds_the_least_cost(solve, variables, options, truth):
    saved(**RUN | {"A": A, "B": B} | variables)
    assert least_cost(**TRUTH | truth) == cost_in(solve(f"model.mat {options}"))


def test_solve_takes_a_second_order_model(solve):
    saved(**SWAYING, D=D, C=[1, 1])
    system = {
        "E": np.block([[ONE, ZERO], [ZERO, M]]),
        "A": np.block([[ZERO, ONE], [-K, -D]]),
        "B": np.c_[[0.0, 0, 0, 1]],
        "C": np.array([[1.0, 1, 0, 0]]),
        "y0": [1, 1, 0, 0],
    }
    printed = solve("model.mat --output-cost --initial-state 1")
    assert least_cost(**TRUTH | system) == cost_in(printed)


def test_the_damping_and_the_start_of_a_second_order_model():
    assert_holds(read_model(saved(**SWAYING, E=D)).problem, A=np.block([[ZERO, ONE], [-K, -D]]))
    problem, notes = read_model(saved(**SWAYING, D=0))
    assert_holds(problem, A=np.block([[ZERO, ONE], [-K, ZERO]]), initial_state=[1, -1, 0, 0])
    assert "--use E=M A=-K" in notes[0]
    assert_holds(read_model(Path("model.mat"), use=["E=M", "A=-K"]).problem, E=M, A=-K)
    with pytest.raises(ValueError, match="damping or the outputs"):
        read_model(saved(**SWAYING, C=D))
    for text, start in [("3 4", [3, 4, 0, 0]), ("3 4 5 6", [3, 4, 5, 6])]:
        Path("y.txt").write_text(text)
        problem = read_model(Path("model.mat"), Path("y.txt"), use=["D=C"]).problem
        assert_holds(problem, A=np.block([[ZERO, ONE], [-K, -D]]), initial_state=start)


def test_what_could_change_the_cost_is_offered_and_what_cannot_is_set_aside():
    path = saved(**RUN, A=A, B=B, C=C, D=np.ones((2, 2)), M=E, N=N, R=np.eye(3), reference=1)
    problem, notes = read_model(path)
    assert_holds(problem, R=np.eye(2), E=E)
    for hint in ("R, of shape (3, 3)", "--output-cost", "--use N", "--use reference", "M is taken"):
        assert hint in " ".join(notes)
    assert notes[-1] == "Not used: C, D, N, R, reference."
    problem, notes = read_model(path, use=["M="], output_cost=True)
    assert problem.E is None and "feedthrough" in notes[0]
    assert "--use N" not in str(read_model(saved(**RUN, A=A, B=B, N=100)).notes)


def test_the_user_says_which_variable_is_which():
    path = saved(**RUN, plant={"A": A}, old={"A": -A}, B1=B[:, :1], B2=B[:, 1:], C1=C[0], C2=C[1])
    assert_holds(read_model(path, use=["A=plant.A", "B=B2"]).problem, A=A, B=B[:, 1:])
    assert_holds(read_model(path, use=["A=-old.A", "B=B1,B2", "C=C1,C2"]).problem, A=A, B=B, C=C)
    for use, cause in [
        ("B=B3", "no B3 to use as B. The file holds"),
        ("G=B1", "names no part"),
        ("A=B1,B2", "only B and C"),
        ("B=B1,C1", "do not join"),
        ("B=B1", "plant.A and old.A differ.*--use"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read_model(path, use=[use])
    with pytest.raises(ValueError, match="each could be the mass matrix"):
        read_model(saved(**RUN, A=A, B=B, E=E, M=2 * E))


def test_all_that_is_missing_is_said_at_once_with_a_command_that_works(solve):
    slow = {"A": np.diag([-1.0, -5, -9]), "E": 200 * np.eye(3), "B1": B[:, :1], "B2": B[:, 1:]}
    saved(**slow, C1=C).rename("my model.mat")
    message, command = solve("'my model.mat' --R 2 --output-cost", status=2).splitlines()
    assert "no matrix B, no matrix C for --output-cost, no initial state, no time step" in message
    assert command.endswith("--use B=B2 --use C=C1 --initial-state 1 --dt 4 --horizon 200")
    truth = {"A": slow["A"], "E": slow["E"], "B": B[:, 1:], "C": C, "y0": np.ones(3), "R": 2}
    printed = solve(command.strip().removeprefix("tsa-gym solve"))
    assert least_cost(**truth, dt=4, steps=50) == cost_in(printed)


def test_lookahead_shortens_the_plan(solve):
    saved(**RUN, A=A, B=B)
    with mock.patch.object(planners, "TSAPlanner", wraps=planners.TSAPlanner) as made:
        assert least_cost(**TRUTH) == cost_in(solve("model.mat --lookahead 2"))
    assert made.call_args.kwargs["lookahead"] == 2
    assert "lookahead must be a whole number" in solve("model.mat --lookahead 0", status=2)
    assert "Pass finite --bounds" in solve("model.mat --levels 3 --bounds 0 inf", status=2)


@pytest.mark.filterwarnings("default")
def test_an_unusable_plan_is_explained_once_and_not_written(solve):
    upright = {"A": [[0, 1], [20, 0]], "B": [0, 1], "R": 0.1, "y0": [0.1, 0], "dt": 0.05, "T": 7}
    saved(**upright)
    printed = solve("model.mat --bounds -0.5 0.5", status=1)
    assert "nothing was written" in printed and printed.count("diverge") == 1
    assert not Path("model-solution").exists()
    assert cost_in(solve("model.mat --bounds -20 20")) == 0.1727662
    saved(**RUN, A=A, B=B, E=np.diag([1, 1, 0]))
    assert "\nWarning: E is singular" in solve("model.mat --scheme crank_nicolson")


def test_matlab_v73_holds_dense_sparse_empty_and_nested_variables():
    plant = {"A": sparse.csc_array(A), "inputs": {"B": B}, "C": sparse.csc_array(C)}
    others = {"E": E, "Q": [], "Qf": sparse.csc_array((2, 2)), "title": "char", "#refs#": {"A": 1}}
    problem, notes = read_model(saved_v73(**RUN, **others, plant=plant), output_cost=True)
    assert_holds(problem, A=A, B=B, C=C, E=E, Q=np.eye(2), Qf=ZERO, initial_state=START)
    assert notes[-1] == "Not used: title."


def test_a_doubtful_v73_file_is_refused_with_its_cause(solve, monkeypatch):
    whole = saved_v73(**RUN, A=A, B=B).read_bytes()
    Path("cut.mat").write_bytes(whole[:2000])
    Path("plain.mat").write_bytes(whole[512:])
    saved_v73("object.mat", **RUN, A="ss", B=B)
    with h5py.File(saved_v73("link.mat", **RUN, B=B), "r+") as file:
        file["A"] = h5py.ExternalLink("model.mat", "A")
    causes = {"cut": "damaged", "plain": "not MATLAB's", "object": "dssdata", "link": "no matrix A"}
    for name, cause in causes.items():
        assert cause in solve(f"{name}.mat", status=2)
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert 'pip install ".[matlab]"' in solve("model.mat", status=2)


def test_an_initial_state_may_be_in_any_of_these_formats():
    scipy_io.savemat("v4.mat", {"y0": START}, format="4")
    scipy_io.mmwrite("y.mtx", sparse.coo_array(START[:, None]))
    Path("big-endian.mat").write_bytes(
        np.array([1000, 3, 1, 0, 2], ">i4").tobytes() + b"y\0" + START.astype(">f8").tobytes()
    )
    for path in ("v4.mat", "big-endian.mat", "y.mtx", saved_v73(x0=START, other=1)):
        np.testing.assert_array_equal(read_initial_state(path, StateLayout(3, None)), START)


@pytest.mark.parametrize("pattern", ["{}.mtx", "rail.{}", "rail.{}.mtx", "rail_1357_{}.mtx"])
def test_a_folder_of_matrix_market_files_is_a_model(pattern):
    folder = saved_folder(
        pattern, A=sparse.coo_array(A), B=B, E=sparse.coo_array(E + E.T), y0=START
    )
    for name in ("README.txt", "rail.C.names", "plot.m", "analysis.R", "._A.mtx"):
        (folder / name).write_text("Not a matrix.")
    for path in (folder, folder / pattern.format("A")):
        assert_holds(read_model(path, dt=0.1, horizon=1).problem, A=A, B=B, E=E + E.T)
    (folder / pattern.format("E")).write_text("<html>Not found</html>")
    with pytest.raises(ValueError, match=r"E cannot be read from .* does not start with %%Matrix"):
        read_model(folder, dt=0.1, horizon=1)


def test_two_models_in_a_folder_are_not_mixed(solve):
    saved_folder("fine.{}", A=-A, B=B, E=E)
    saved_folder("coarse.{}", A=A, B=B, **RUN)
    assert "several models. Name a file of one, such as" in solve("plant", status=2)
    assert least_cost(**TRUTH) == cost_in(solve("plant/coarse.A"))
    saved_folder("coarse.{}.mtx", B=B)
    assert "B is in two files" in solve("plant/coarse.A", status=2)


PLAIN = BANNER + "% a remark\n2 2 3\n1 1 1500\n2 1 -0.5\n1 2 -0.5\n"


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(PLAIN.encode()),
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        PLAIN.upper().replace(" ", " \t").replace("\n", " \r\r").encode("utf-8-sig"),
        PLAIN.replace("1500", "+1.5D+03 % Fortran").replace("real", "integer").rstrip().encode(),
        (BANNER + "2 2 4\n1 1 1e3\n1 1 500\n2 1 -.5\n1 2 −0.5\n").encode(),
        (BANNER.replace("general", "symmetric") + "2 2 2\n1 1 1500\n1 2 -0.5\n").encode(),
        b"%%MatrixMarket matrix array real symmetric\n2 2\n1500\n-0.5\n0\n",
    ],
    ids=range(7),
)
def test_matrix_market_reads_the_same_however_it_was_saved(content):
    assert dense(read_market(content)).tolist() == [[1500, -0.5], [-0.5, 0]]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("1500", "1,500", "line 4, '1 1 1,500', must be a row, a column and a value"),
        ("1500", "nan", "line 4"),
        ("1500", "15 00", "line 4"),
        ("1 2 -0.5\n", "", "declares 3 entries, but has 2"),
        ("2 2 3", "2 2 2", "declares 2 entries, but has 3"),
        ("2 2 3", "2 2", "numbers of rows, columns and entries"),
        ("1 1 1500", "0 0 1500", "Indices start at 1"),
        ("general", "symmetric", "both sides of the diagonal"),
        ("general", "", "first line ends"),
        ("real", "pattern", "real values are needed"),
    ],
)
def test_doubtful_matrix_market_is_refused_with_its_cause(old, new, cause):
    with pytest.raises(ValueError, match=cause):
        read_market(PLAIN.replace(old, new).encode())


@settings(max_examples=150, deadline=None)
@given(
    st.sampled_from(["coordinate", "array"]),
    st.sampled_from(["general", "symmetric", "skew-symmetric"]),
    st.sampled_from(["", "1 1\n", "2 2\n", "2 2 1\n", "2 1 0\n"]),
    st.text("0129.-e \n", max_size=12),
)
def test_any_matrix_market_text_gives_a_matrix_or_our_message(layout, symmetry, sizes, text):
    try:
        matrix = read_market(
            f"%%MatrixMarket matrix {layout} real {symmetry}\n{sizes}{text}".encode()
        )
    except ValueError as error:
        assert str(error).endswith(".")
    else:
        assert matrix.ndim == 2


def test_lack_of_memory_is_told_from_damage_and_unused_arrays_are_not_read(solve):
    np.savez("model.npz", **RUN, A=A, B=B)
    with zipfile.ZipFile("model.npz", "a") as archive, archive.open("huge.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**8)}
        np.lib.format.write_array_header_1_0(member, header)
    assert read_model(Path("model.npz")).notes[-1] == "Not used: huge."
    assert "damaged" in solve("model.npz --use A=huge", status=2)
    with mock.patch("numpy.lib.format.read_array", side_effect=MemoryError("No room for 2 GiB")):
        printed = solve("model.npz", status=2)
    assert "not enough memory for the model in model.npz. No room for 2 GiB." in printed
    assert "damaged" not in printed
