"""`compare`, and what it returns."""

import io
import itertools
import os
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from planners.bench import identity
from planners.bench.cluster import Cluster
from planners.bench.executors import Executor, Processes
from planners.bench.planner_specs import read_specs
from planners.bench.report import tables
from planners.bench.report.page import page
from planners.bench.report.sweeps import series
from planners.bench.results import CaseResult, assignments, read_json, to_json
from planners.bench.rl.agents import checked_budget
from planners.bench.scenarios import read_cases
from planners.bench.schedule import Schedule
from planners.bench.setups import file_stem
from planners.bench.store import Store, require_writable
from planners.bench.summary import Row, summarise
from planners.core.atomic import atomic_writes
from tsa_gym import checks

DEFAULT_PLANNERS = "tsa,lqr,zero"
TRAINING_SEEDS = 3
WORKER_TIMEOUT = 60.0

_Path = str | os.PathLike[str]


@dataclass
class Comparison:
    """Every run of a comparison. `print` it for the tables; `folder` is where its report is."""

    cases: list[CaseResult]
    versions: dict[str, str]
    folder: Path | None = None

    @classmethod
    def load(cls, path: _Path) -> Self:
        """Read a report's `results.json`, given the file or its folder."""
        path = Path(path, "results.json") if Path(path).is_dir() else Path(path)
        return cls(*read_json(path), path.parent)

    @property
    def rows(self) -> list[Row]:
        """One for each environment, scenario, swept value and planner."""
        return [row for case in self.cases for row in summarise(case)]

    @property
    def failed(self) -> bool:
        """Whether any run failed."""
        return any(run.status == "failed" for case in self.cases for run in case.runs)

    def markdown(self) -> str:
        """The tables as Markdown."""
        return tables.markdown(self.cases)

    def figures(self) -> dict[str, Any]:
        """The matplotlib figures, by the names of their files."""
        return {
            f"{stem}-{name}": each for stem, drawn in self._drawn() for name, each in drawn.items()
        }

    def write(self, folder: _Path) -> None:
        """Write the whole report into `folder`. If that fails, what was there is left as it was."""
        pictures = {
            stem: {name: _png(drawn[name]) for name in drawn} for stem, drawn in self._drawn()
        }
        texts = {
            "results.json": to_json(self.cases, self.versions, self.rows),
            "results.csv": tables.as_csv(self.cases, self.versions),
            "tables.md": self.markdown(),
            "report.html": page(self.cases, list(pictures.values()), self.versions),
        }
        files = {name: text.encode(errors="backslashreplace") for name, text in texts.items()}
        for stem, drawn in pictures.items():
            files |= {f"{stem}-{name}.png": picture for name, picture in drawn.items()}
        with atomic_writes() as create:
            for name, content in files.items():
                with create(Path(folder, name)) as file:
                    file.write(content)

    def _drawn(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """For each of the report's tables in turn, a stem for file names, and its figures."""
        from planners.bench.report.figures import figures, sweep_figure

        taken: set[str] = set()

        def stem(*parts: str) -> str:
            name = first = "-".join(map(file_stem, parts))[:200]
            for number in itertools.count(2):  # labels may differ only in what a name leaves out
                if name.lower() not in taken:
                    break
                name = f"{first}-{number}"
            taken.add(name.lower())
            return name

        for case in self.cases:
            yield stem(case.environment, case.scenario, *assignments(case.swept)), figures(case)
        for line in series(self.cases):
            parts = line.environment, line.scenario, *assignments(line.held), line.keyword
            yield stem(*parts), {"sweep": sweep_figure(line)}

    def __repr__(self) -> str:
        return tables.terminal(self.cases)


def compare(
    environments: Any,
    planners: Any = DEFAULT_PLANNERS,
    *,
    scenarios: str | Sequence[str] = "nominal",
    settings: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Any] | None = None,
    initial_state: Any = None,
    episodes: int | None = None,
    seed: int = 0,
    training_seeds: int = TRAINING_SEEDS,
    train_steps: int | None = None,
    out: _Path | None = None,
    agents: _Path | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    worker_timeout: float = WORKER_TIMEOUT,
    fresh: bool = False,
) -> Comparison:
    """Run every planner on the same episodes of every environment, in every scenario.

    | Argument | Meaning |
    |---|---|
    | `environments` | one, a list, or a dict from labels: names, ids, `Problem`s, environments |
    | `planners` | a list, or a dict from labels, of the things below |
    | `scenarios` | names, or `"all"` |
    | `settings` | the environments' keywords |
    | `sweep` | a list of values for each of some keywords; every combination is run |
    | `initial_state` | a start instead of the problem's own |
    | `episodes`, `seed` | how many (30, or 1 if all are alike), and the first one's seed |
    | `training_seeds`, `train_steps` | agents per algorithm, and steps for each |
    | `out` | keeps finished runs, for resuming, and gets the report; by default nothing is kept |
    | `agents` | keeps trained agents; `out`/agents by default |
    | `jobs`, `scheduler` | local processes, or a Dask scheduler's address |
    | `worker_timeout` | the seconds to wait while the cluster has no workers |
    | `fresh` | train and run everything again, whatever `out` and `agents` hold |

    A planner is a name; a class, or a `functools.partial` of one, to be called with each
    environment; a stable-baselines3 model, or the `Path` of one; any object with `act` or
    `predict`; or a function of the observation. One that fails does so in its own row.
    """
    training_seeds, train_steps = checked_budget(training_seeds, train_steps)
    specs = read_specs(planners)
    cases = read_cases(environments, scenarios, settings, initial_state, sweep)
    schedule = Schedule(cases, specs, episodes, seed, training_seeds, train_steps)
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch if out is None else out)
        require_writable(root)
        with closing(make_executor(jobs, scheduler, worker_timeout)) as executor:
            folders = root / "runs", Path(agents or root / "agents")
            results = schedule.run(*(Store(folder, executor, fresh) for folder in folders))
    comparison = Comparison(results, identity.versions() | {"source": identity.source_digest()})
    if identity.source_is_edited():
        comparison.versions["source"] += ", edited since import"
        warnings.warn(
            "tsa-gym's source has changed since it was imported, so these runs are not kept for "
            "reuse. Restart Python to run the new code.",
            stacklevel=2,
        )
    if out is not None:
        comparison.folder = root / _folder_name(schedule, comparison)
        comparison.write(comparison.folder)
    return comparison


