"""Input checks: a clear error for concrete values, NaN for the bad element alone under a trace."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy import typing as npt

from .reports import report_bad

# What a user may pass for an array: a number, an array of any library, or nested lists.
Numbers: TypeAlias = npt.ArrayLike
Tree = TypeVar("Tree")
Arguments = ParamSpec("Arguments")

_float32_will_do = ContextVar("float32_will_do", default=False)


class StaticValueError(TypeError):
    """A size or an index that shapes the computation was traced."""


def has_float64() -> bool:
    return jax.config.jax_enable_x64  # type: ignore[attr-defined]


def floats() -> np.finfo:
    """The limits of the floats that JAX computes in now."""
    return np.finfo(np.float64 if has_float64() else np.float32)


def require_float64() -> None:
    """Refuse single precision, which would lose the rare events in silence, unless the caller is made for it."""
    if not (has_float64() or _float32_will_do.get()):
        raise ValueError(
            "This needs float64. In float32, mmjax gives only the loss ratio and the mean times, lengths and waits of "
            "a finite Queue, and size_buffer. Add this line at the start of your program:\n"
            '    jax.config.update("jax_enable_x64", True)'
        )


def also_in_float32(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """Marks a function that keeps its accuracy in single precision. Any other refuses it at its first input."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Tree:
        token = _float32_will_do.set(True)
        try:
            return function(*args, **kwargs)
        finally:
            _float32_will_do.reset(token)

    return call


def is_traced(tree: object) -> bool:
    """Whether any leaf is under `jit`, `vmap` or differentiation."""
    kinds = set(map(type, jax.tree_util.tree_leaves(tree)))  # a list of buffers may be long
    return any(map(_is_tracer, kinds))


@functools.cache
def _is_tracer(kind: type) -> bool:
    return issubclass(kind, jax.core.Tracer)


def answered(value: Tree, failure: str, check: Callable[[], object] = lambda: None) -> Tree:
    """A solver's result. A concrete NaN is the `failure`, unless `check` raises for a bad input first."""
    if not is_traced(value) and any(np.isnan(np.asarray(leaf)).any() for leaf in jax.tree.leaves(value)):
        check()
        raise ValueError(failure)
    return value


def known(value: object, otherwise: object) -> Any:
    """`value` if it is concrete, for a choice that shapes the work; under a trace, a choice that serves any value."""
    return otherwise if is_traced(value) else value


def _array(name: str, value: object, kinds: str, wanted: str) -> Array:
    require_float64()
    try:
        try:
            # A NumPy array has all that the callers use of a JAX array, and stays concrete inside `jit`.
            array = cast(Array, value if isinstance(value, jax.core.Tracer) else np.asarray(value))
        except jax.errors.TracerArrayConversionError:  # a list that holds tracers
            array = jnp.asarray(value)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers; check that its rows match.") from error
    if array.dtype.kind not in kinds:
        raise TypeError(f"{name} must hold {wanted}, but got {type(value).__name__} of {array.dtype}.")
    return array


def real_array(name: str, value: object, ndim: int | None = None) -> Array:
    """`value` in floats: a NumPy array if it is concrete, so that checks on it can raise, or else a tracer."""
    array = _array(name, value, "fiu", "real numbers").astype(float)
    if ndim is not None and array.ndim != ndim:
        wanted = {0: "one number", 1: "a vector", 2: "a matrix"}.get(ndim, f"an array with {ndim} axes")
        advice = " For many parameter sets use jax.vmap or mmjax.sweep." if array.ndim > ndim else ""
        raise ValueError(f"{name} must be {wanted}, but has shape {array.shape}.{advice}")
    return array


def number_array(name: str, value: object) -> Array:
    """Like `real_array`, but complex numbers stay complex."""
    array = _array(name, value, "fiuc", "real or complex numbers")
    return array.astype(complex if array.dtype.kind == "c" else float)


def whole_number(name: str, value: object, low: int, high: int | None = None) -> int:
    """`value` as a Python int from `low` to `high`, for sizes and other static arguments."""
    if isinstance(value, jax.core.Tracer):
        raise StaticValueError(
            f"{name} shapes the computation, so it cannot be traced. Pass a Python int, marked static under jit."
        )
    try:
        if isinstance(value, bool | np.bool_):
            raise TypeError
        number = operator.index(cast(int, value))
    except TypeError:
        raise TypeError(f"{name} must be an int, but got {value!r}.") from None
    if number < low:
        raise ValueError(f"{name} must be at least {low}, but got {number}.")
    if high is not None and number > high:
        raise ValueError(f"{name} must be at most {high:,}, but got {number:,}.")
    return number


def poison(value: ArrayLike, ok: ArrayLike) -> Array:
    """`value` where `ok`, else NaN. A product, since `where` would give a false zero gradient."""
    with jax.numpy_rank_promotion("allow"):
        return jnp.where(ok, 1.0, jnp.nan) * value


def guard(value: Tree, ok: ArrayLike, message: str | Callable[[], str]) -> Tree:
    """`value`, given that `ok` holds: a ValueError if it concretely does not, and NaN there under a trace."""
    if is_traced(ok) or (isinstance(ok, jax.Array) and is_traced(value)):
        report_bad(lambda: jnp.logical_not(ok))
        return jax.tree.map(lambda leaf: poison(leaf, ok), value)
    if not np.asarray(ok).all():
        raise ValueError(message if isinstance(message, str) else message())
    return value


def positive(name: str, x: Array) -> Array:
    """`x`, given that it is positive and finite."""
    return guard(x, (x > 0) & (x < np.inf), f"{name} must be positive and finite.")


def times(name: str, value: object) -> Array:
    """Finite times that are not negative."""
    t = real_array(name, value)
    return guard(t, (t >= 0) & (t < np.inf), f"{name} must be finite and not negative.")


def probabilities(name: str, value: object) -> Array:
    """Numbers from 0 to 1."""
    p = real_array(name, value)
    return guard(p, (p >= 0) & (p <= 1), f"{name} must lie between 0 and 1.")


def counts(name: str, value: object, high: float = np.inf) -> Array:
    """Whole numbers from 0 to `high`, as floats so that a bad one can be NaN under a trace."""
    k = real_array(name, value)
    limit = f" and at most {high:,.0f}" if high < np.inf else ""
    return guard(k, (k >= 0) & (k <= high) & (k == k.round()), f"{name} must be whole, not negative{limit}.")
