"""A small file that claims a huge array is refused, before anything is allocated for it."""

import gzip
import io
import struct
import tracemalloc
import zipfile
import zlib
from functools import partial

import gymnasium as gym
import h5py
import numpy as np
import pytest
import stable_baselines3  # noqa: F401  (importing it while memory is traced would take seconds)
from scipy import io as scipy_io
from scipy import sparse

from planners import Comparison, SB3Planner, TSAPlanner
from planners.files.model import read_model
from planners.files.states import StateLayout, read_initial_state

MODEL = {"A": -np.eye(3), "B": np.ones((3, 1)), "y0": np.ones(3), "dt": 0.1, "T": 1.0}
read_state = partial(read_initial_state, problem=StateLayout(3, None))


def assert_refused(read, path, cause):
    tracemalloc.start()  # which NumPy reports to, even for memory that it never touches
    try:
        with pytest.raises(ValueError, match=cause):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def npy(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue()


def npz(path, shape, name="A"):
    with path.open("wb") as file:
        np.savez(file, **{key: value for key, value in MODEL.items() if key != name})
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr(f"{name}.npy", npy(shape))


def version_4(path, shape):
    path.write_bytes(struct.pack("<5I", 0, *shape, 0, 2) + b"A\0" + bytes(80))


def version_5(path, shape, inside=lambda matrix: matrix, compress=False):
    """The model, with the one shape of (5, 7) overwritten."""
    scipy_io.savemat(file := io.BytesIO(), {"A": inside(np.full((5, 7), 1.0))})
    start, record = file.getvalue()[:128], file.getvalue()[128:]
    record = record.replace(struct.pack("<2I", 5, 7), struct.pack("<2I", *shape))
    if compress:
        record = struct.pack("<2I", 15, len(packed := zlib.compress(record))) + packed
    path.write_bytes(start + record)


def version_7_3(path, shape):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("A", shape, "f8", chunks=(10, 10), compression="gzip")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def market(path, shape, pack=bytes):
    text = f"%%MatrixMarket matrix array real general\n{shape[0]} {shape[1]}\n1\n"
    path.write_bytes(pack(text.encode()))


WRITERS = {
    "npz": npz,
    "v4": version_4,
    "v5": version_5,
    "v7": partial(version_5, compress=True),
    "cells in a struct": partial(
        version_5, inside=lambda m: {"A": m.astype(object)}, compress=True
    ),
    "v7.3": version_7_3,
    "market": market,
    "gzip": partial(market, pack=gzip.compress),
}


@pytest.mark.parametrize("side", [10_000, 25_000, 2_000_000_000])
@pytest.mark.parametrize("kind", WRITERS)
def test_in_a_model_or_a_state(tmp_path, kind, side):
    WRITERS[kind](tmp_path / "A", (side, side))
    assert_refused(read_model, tmp_path / "A", "damaged|past the limit|declares")
    if kind == "npz":
        npz(tmp_path / "A", (side, side), "y0")
    assert_refused(read_state, tmp_path / "A", "damaged|past the limit|declares")


def test_in_a_single_array(tmp_path):
    (tmp_path / "y.npy").write_bytes(npy((25_000, 25_000)))
    assert_refused(read_state, tmp_path / "y.npy", "claims 5,000,000,000 bytes")


@pytest.mark.parametrize("name", ["y0", "dt", "T", "umin"])
def test_a_sparse_matrix_is_not_made_dense_to_be_a_vector(tmp_path, name):
    variables = MODEL | {name: sparse.csc_array((25_000, 25_000))}
    scipy_io.savemat(tmp_path / "model.mat", variables, do_compression=True)
    assert_refused(read_model, tmp_path / "model.mat", f"{name} has shape .* Save a vector")


def test_compressed_text_is_unpacked_no_further_than_it_declares(tmp_path):
    market(tmp_path / "y", (3, 1), gzip.compress)
    with (tmp_path / "y").open("ab") as file:
        file.write(1000 * gzip.compress(b"%" + b" " * 10**6 + b"\n"))
    assert_refused(read_state, tmp_path / "y", "far more than it declares")


def test_a_ragged_table_is_not_padded(tmp_path):
    (tmp_path / "y.csv").write_text("1;" * 5000 + "\n1" * 5000)
    assert_refused(read_state, tmp_path / "y.csv", "line 2 lacks a value")


def test_in_a_saved_planner_an_agent_or_results(tmp_path):
    path, env = tmp_path / "file", gym.make("tsa_gym/Heat-v0", grid_points=3)
    load = partial(TSAPlanner.load, env=env)
    TSAPlanner(env).save(path)
    whole = path.read_bytes()
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("more.npy", npy((25_000, 25_000)))
    assert_refused(load, path, "damaged")

    path.write_bytes(whole)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=4) as archive:
        archive.writestr("more.npy", npy((2 * 10**7,)) + bytes(16 * 10**7))  # it really holds it
    assert_refused(load, path, "damaged")
    assert_refused(SB3Planner.load, path, "damaged.*claims 160,")

    path.write_text("[" * 10**6)
    assert_refused(Comparison.load, path, "damaged")
