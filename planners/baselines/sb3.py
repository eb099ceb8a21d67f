"""A stable-baselines3 model as a planner."""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from planners.adapters import sb3_files
from planners.adapters.layers import is_sb3
from planners.adapters.training_wrappers import (
    has_clock,
    normalizers,
    shows_vec_normalize,
    unapplied,
)
from planners.base import Planner
from planners.core.atomic import atomic_write
from tsa_gym import checks
from tsa_gym.arrays import Array

_Path = str | os.PathLike[str]
_FLOAT32_MAX = float(np.finfo(np.float32).max)


class Normalization(NamedTuple):
    """The model sees clip((obs − mean) / std, −limit, limit)."""

    mean: Array
    std: Array
    limit: float

    @classmethod
    def of(cls, wrapper: Any) -> "Normalization | None":
        """The statistics of a `VecNormalize` or a `NormalizeObservation`, as they are now."""
        if found := normalizers(wrapper):
            wrapper = found[0]
        elif not hasattr(wrapper, "norm_obs"):
            raise ValueError(
                "normalization must be a VecNormalize, a NormalizeObservation, an environment that "
                f"has one, or False; got {wrapper!r:.80}."
            )
        if not getattr(wrapper, "norm_obs", True):
            return None
        moments, limit = wrapper.obs_rms, getattr(wrapper, "clip_obs", _FLOAT32_MAX)
        return cls(moments.mean.copy(), np.sqrt(moments.var + wrapper.epsilon), limit)

    def __call__(self, obs: Array) -> Array:
        return np.clip((obs - self.mean) / self.std, -self.limit, self.limit)


class _Asked(NamedTuple):
    """What `act` last saw, and the state of `predict` after it."""

    observations: Array
    actions: Array
    state: Any


