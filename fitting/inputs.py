"""Checks of what callers hand to the fits."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mmjax.numerics.checks import has_float64, is_traced, poison, require_float64

MAX_PHASES = 32
MAX_STARTS = 4096
MAX_COUNT = 5000


def traced(*trees: Any) -> bool:
    return is_traced(trees)


def whole(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.asarray(value).dtype.kind not in "iuO":
        raise TypeError(f"{name} must be an int, not {value!r}.")
    if not low <= operator.index(value) <= high:
        raise ValueError(f"{name} must be from {low:,} to {high:,}, not {value}.")
    return operator.index(value)


def numbers(name: str, value: Any) -> Float[np.ndarray, "..."]:
    """Concrete real numbers as float64."""
    require_float64()
    if not isinstance(value, list | tuple) and traced(value):
        raise TypeError(
            f"{name} is traced, but a fit makes decisions from its data: call it outside jit, vmap and grad."
        )
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        hint = f"; of a trace, pass trace.{name}" if hasattr(value, name) else ""
        raise TypeError(f"{name} must be real numbers, not {type(value).__name__}{hint}.")
    return array.astype(float, copy=False)


def positive(name: str, value: Any, below: float = np.inf) -> Float[Array, ""]:
    """One number strictly between 0 and `below`; under a trace a bad one becomes NaN."""
    require_float64()
    number = jnp.asarray(value, float) if traced(value) else numbers(name, value)
    if number.ndim != 0:
        raise ValueError(f"{name} must be one number, but has shape {number.shape}; for several use jax.vmap.")
    if traced(number):
        return poison(number, (number > 0) & (number < below))
    if not 0 < number < below:
        raise ValueError(
            f"{name} must be above 0 and {'finite' if below == np.inf else f'below {below:g}'}, not {value}."
        )
    return jnp.asarray(number)


def samples(name: str, values: Any) -> Float[np.ndarray, " n"]:
    """A flat, non-empty list of finite numbers that are not negative."""
    array = numbers(name, values)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{name} must be a flat list with at least one entry, but has shape {array.shape}.")
    bad = np.flatnonzero(~(np.isfinite(array) & (array >= 0)))
    if bad.size:
        unsorted = name == "gaps" and array[bad[0]] < 0
        remedy = "sort the timestamps before taking differences" if unsorted else "remove or mend such entries"
        raise ValueError(
            f"{name} must be finite and not negative, but entry {bad[0]} is {array[bad[0]]} "
            f"({bad.size:,} of {array.size:,} are bad); {remedy}."
        )
    return array


def are_few_and_whole(counts: Float[np.ndarray, " n"]) -> bool:
    """Whether counts have a likelihood that can be worked out exactly."""
    return bool(np.all(counts == np.round(counts)) and counts.max() <= MAX_COUNT)


def require_enough(name: str, data: np.ndarray, needed: int, purpose: str) -> None:
    if data.size < needed:
        raise ValueError(f"The trace is too short: {name} has {data.size:,} entries, and {purpose} needs {needed:,}.")
    if not data.any():
        raise ValueError(f"{name} are all 0, so the trace has no finite, positive rate to fit.")


def require_family(family: str) -> None:
    if family not in ("mmpp", "map"):
        raise ValueError(f'family must be "mmpp" or "map", not {family!r}.')


def require_arrivals(name: str, model: Any) -> None:
    require_float64()
    if not hasattr(model, "D0"):
        hint = f"; pass its .{'model' if hasattr(model, 'model') else 'arrivals'}"
        known = hasattr(model, "model") or hasattr(model, "arrivals")
        raise TypeError(f"{name} must be an arrival model such as MMPP, not {type(model).__name__}{hint * known}.")


def random_numbers(key: Any) -> np.random.Generator:
    """The generator that a JAX key, an int seed or the default `None` stands for."""
    if not has_float64():
        raise RuntimeError('Fitting needs float64: add jax.config.update("jax_enable_x64", True) before you call it.')
    if key is None or isinstance(key, int | np.integer):
        key = jax.random.key(0 if key is None else key)
    return np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
