"""What a comparison measured, as it is stored. The fields are the keys of `results.json`."""

import json
import os
import textwrap
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

FORMAT = 1


@dataclass
class Run:
    """One planner, with one seed of its own, on a case's episodes. Lists hold one per episode."""

    planner: str
    kind: str  # planner, agent or supplied
    seed: int | None = None
    status: str = "ok"  # or failed, or skipped; `notes` says why
    notes: list[str] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    violations: list[float] = field(default_factory=list)
    diverged: list[bool] = field(default_factory=list)
    action_seconds: list[list[float]] = field(default_factory=list)
    preparation_cpu_seconds: float | None = None
    preparation_wall_seconds: float | None = None
    environment_steps: int | None = None
    history: dict[str, Any] | None = None  # the first episode, thinned for figures
    training: dict[str, Any] | None = None  # an agent's configuration, versions and curve
    validation_cost: float | None = None  # on the episodes of the agents' curves


@dataclass
class CaseResult:
    """One environment in one scenario. `plant` and `model` are their setups' descriptions."""

    environment: str
    scenario: str
    plant: dict[str, Any]
    model: dict[str, Any]
    seeds: list[int]
    random: bool
    optimum: list[float] | None
    runs: list[Run]
    swept: dict[str, Any] = field(default_factory=dict)  # its value of each keyword of a sweep

    @property
    def title(self) -> str:
        """The environment, the scenario, and any swept values."""
        return ", ".join([self.environment, self.scenario, *assignments(self.swept)])


def assignments(settings: dict[str, Any]) -> list[str]:
    """Each as name=value."""
    return [f"{name}={briefly(value)}" for name, value in settings.items()]


def briefly(value: Any) -> str:
    """A matrix is cut short; the CSV and the JSON have it whole."""
    text = float(f"{value:.12g}") if isinstance(value, float) else value  # not 0.30000000000000004
    return textwrap.shorten(str(text), 60, placeholder=" …")


def to_json(cases: list[CaseResult], versions: dict[str, str], summary: list[Any]) -> str:
    """The text of `results.json`."""
    stored = {
        "format": FORMAT,
        "versions": versions,
        "summary": [asdict(row) for row in summary],
        "cases": [asdict(case) for case in cases],
    }
    return json.dumps(stored, allow_nan=False, separators=(",", ":")) + "\n"


def read_json(path: str | os.PathLike[str]) -> tuple[list[CaseResult], dict[str, str]]:
    """The cases and the versions in a `results.json` of this format or an earlier one."""
    try:
        stored = json.loads(Path(path).read_bytes())
        if stored["format"] <= FORMAT:
            cases = [_known(CaseResult, case) for case in stored["cases"]]
            for case in cases:
                case.runs = [_known(Run, run) for run in case.runs]
            return cases, stored["versions"]
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(
            f"{path} is damaged, or is not a comparison's results.json ({error!r:.80}). "
            "Run the comparison again to rewrite it."
        ) from None
    raise ValueError(
        f"{path} has format {stored['format']}, and this version reads up to {FORMAT}. "
        "Upgrade tsa-gym."
    )


def _known(record: type, stored: Any) -> Any:
    """A later version may add keys without changing the format."""
    names = {each.name for each in fields(record)}
    return record(**{name: value for name, value in stored.items() if name in names})