class SB3Planner(Planner):
    """A model's deterministic policy, behind the normalisation that it was trained with.

    | Argument | Meaning |
    |---|---|
    | `model` | a stable-baselines3 model, which may be recurrent |
    | `normalization` | the `VecNormalize` or `NormalizeObservation` of training |
    | `memory` | how many observations the model sees at once: `VecFrameStack`'s `n_stack` |

    By default it applies the `VecNormalize` that the model holds, and warns of any other wrapper of
    training that may change observations or actions. If you will run it inside all those wrappers,
    pass `normalization=False`.

    `predict` takes and returns the memory and the recurrent state. `act` keeps them itself, and
    sees from the clock in a tsa-gym observation that an episode has begun; in any other
    environment, call `reset` before each episode. `notes` is a dict of plain values that `save`
    and `load` carry along.
    """

    def __init__(self, model: Any, normalization: Any = None, memory: int = 1) -> None:
        env = getattr(model, "env", None)
        if normalization is None and hasattr(model, "get_vec_normalize_env"):
            held = [each for each in normalizers(env) if is_sb3(each, "VecNormalize")]
            normalization = held[0] if held else model.get_vec_normalize_env()
        # The given value, since a VecNormalize that leaves observations alone settles it too.
        self._lacks_statistics = normalization is None and shows_vec_normalize(model)
        if as_trained := normalization is False:
            normalization = None
        elif not isinstance(normalization, Normalization | None):
            normalization = Normalization.of(normalization)
        self.model = model
        self.normalization: Normalization | None = normalization
        self.memory = checks.count("memory", memory)
        *leading, width = model.observation_space.shape or (1,)
        if width % self.memory:
            raise ValueError(
                f"The model sees {width} numbers, which cannot be memory={memory} observations. "
                "Give the n_stack of the VecFrameStack that it was trained with."
            )
        self._shape = (*leading, width // self.memory) if model.observation_space.shape else ()
        self.notes: dict[str, Any] = {}
        self._asked: _Asked | None = None
        self._unapplied = [] if as_trained else unapplied(env, bool(normalization), self.memory > 1)
        self._warn_of_statistics()
        self._warn_of_unapplied()

    def act(self, obs: Any) -> Any:
        rows, single = self._read(obs)
        last = self._asked
        if last is None or last.state is None or last.observations.shape != rows.shape:
            last = _Asked(rows, *self._step(rows, None, np.ones(len(rows), dtype=bool)))
        elif not has_clock(self.model.observation_space):
            last = _Asked(rows, *self._step(rows, last.state, np.zeros(len(rows), dtype=bool)))
        elif not np.array_equal(rows, last.observations):  # asking twice does not count twice
            starts = rows[:, -1] <= last.observations[:, -1]
            last = _Asked(rows, *self._step(rows, last.state, starts))
        self._asked = last
        return last.actions.copy()[0 if single else ...]

    def predict(
        self,
        obs: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """The action and the state to pass next time, which is None if the model has no memory."""
        rows, single = self._read(obs)
        starts = np.zeros(len(rows), dtype=bool) | np.asarray(episode_start, dtype=bool)
        actions, state = self._step(rows, state, starts)
        return actions[0 if single else ...], state

    def reset(self) -> None:
        """Forget the observations so far."""
        self._asked = None

    def save(self, path: _Path) -> None:
        """Write stable-baselines3's archive, with the normalisation and the memory inside it."""
        with atomic_write(path) as file:
            file.write(self.to_bytes())

    def to_bytes(self) -> bytes:
        """What `save` writes."""
        statistics = self.normalization and {
            name: np.asarray(value).tolist() for name, value in self.normalization._asdict().items()
        }
        own: dict[str, Any] = {
            "normalization": statistics,
            "memory": self.memory,
            "notes": self.notes,
        }
        if self._lacks_statistics and statistics is None:
            del own["normalization"]  # so that loading warns too
        if self._unapplied:
            own["unapplied"] = self._unapplied
        return sb3_files.agent_bytes(self.model, own)

    @classmethod
    def load(cls, path: _Path, normalization: _Path | None = None) -> Self:
        """Read what `save` wrote, or the file of any model of stable-baselines3 or sb3-contrib.

        `path` may leave out `.zip`. `normalization` is the file that `VecNormalize.save` wrote.
        Both files hold pickles, so loading them runs their code: load only files that you trust.
        """
        statistics = None if normalization is None else Path(normalization).read_bytes()
        return cls.from_bytes(sb3_files.model_path(path).read_bytes(), statistics, name=str(path))

    @classmethod
    def from_bytes(
        cls, data: bytes, normalization: bytes | None = None, name: str = "The file"
    ) -> Self:
        """`load`, from the files' contents `data` and `normalization`. Errors use `name`."""
        model, own = sb3_files.read_model(data, name)
        statistics: Any = None
        if normalization is not None:
            statistics = sb3_files.read_vec_normalize(normalization)
        elif saved := own.get("normalization"):
            mean, std = np.array(saved["mean"]), np.array(saved["std"])
            statistics = Normalization(mean, std, saved["limit"])
        elif "normalization" in own:
            statistics = False
        planner = cls(model, statistics, own.get("memory", 1))
        planner.notes, planner._unapplied = own.get("notes", {}), own.get("unapplied", [])
        planner._warn_of_unapplied()
        return planner

    def __reduce__(self) -> tuple[Any, ...]:
        # A live model holds its environments, loggers and autograd graphs, which cannot be copied.
        rest = {name: value for name, value in vars(self).items() if name != "model"}
        return _revive, (type(self), type(self.model), sb3_files.model_bytes(self.model), rest)

    def _read(self, obs: Any) -> tuple[Array, bool]:
        """A batch of observations, and whether `obs` is a single one."""
        values = checks.finite_array("observation", obs)
        if self._shape not in (values.shape, values.shape[1:]):
            raise ValueError(
                f"observation has shape {values.shape}, but the model was trained on shape "
                f"{self._shape}. Use the environment and the grid that it was trained on; if it "
                "was trained under VecFrameStack, pass SB3Planner its n_stack as memory."
            )
        return np.array(values).reshape(-1, *self._shape), values.shape == self._shape

    def _step(self, rows: Array, state: Any, starts: Array) -> tuple[Array, Any]:
        """With a memory, the state is a pair: the stacked observations, and the model's own."""
        normalization = self.normalization
        if normalization is not None and normalization.mean.shape == self._shape:
            rows, normalization = normalization(rows), None  # else it was fitted to whole stacks
        if self.memory > 1:
            width = self._shape[-1]
            earlier = np.zeros((*rows.shape[:-1], (self.memory - 1) * width))
            if state is not None:
                earlier[~starts], state = state[0][~starts, ..., width:], state[1]
            rows = np.concatenate([earlier, rows], axis=-1)
        seen = rows if normalization is None else normalization(rows)
        actions, state = self.model.predict(seen.astype(np.float32), state, starts, True)
        return actions, (rows, state) if self.memory > 1 else state

    def _warn_of_unapplied(self) -> None:
        if self._unapplied:
            warnings.warn(
                f"The model was trained inside {' and '.join(self._unapplied)}, which SB3Planner "
                "does not apply. If that changes observations or actions, its actions are wrong "
                "on a bare environment. Pass one normaliser as normalization and a VecFrameStack's "
                "n_stack as memory, or run it inside the wrappers and pass normalization=False.",
                stacklevel=3,
            )

    def _warn_of_statistics(self) -> None:
        if self._lacks_statistics and self.normalization is None:
            warnings.warn(
                "The model was trained under VecNormalize. If that normalised its observations, "
                "its actions are wrong without it: pass the wrapper, or the file that its save "
                "wrote, as the normalization.",
                stacklevel=3,
            )


def _revive(cls: type[SB3Planner], algorithm: Any, data: bytes, rest: dict[str, Any]) -> SB3Planner:
    planner = cls.__new__(cls)
    planner._unapplied = []  # earlier releases' pickles have none
    vars(planner).update(rest, model=sb3_files.load_model(algorithm, data))
    planner._warn_of_statistics()
    planner._warn_of_unapplied()
    return planner
