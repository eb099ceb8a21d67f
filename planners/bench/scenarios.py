"""Named variations of an environment, sized from the problem's own scales."""

import itertools
import json
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from planners.baselines.open_loop import solve_open_loop
from planners.bench.setups import Setup, read_setups, shown
from tsa_gym import Problem, checks

_FEWEST_SENSORS = 4
_MOST_POINTS = 10_000  # of a sweep; each is built before any is run


@dataclass(frozen=True, eq=False)
class Case:
    """An environment in a scenario: the plant that is controlled, and the planners' model of it."""

    scenario: str
    plant: Setup
    model: Setup
    swept: dict[str, Any] = field(default_factory=dict)  # its place in a sweep, in plain values


def _no_change(base: Setup) -> dict[str, Any]:
    return {}


@dataclass(frozen=True)
class Scenario:
    """The settings that change in the plant, and those that change in the model alone."""

    summary: str
    plant: Callable[[Setup], dict[str, Any]] = _no_change
    model: Callable[[Setup], dict[str, Any]] = _no_change


def read_cases(
    environments: Any,
    scenarios: str | Sequence[str],
    settings: Mapping[str, Any] | None = None,
    initial_state: Any = None,
    sweep: Mapping[str, Any] | None = None,
) -> list[Case]:
    """Every environment in every scenario, along any sweep. Bad settings are refused here."""
    bases = read_setups(environments, settings or {}, initial_state)
    names = read_names("scenario", scenarios)
    points = _points({} if sweep is None else sweep, settings or {})
    cases = []
    for base in bases:
        varied = [(base.changed(**values), swept) for values, swept in points]
        for name in SCENARIOS if "all" in names else names:
            cases += [_case(setup, name, swept) for setup, swept in varied]
    for case in cases:
        case.plant.make()
    return cases


def read_names(what: str, value: Any) -> list[str]:
    """The distinct names in a list, or in a text with commas."""
    names = value.split(",") if isinstance(value, str) else value
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"Give each {what}'s name; got {value!r:.60}.")
    if not (distinct := list(dict.fromkeys(name.strip() for name in names if name.strip()))):
        raise ValueError(f"Name at least one {what}.")
    return distinct


def _points(sweep: Any, settings: Mapping[str, Any]) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """Each combination of a sweep's values, as they are and as they are shown."""
    if not isinstance(sweep, Mapping):
        raise TypeError(f"sweep must be a dict such as {{'dt': [0.1, 0.05]}}, got {sweep!r:.60}.")
    axes = []
    for name, values in sweep.items():
        if (
            isinstance(values, str | Mapping)
            or not isinstance(values, Collection)
            or not len(values)
        ):
            raise ValueError(f"sweep needs a list of values for {name}, got {values!r:.60}.")
        if name in settings:
            raise ValueError(f"{name} is both set and swept. Drop it from one of them.")
        axis: dict[str, tuple[Any, Any]] = {}
        for place, given in enumerate(values, 1):
            value = given.item() if isinstance(given, np.generic) else given
            label = shown(value)
            if isinstance(label, str) and not isinstance(value, str | float):
                label = f"{place}: {label}"  # functions and objects may share a name
            axis.setdefault(json.dumps(label), (value, label))
        axes.append(list(axis.values()))
    checks.count(
        "The number of settings in the sweep", math.prod(map(len, axes)), most=_MOST_POINTS
    )
    return [
        (
            dict(zip(sweep, (v for v, _ in point), strict=True)),
            dict(zip(sweep, (s for _, s in point), strict=True)),
        )
        for point in itertools.product(*axes)
    ]


def _case(base: Setup, name: str, swept: dict[str, Any]) -> Case:
    """`base` in a scenario. A size that the user or the task has set wins over the scenario's."""
    scenario = SCENARIOS[checks.choice("scenario", name, SCENARIOS)]
    changes = scenario.plant(base)
    chosen = (base.all_settings.keys() - {"control_bounds"}) & changes.keys()
    plant = base.changed(**{key: value for key, value in changes.items() if key not in chosen})
    errors = scenario.model(base)
    return Case(name, plant, plant.changed(**errors) if errors else plant, swept)


