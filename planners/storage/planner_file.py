"""What of a planner goes into its file."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import sparse

from planners.core.controls import ControlSpace
from planners.core.errors import ConstraintWarning
from planners.core.fingerprint import Snapshot, difference, fingerprint
from planners.planning.stats import Stats
from planners.policy.pilot import Pilot
from planners.storage.archive import Arrays, damaged, group, grouped, read_archive, write_archive
from planners.storage.policies import Reader, pilot_parts
from tsa_gym.matrices import dense
from tsa_gym.plant import Plant
from tsa_gym.problem import Problem


def save_planner(
    path: str | os.PathLike[str], arguments: dict[str, Any], stats: Stats, pilot: Pilot
) -> None:
    """Write the planner's arguments, its problem's fingerprint, its policies and its episodes."""
    header, arrays = pilot_parts(pilot)
    header["arguments"] = {name: np.asarray(value).tolist() for name, value in arguments.items()}
    header["stats"] = asdict(stats)
    problem = fingerprint(pilot.pipeline.problem, pilot.pipeline.space.members)
    write_archive(path, header, arrays | grouped({"problem": problem, "noise": _noise(pilot)}))


def _noise(pilot: Pilot) -> Arrays:
    """The sizes of the noise, unless there is more to it: a function, a filter or a second copy."""
    randomness = pilot.libraries[0].randomness
    plant, simple = randomness.plant, len(set(pilot.libraries)) == 1 and randomness.shapes is None
    if not (simple and randomness.additive and plant.starts is None):
        return {}
    process = plant.process_noise
    sizes = dense(process) if sparse.issparse(process) else process, plant.sensor_noise
    named = zip(("process", "sensor", "start"), (*sizes, plant.initial_spread), strict=True)
    return {name: np.asarray(size, float) for name, size in named}


class SavedPlanner:
    """A planner's file, read."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = path
        self._header, self._arrays = read_archive(path)
        with self._reading():
            self.arguments = dict(self._header["arguments"])
            self.stats = Stats(**self._header["stats"])

    def require_problem(self, problem: Problem, space: ControlSpace) -> None:
        """Refuse any problem but the one that the planner was saved for."""
        with self._reading():
            differs = difference(group(self._arrays, "problem"), problem, space.members)
        if differs:
            raise ValueError(
                f"{self._path} was saved for a different problem: it differs in its {differs}. "
                "Make the environment with the same keywords, or make a new TSAPlanner."
            )

    def plants(self, problem: Problem) -> list[Plant]:
        """The problem under the saved noise, if the file can state that."""
        with self._reading():
            if self._header["format_version"] == 2:
                step, start, sensor = map(float, self._header["noise"])
                return [Plant(problem, start, step / problem.dt**0.5, sensor, None)]
            sizes = {name: size.tolist() for name, size in group(self._arrays, "noise").items()}
            if not sizes:
                return []
            return [Plant(problem, sizes["start"], sizes["process"], sizes["sensor"], None)]

    def restore(self, pilot: Pilot) -> None:
        """Give a new planner's pilot what was saved.

        Policies hold for one size of noise. Under another they are left out, to be made anew.
        """
        header, reader = self._header, Reader(self._header, self._arrays, pilot)
        with self._reading():
            if header["format_version"] > 2:
                reader.restore()
            elif header["format_version"] == 1 or self._same_noise(pilot):
                reader.inherit(
                    range(header.get("trees", 0)), range(header["plans"]), header["rows"]
                )
        if pilot.inherited or any(library.kept or library.loaded for library in pilot.libraries):
            pilot.snapshot = Snapshot(pilot.pipeline.problem)

    def _same_noise(self, pilot: Pilot) -> bool:
        """Of format 2, whose trees knew three sizes, and nothing of an estimate's error."""
        randomness = pilot.libraries[0].randomness
        plant, filtered = randomness.plant, randomness.shapes is not None
        sizes = plant.noise.sizes, plant.initial_spread, 0.0 if filtered else plant.sensor_noise
        if not all(isinstance(size, float) for size in sizes):
            return False
        step, start, sensor = self._header["noise"]
        same = np.allclose(
            np.array(sizes), [step / plant.problem.dt**0.5, start, sensor], 1e-9, 0.0
        )
        if same and filtered and self._header["trees"] and plant.problem.is_constrained:
            warnings.warn(
                f"{self._path} holds risk for the filter's estimate, and the true state may break "
                "a constraint more often. Call reset(), or make a new TSAPlanner, to allow for "
                "the estimate's error.",
                ConstraintWarning,
                stacklevel=4,
            )
        return bool(same)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (LookupError, TypeError, ValueError) as error:
            raise damaged(self._path) from error
