"""Who takes part in a comparison, and how each is made ready to act."""

import copy
import functools
import hashlib
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from planners.adapters.sb3_files import model_path
from planners.adapters.training_wrappers import has_clock, normalizers
from planners.baselines.lqr import LQRPlanner
from planners.baselines.mpc import MPCPlanner
from planners.baselines.mppi import MPPIPlanner
from planners.baselines.sb3 import SB3Planner
from planners.baselines.zero import ZeroPlanner
from planners.bench.rl.agents import AGENTS
from planners.bench.rl.learning import LEARNED, load_learned
from planners.bench.setups import checked_label
from planners.episode import as_policy
from planners.tsa import PolishOnlyPlanner, TSAPlanner
from tsa_gym import ControlEnv, checks

Build = Callable[[ControlEnv, int], Any]  # a policy, from the planners' model and a seed


class Builtin(NamedTuple):
    """A planner that a name asks for."""

    summary: str
    build: Build
    seeded: bool = False


PLANNERS = {
    "tsa": Builtin("the tree planner, with RBF feedback", lambda env, _: TSAPlanner(env)),
    "tsa-nearest": Builtin(
        "the tree planner, with nearest-neighbour feedback",
        lambda env, _: TSAPlanner(env, feedback="nearest"),
    ),
    "tree-only": Builtin(
        "the tree planner without its polish", lambda env, _: TSAPlanner(env, polish=False)
    ),
    "polish-only": Builtin(
        "the polish from rest, with no tree", lambda env, _: PolishOnlyPlanner(env)
    ),
    "lqr": Builtin("Riccati feedback, linearised where it must be", lambda env, _: LQRPlanner(env)),
    "mpc": Builtin("model predictive control", lambda env, _: MPCPlanner(env)),
    "mppi": Builtin("sampling-based predictive control", MPPIPlanner, seeded=True),
    "zero": Builtin("no control", lambda env, _: ZeroPlanner(env)),
}


@dataclass(frozen=True, eq=False)
class PlannerSpec:
    """A row of a comparison.

    `kind` is `planner` (given the model), `agent` (trained here) or `supplied` (made elsewhere).
    `identity` is None if nothing tells this planner from a changed one; it is then always rerun.
    """

    label: str
    kind: str
    identity: str | None
    build: Build | None  # None for an agent that is yet to be trained
    seeded: bool = False


def read_specs(planners: Any) -> list[PlannerSpec]:
    """The specs in a text of names, a list, or a dict from labels; see `compare`."""
    if isinstance(planners, str):
        planners = [name.strip() for name in planners.split(",") if name.strip()]
    if isinstance(planners, Mapping):
        labelled = list(planners.items())
    else:
        items = planners if isinstance(planners, Iterable) else [planners]
        labelled = [(_default_label(item), item) for item in items]
    labels = [label for label, _ in labelled]
    if not labels:
        raise ValueError("There is nothing to compare. Name at least one planner.")
    for label in labels:
        if labels.count(checked_label(label)) > 1:
            raise ValueError(f"Two planners are labelled {label!r}. Drop one, or label them apart.")
    return [_spec(label, item) for label, item in labelled]


def saved_model(
    label: str, kind: str, model: bytes, statistics: bytes | None = None
) -> PlannerSpec:
    """A spec from a stable-baselines3 file's contents."""

    def build(env: ControlEnv, seed: int) -> SB3Planner:
        return _fitting(SB3Planner.from_bytes(model, statistics, name=label), env)

    return PlannerSpec(label, kind, hashlib.sha256(model + (statistics or b"")).hexdigest(), build)


def trained_agent(spec: PlannerSpec, content: bytes) -> PlannerSpec:
    """The spec of an agent whose training has made this file."""
    if spec.identity != LEARNED:
        return saved_model(spec.label, "agent", content)
    identity = hashlib.sha256(content).hexdigest()
    return PlannerSpec(spec.label, "agent", identity, lambda env, _: load_learned(content, env))


def _default_label(item: Any) -> str:
    if isinstance(item, str):
        return item
    if files := _model_files(item):
        return files[0].stem
    named = getattr(item, "func", item)
    return getattr(named, "__name__", type(named).__name__)


def _model_files(item: Any) -> list[Path]:
    parts = item if isinstance(item, tuple) and len(item) <= 2 else (item,)
    return list(map(Path, parts)) if all(isinstance(p, os.PathLike) for p in parts) else []


def _spec(label: str, item: Any) -> PlannerSpec:
    if isinstance(item, str):
        if checks.choice("planner", item, [*PLANNERS, *AGENTS]) in AGENTS:
            return PlannerSpec(label, "agent", item, None, seeded=True)
        return PlannerSpec(label, "planner", item, PLANNERS[item].build, PLANNERS[item].seeded)
    if files := _model_files(item):
        model, *statistics = files
        contents = (path.read_bytes() for path in (model_path(model), *statistics))
        return saved_model(label, "supplied", *contents)
    if isinstance(item.func if isinstance(item, functools.partial) else item, type):
        return PlannerSpec(label, "planner", None, lambda env, _: item(env))
    as_policy(item)  # refuses what cannot act, before any work is done
    policy = item
    if hasattr(item, "get_vec_normalize_env"):  # it will meet bare environments
        policy = SB3Planner(item, next(iter(normalizers(item.env)), None))
    return PlannerSpec(label, "supplied", None, lambda env, _: _fitting(_own_copy(policy), env))


def _own_copy(policy: Any) -> Any:
    """A copy, as another process would get, so that no run leaves a trace on the next."""
    try:
        return copy.deepcopy(policy)
    except Exception:  # it holds a lock, a socket or the like, and can still act here
        return policy


def _fitting(policy: Any, env: ControlEnv) -> Any:
    if not isinstance(policy, SB3Planner):
        return policy
    if policy.normalization is None and not has_clock(policy.model.observation_space):
        warnings.warn(
            "The model was trained on other observations than this environment's, as it would be "
            "under NormalizeObservation. Save it with SB3Planner(model, that wrapper).save.",
            stacklevel=2,
        )
    if policy.model.action_space != env.action_space:
        raise ValueError(
            f"The model acts in {policy.model.action_space}, but this environment takes "
            f"{env.action_space}. Use the settings and the scenario that it was trained on."
        )
    return policy