def make_executor(jobs: int, scheduler: str | None, worker_timeout: float) -> Executor:
    """The executor that these arguments of `compare` ask for."""
    jobs, patience = checks.count("jobs", jobs), checks.positive("worker_timeout", worker_timeout)
    if scheduler is None:
        return Executor() if jobs == 1 else Processes(jobs)
    if jobs > 1:
        raise ValueError("Give jobs or a scheduler, not both: a cluster uses all its workers.")
    return Cluster(scheduler, patience)


def _folder_name(schedule: Schedule, comparison: Comparison) -> str:
    """One for each configuration. Planners and problems with no identity go by their costs."""
    cases = comparison.cases

    def costs(label: str | None = None) -> list[list[float]]:
        return [run.costs for case in cases for run in case.runs if label in (None, run.planner)]

    specs = [(spec.label, spec.identity or costs(spec.label)) for spec in schedule.specs]
    codes = [case.plant.code or costs() for case in schedule.cases]
    episodes = [(case.title, case.plant, case.model, case.seeds) for case in cases]
    budget = schedule.training_seeds, schedule.train_steps
    key = [specs, codes, episodes, budget, comparison.versions]
    names = "-".join(dict.fromkeys(file_stem(case.environment) for case in cases))
    return f"{names[:40]}-{identity.digest(key)[:10]}"


def _png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()
