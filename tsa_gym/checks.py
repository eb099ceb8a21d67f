"""Turn users' arguments into clean numbers and arrays, or say what is wrong with them."""

import math
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from tsa_gym.arrays import Array
from tsa_gym.limits import MAX_CONTROLS, MAX_INPUTS, MAX_STEPS

_FLOAT = np.dtype(np.float64)


def number(name: str, value: Any) -> float:
    """`value` as a finite float."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """`value` as a finite float above zero."""
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be positive, got {value!r}.")
    return number(name, value)


def non_negative(name: str, value: Any) -> float:
    """`value` as a finite float, zero or above."""
    if number(name, value) < 0:
        raise ValueError(f"{name} must not be negative, got {value!r}.")
    return number(name, value)


def count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """`value` as a whole number within its limits."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    if most is not None and value > most:
        raise ValueError(f"{name} is {int(value):,}, above the limit of {most:,}. Reduce it.")
    return int(value)


def optional(check: Callable[[str, Any], Any], name: str, value: Any) -> Any:
    """None, or what the check makes of `value`."""
    return None if value is None else check(name, value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """`value`, if it is one of the options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"Unknown {name} {value!r}. Choose one of: {', '.join(options)}.")
    return value


def float_array(name: str, value: Any) -> Array:
    """A float64 copy of `value`."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex; stack the real and imaginary parts")
        return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}.") from None


def finite_array(name: str, value: Any, infinite: bool = False, advice: str = "") -> Array:
    """A float64 copy of `value`, free of NaN and, unless it is allowed, of infinity."""
    array = float_array(name, value)
    if infinite:
        if np.isnan(array).any():
            raise ValueError(f"{name} contains NaN or None. Write numpy.inf for no limit.")
    elif not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise ValueError(
            f"{name} contains NaN or infinity at index {where}; it must be finite.{advice}"
        )
    return array


def vector(name: str, value: Any, size: int | None = None, infinite: bool = False) -> Array:
    """A scalar, row or column as a flat array."""
    array = finite_array(name, value, infinite)
    if array.size == 0 or array.size != max(array.shape, default=1):
        raise ValueError(f"{name} must be a vector, got shape {array.shape}. Flatten it.")
    if size is not None and array.size != size:
        raise ValueError(f"{name} has shape {array.shape}; it must have shape ({size},).")
    return array.ravel()


def step_count(dt: float, horizon: float) -> int:
    """horizon / dt, which must be whole up to rounding."""
    ratio = horizon / dt
    if ratio > MAX_STEPS + 0.5:
        raise ValueError(
            f"horizon / dt is {ratio:.3g} steps, above the limit of {MAX_STEPS:,}. "
            "Raise dt or shorten the horizon."
        )
    steps = max(round(ratio), 1)
    if abs(ratio - steps) > 1e-7 * steps:
        raise ValueError(
            f"dt={dt} does not divide horizon={horizon} into whole steps. "
            f"Use dt={horizon / steps!r} or horizon={steps * dt:.12g}."
        )
    return steps


def bounds(value: Any, inputs: int | None = None) -> tuple[Array, Array]:
    """(low, high) as two (m,) arrays; scalars serve every input, and None is no bound."""
    try:
        low, high = (None, None) if value is None else value
    except (TypeError, ValueError):
        raise ValueError(f"control_bounds must be a pair (low, high), got {value!r}.") from None
    low = vector("control_bounds' low", -np.inf if low is None else low, infinite=True)
    high = vector("control_bounds' high", np.inf if high is None else high, infinite=True)
    inputs = count("The number of inputs", inputs or max(low.size, high.size), most=MAX_INPUTS)
    if not {low.size, high.size} <= {1, inputs}:
        raise ValueError(
            f"control_bounds has shapes {low.shape} and {high.shape}; "
            f"each must be a scalar or have shape ({inputs},), one entry per input."
        )
    if (low > high).any():
        raise ValueError(
            f"control_bounds are reversed: low {low} exceeds high {high}. Pass (low, high)."
        )
    if np.isposinf(low).any() or np.isneginf(high).any():
        raise ValueError(f"control_bounds, from {low} to {high}, allow no finite control.")
    return np.resize(low, inputs), np.resize(high, inputs)


def trial_bounds(low: Array, high: Array) -> tuple[Array, Array]:
    """Finite bounds for a first call of a function: an infinite one is put 1 from rest."""
    rest = np.clip(0.0, low, high)
    return np.where(np.isinf(low), rest - 1, low), np.where(np.isinf(high), rest + 1, high)


def control_rows(name: str, value: Any, inputs: int | None = None) -> Array:
    """A finite set of controls as an (M, m) array; a flat list means one input."""
    rows = finite_array(name, value)
    if rows.ndim == 1:
        rows = rows[:, None]
    if rows.ndim != 2 or rows.size == 0 or rows.shape[1] != (inputs or rows.shape[1]):
        raise ValueError(
            f"{name} has shape {rows.shape}; it must be (M, {inputs or 'm'}), one control per row."
        )
    count(f"The number of rows of {name}", len(rows), most=MAX_CONTROLS)
    count("The number of inputs", rows.shape[1], most=MAX_INPUTS)
    return rows


def admissible_controls(
    control_bounds: Any, control_set: Any, inputs: int | None = None
) -> tuple[tuple[Array, Array], Array | None]:
    """The bounds and, if there is one, the finite set, whose bounds are its extremes."""
    if control_bounds is not None and control_set is not None:
        raise ValueError("Give either control_bounds=(low, high) or control_set, and not both.")
    if control_set is None:
        return bounds(control_bounds, inputs), None
    rows = control_rows("control_set", control_set, inputs)
    return (rows.min(axis=0), rows.max(axis=0)), rows


def function(name: str, value: Any) -> None:
    """Refuse what cannot be called."""
    if not callable(value):
        raise ValueError(f"{name} must be a function, got {value!r:.60}.")


def returned(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """What a user's function returned, as a float64 array that the function does not hold on to."""
    if type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == shape:
        return value.copy()
    return borrowed(name, value, shape).copy()


def returned_pair(name: str, pair: Any, states: Array, controls: Array) -> tuple[Array, Array]:
    """`returned`, for a derivative by the states and one by the controls."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(f"{name} must return a pair: by the states, and by the controls.")
    return returned(name, pair[0], states.shape), returned(name, pair[1], controls.shape)


def borrowed(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """`returned` without the copy, for a result that is used up before the function runs again."""
    if type(value) is not np.ndarray or value.dtype is not _FLOAT:
        value = real_array(name, value, shape)
    if value.shape != shape:
        raise ValueError(
            f"{name} returned shape {value.shape} for a batch of {shape[0]}; it must return "
            f"shape {shape}. Functions are batched: one row per state. If yours take one state "
            "at a time, pass batched=False."
        )
    return value


def real_array(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """What a function returned as a float64 array; `shape` is for the error message."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} returned rows of unequal length; it must be {shape}.") from None
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name} must return real numbers, got {value!r:.60}.")
    return array.astype(np.float64, copy=False)
