"""What all models share: conversion, rules on their parameters, and their enforcement."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from types import UnionType
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from ..numerics.checks import also_in_float32, is_traced, poison, real_array
from ..numerics.frozen import Frozen, replace
from ..numerics.gth import off_diagonal
from ..numerics.reports import report_bad

MAX_PHASES = 4096
MAX_ENTRIES = 2**26
# Three printed digits leave a generator's row this far from zero, and four leave probabilities this far from 1.
ROW_TOLERANCE = 5e-3
_SUM_TOLERANCE = 5e-4

Rule = tuple[Bool[Array, ""] | bool, str]
Rules = Iterator[Rule]


class Model(Frozen):
    """A pytree of checked parameters.

    A rule is a condition and the message for its failure. Rules use operators and array methods alone, so that
    one on concrete values is decided by NumPy, and raises, even inside `jit`.

    A subclass lists its real parameters in `_ranks`, with the number of axes of each (None for any), and names in
    `_probabilities` those that sum to 1. It fills in the hooks below.
    """

    _ranks: ClassVar[dict[str, int | None]] = {}
    _probabilities: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__init__" in vars(cls):  # a model is built in any precision, and it is the measures that may refuse one
            cls.__init__ = also_in_float32(cls.__init__)  # type: ignore[method-assign]

    def _build(self, **values: object) -> None:
        """Convert, check and store the constructor's arguments."""
        for name, value in values.items():
            self.__dict__[name] = real_array(name, value, self._ranks[name]) if name in self._ranks else value
        self._check_shapes()
        with np.errstate(all="ignore"):
            ok = _enforce(self._rules()) & _enforce(self._entry_rules())
            self.__dict__.update(self._tidied())
        for name in self._ranks:
            self.__dict__[name] = stored(self.__dict__[name], ok)

    def _check_shapes(self) -> None:
        """Raise if the parameters' shapes do not fit each other."""

    def _rules(self) -> Rules:
        """Conditions that hold whenever the model is used."""
        yield from ()

    def _entry_rules(self) -> Rules:
        """Conditions on the constructor's arguments, before they are tidied."""
        return (sums_to_one(name, getattr(self, name)) for name in self._probabilities)

    def _tidied(self) -> dict[str, Array]:
        """The parameters that follow from the others: rebuilt diagonals and rescaled probabilities."""
        return {name: normalized(getattr(self, name)) for name in self._probabilities}


AnyModel = TypeVar("AnyModel", bound=Model)


def checked(model: AnyModel) -> AnyModel:
    """The model tidied and checked again, since `jax.tree.map` changes leaves without a constructor."""
    parts = {name: _checked_part(value) for name, value in model.__dict__.items()}
    leaves = {name: real_array(name, model.__dict__[name], rank) for name, rank in model._ranks.items()}
    model = replace(model, **(parts | leaves))
    ok = _enforce(model._rules())
    model = replace(model, **model._tidied())
    return replace(model, **{name: stored(model.__dict__[name], ok) for name in model._ranks})


def _checked_part(value: object) -> object:
    if isinstance(value, tuple) and value and isinstance(value[0], Model):
        return tuple(map(checked, value))
    if isinstance(value, dict):
        return {name: checked(part) for name, part in value.items()}
    return checked(value) if isinstance(value, Model) else value


def parameter_names(kind: type[Model]) -> tuple[str, ...]:
    """The fields of a model that are arrays of real numbers."""
    return tuple(kind._ranks)


def _enforce(rules: Iterable[Rule]) -> Bool[Array, ""] | bool:
    """Raise for a broken rule on concrete values, and tell whether those on traced values hold."""
    ok: Array | bool = True
    for holds, message in rules:
        if isinstance(holds, jax.Array):
            ok = ok & holds
        elif not holds:
            raise ValueError(message)
    if isinstance(ok, jax.Array):
        report_bad(lambda: ~ok)
    return ok


def stored(value: ArrayLike, ok: ArrayLike = True) -> Array:
    """A parameter as a JAX array, which stays concrete even inside `jit`."""
    if isinstance(value, jax.core.Tracer):
        return value if ok is True else poison(value, ok)
    with jax.ensure_compile_time_eval():
        return _put_number(value) if np.ndim(value) == 0 else jax.device_put(value)


# For one number this takes an eighth of the time of `jax.device_put`. For arrays it would compile each new shape.
_put_number = jax.jit(jnp.asarray)