def _rounded(value: float) -> float:
    """Two digits, so that a size reads well and is the same on every machine."""
    return float(f"{value:.2g}")


def _amplitude(problem: Problem) -> float:
    return float(np.abs(problem.initial_state).max()) or problem.state_scale


def _random_start(base: Setup) -> dict[str, Any]:
    return {"initial_spread": _rounded(0.2 * _amplitude(base.problem))}


def _process_noise(base: Setup) -> dict[str, Any]:
    size = 0.2 * _amplitude(base.problem) / np.sqrt(base.problem.horizon)
    return {"process_noise": _rounded(size)}


def _sensor_noise(base: Setup) -> dict[str, Any]:
    return {"sensor_noise": _rounded(0.1 * _amplitude(base.problem))}


def _sensors(base: Setup) -> dict[str, Any]:
    """Without a random start and disturbances there would be nothing to estimate."""
    problem = base.problem
    places = problem.state_dim // (1 if problem.grid is None else len(problem.grid.fields))
    count = min(max(_FEWEST_SENSORS, 2 * problem.control_dim), max(places // 2, 1))
    return {"sensors": count} | _random_start(base) | _process_noise(base) | _sensor_noise(base)


def _tight_bounds(base: Setup) -> dict[str, Any]:
    problem = base.problem
    if problem.control_set is not None:
        raise ValueError("A problem with a control_set has no bounds; drop tight-bounds.")
    low, high = problem.working_bounds
    rest = np.clip(0.0, low, high)
    controls = solve_open_loop(problem, starts=1, iterations=200).controls
    # Below the optimal controls' root mean square, so below their peak: the bounds must bind.
    reach = np.where(controls < rest, rest - low, high - rest)
    used = np.divide(controls - rest, reach, out=np.zeros_like(controls), where=reach > 0)
    share = _rounded(0.75 * np.sqrt(np.mean(used**2)))
    tight = ([float(f"{u:.12g}") for u in rest + share * (edge - rest)] for edge in (low, high))
    return {"control_bounds": [edge[0] if len(set(edge)) == 1 else edge for edge in tight]}


def _on_off(base: Setup) -> dict[str, Any]:
    return {"action_levels": 2}


def _wrong_coefficients(base: Setup) -> dict[str, Any]:
    """A coefficient is a real keyword that changes the dynamics, and not the clock or the grid."""
    problem, wrong = base.problem, {}
    controls = problem.sample_controls()
    shape = (len(controls), problem.state_dim)
    states = _amplitude(problem) * np.random.default_rng(0).uniform(-1, 1, shape)
    for name, default in Setup(base.source).equation_keywords.items():
        if not isinstance(default, float) or name in ("dt", "horizon"):
            continue
        value = float(f"{1.2 * base.equation_keywords[name]:.12g}")
        other = base.changed(**{name: value}).problem
        regrids = problem.grid and other.grid and problem.grid.weight != other.grid.weight
        if regrids or other.state_dim != problem.state_dim:
            continue
        before, after = (each.next_states(states, controls, 0) for each in (problem, other))
        if not np.allclose(before, after, rtol=1e-10, atol=0):
            wrong[name] = value
    if not wrong:
        raise ValueError(
            "model-mismatch needs a registered environment with a physical coefficient that is "
            "not zero. For your own Problem, build a planner on the wrong model and pass that."
        )
    return wrong


SCENARIOS = {
    "nominal": Scenario("the environment as it is"),
    "random-start": Scenario("initial states spread by 20% of the start's peak", _random_start),
    "process-noise": Scenario("disturbances that add up to 20% of that peak", _process_noise),
    "sensor-noise": Scenario("observations off by 10% of that peak", _sensor_noise),
    "sensors": Scenario("a few point sensors, with those three kinds of randomness", _sensors),
    "tight-bounds": Scenario("bounds at 75% of the optimal controls' typical size", _tight_bounds),
    "on-off": Scenario("each input is at one of its two bounds", _on_off),
    "model-mismatch": Scenario(
        "the planners' coefficients are 20% above the plant's", model=_wrong_coefficients
    ),
}