def positive(name: str, value: Array) -> Rule:
    return ((value > 0) & (value < np.inf)).all(), f"{name} must be positive and finite, with no NaN."


def not_negative(name: str, value: Array) -> Rule:
    return ((value >= 0) & (value < np.inf)).all(), f"{name} must be finite and not negative, with no NaN."


def transition_rates(name: str, matrix: Array) -> Rules:
    yield (abs(matrix) < np.inf).all(), f"{name} must be finite, with no NaN."
    yield (off_diagonal(matrix) >= 0).all(), f"{name} must not be negative off its diagonal: those entries are rates."


def sums_to_one(name: str, value: Array) -> Rule:
    return abs(value.sum() - 1) <= _SUM_TOLERANCE, f"{name} must sum to 1. If they are weights, divide by their sum."


def normalized(value: Float[Array, " n"]) -> Float[Array, " n"]:
    """Probabilities over their sum. Concrete ones that already sum to 1 stay bit for bit, so that files round-trip."""
    if not is_traced(value) and abs(value.sum() - 1) <= 1e-14:
        return value
    return value / value.sum()


def generator_rows(name: str, generator: Float[Array, "m m"], diagonal: Float[Array, " m"]) -> Rules:
    """The rows of `generator` sum to zero but for rounding, on the scale of `diagonal`."""
    rows = abs(generator.sum(1))
    columns = abs(generator.sum(0))
    scale = abs(diagonal)
    rounded = (rows <= ROW_TOLERANCE * scale).all()
    columns_fit = (columns <= ROW_TOLERANCE * scale).all() & (columns.max() < 1e-3 * rows.max())
    yield (
        ~(columns_fit & (rows > 1e-9 * scale).any()),
        f"The columns of {name} sum to zero, and not its rows. Transpose it: entry [i, j] is the rate from i to j.",
    )
    yield rounded, f"Each row of {name} must sum to zero. Set its diagonal to minus the sum of the row's other rates."


def reachable(rates: Float[Array, "m m"]) -> Bool[Array, "m m"]:
    """Entry [i, j] tells whether state j can be reached from state i."""
    reach = (rates > 0) | np.eye(len(rates), dtype=bool)
    for _ in range(max(len(rates) - 2, 0).bit_length()):
        if isinstance(reach, np.ndarray) and reach.all():
            break
        paths = reach.astype(np.float32)
        reach = paths @ paths > 0
    return reach


def one_closed_class(name: str, generator: Float[Array, "m m"], activity: Float[Array, " m"]) -> Rules:
    """The chain has one stationary distribution, under which `activity` is not zero."""
    recurrent = reachable(generator).all(0)
    yield (
        recurrent.any(),
        f"{name} has no unique stationary phase: it falls into groups of phases that never reach each other. "
        "Connect them, or model each group on its own.",
    )
    yield (
        (recurrent & (activity > 0)).any(),
        "The source has no arrivals in the long run. Give a positive rate to a phase that it keeps returning to.",
    )


def require_type(name: str, value: object, kind: type | UnionType, wanted: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {wanted}, not {type(value).__name__}.")


def require_square(name: str, matrix: Array) -> int:
    """The number of phases of a square matrix, or of a stack of them."""
    rows, columns = matrix.shape[-2:]
    if rows != columns or rows == 0:
        raise ValueError(f"{name} must be square and not empty, but has shape {matrix.shape}.")
    require_size(name, rows, matrix.size // rows**2)
    return rows


def require_size(name: str, phases: int, matrices: int = 1) -> None:
    """Refuse a model that is too large, before it is built."""
    if phases > MAX_PHASES or matrices * phases**2 > MAX_ENTRIES:
        size = f"{phases:,}" if phases < 10**15 else "over 10^15"
        raise ValueError(
            f"{name} would have {size} phases in {matrices:,} matrices, past the limits of {MAX_PHASES:,} phases and "
            f"{MAX_ENTRIES:,} entries. Use fewer phases; replicate lumps equal sources."
        )


def require_length(name: str, vector: Array, length: int, per: str) -> None:
    if vector.shape != (length,) or length == 0:
        raise ValueError(f"{name} must have one entry for each {per} ({length}), but has shape {vector.shape}.")


@also_in_float32
def positive_scalar(name: str, value: ArrayLike) -> Float[Array, ""]:
    """One positive number, for the argument of a method."""
    number = real_array(name, value, 0)
    return stored(number, _enforce([positive(name, number)]))
