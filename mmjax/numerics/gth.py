"""Linear systems of Markov chains, solved without subtraction by GTH elimination (Grassmann, Taksar and Heyman 1985).

A pivot is the sum of its row's other entries and its exit rate, never a difference. Every entry of the solution then
keeps its relative accuracy. It also serves chains run backwards in time, and chains kept from exiting.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Inexact

from .checks import has_float64, poison
from .idioms import inherit_nan
from .small import TINY

_PANEL = 32

_SQUARINGS = 64
# A state of lower probability counts as never visited.
_ABSENT = 1e-290


def off_diagonal(matrix: Inexact[Array, "m m"]) -> Inexact[Array, "m m"]:
    """The matrix with zeros on its diagonal. NumPy arrays stay NumPy arrays."""
    return matrix * (1 - np.eye(matrix.shape[-1])[(None,) * (matrix.ndim - 2)])


def with_diagonal(rates: Inexact[Array, "m m"], exit: Inexact[Array, " m"] | float = 0.0) -> Inexact[Array, "m m"]:
    """The (sub)generator with these off-diagonal rates whose rows sum to `-exit`."""
    rates = off_diagonal(rates)
    return rates - np.eye(len(rates)) * (rates.sum(1) + exit)[:, None]


def solve_transient(
    rates: Inexact[Array, "m m"], exit: Inexact[Array, " m"], rhs: Inexact[Array, "m *columns"]
) -> Inexact[Array, "m *columns"]:
    """The x with `-with_diagonal(rates, exit) @ x = rhs`: what a chain gathers at rate `rhs` before it exits.

    The diagonal of `rates` is ignored. With probabilities in place of rates this is (I − P)⁻¹ rhs.
    """
    size = len(rates)
    table = jnp.concatenate([rates, exit[:, None], rhs.reshape(size, -1)], axis=1)
    solved = _eliminate(table) if size <= _PANEL else _eliminate_by_panels(table)
    return solved.reshape(rhs.shape)


def solve_unrolled(
    rates: Inexact[Array, "m m"], exit: Inexact[Array, " m"], rhs: Inexact[Array, "m columns"]
) -> Inexact[Array, "m columns"]:
    """`solve_transient` for the body of a long loop, in one kernel a pivot.

    Beside each column of rates stands the sum of the later ones and of the exit, which is that column's pivot when its
    turn comes. The barriers keep XLA from splitting the steps up otherwise.
    """
    size = len(rates)
    if size > TINY:
        return solve_transient(rates, exit, rhs)
    columns = [rates[:, -1], exit]
    for p in reversed(range(size - 1)):
        columns = [rates[:, p], columns[0] + columns[1], *columns]
    table = jnp.hstack([jnp.stack(columns, axis=1), rhs])
    for p in range(size):
        table = lax.optimization_barrier(table)
        is_pivot = np.arange(size)[:, None] == p
        into, rest = jnp.where(is_pivot, 1, table[:, :1]), table[:, 2:]
        onward = jnp.where(is_pivot, rest, rest[p : p + 1]) / table[p, 1]  # the row p in every row
        table = jnp.where(is_pivot, 0, rest) + into * onward
    return lax.optimization_barrier(table)


def _eliminate(table: Inexact[Array, "m width"]) -> Inexact[Array, "m columns"]:
    """Gauss–Jordan on [rates | exit | rhs]."""
    size, width = table.shape
    if size == 1:
        return table[:, 2:] / table[:, 1:2]
    rows = np.arange(size)[:, None]
    columns = np.arange(width)

    def pivot(table: Array, index: Array) -> tuple[Array, None]:
        row = jnp.where(columns > index, table[index], 0)
        row = row[None] / row[: size + 1].sum()
        return jnp.where(rows == index, row, table + table[:, index, None] * row), None

    return lax.scan(pivot, table, jnp.arange(size))[0][:, size + 1 :]


def _eliminate_by_panels(table: Inexact[Array, "m width"]) -> Inexact[Array, "m columns"]:
    """The same with a panel of pivots at a time, which turns the work into matrix products."""
    size = len(table)
    width = _PANEL if size > 4 * _PANEL else _PANEL // 2
    extra = -size % width
    padded = size + extra
    rates = jnp.pad(table[:, :size], (0, extra))
    exit = jnp.pad(table[:, size : size + 1], ((0, extra), (0, 0)), constant_values=1)
    table = jnp.hstack([rates, exit, jnp.pad(table[:, size + 1 :], ((0, extra), (0, 0)))])
    columns = np.arange(table.shape[1])[None]

    def panel(table: Array, first: Array) -> tuple[Array, None]:
        rows = lax.dynamic_slice_in_dim(table, first, width)
        within = lax.dynamic_slice_in_dim(rows, first, width, axis=1)
        rows = jnp.where(columns >= first + width, rows, 0)
        rows = solve_transient(within, rows[:, : padded + 1].sum(1), jnp.eye(width)) @ rows
        table = table + lax.dynamic_slice_in_dim(table, first, width, axis=1) @ rows
        return lax.dynamic_update_slice_in_dim(table, rows, first, axis=0), None

    return lax.scan(panel, table, jnp.arange(0, padded, width))[0][:size, padded + 1 :]


@jax.jit
def stationary(rates: Float[Array, "m m"]) -> Float[Array, " m"]:
    """The stationary distribution of a generator or a stochastic matrix; NaN if there is more than one.

    It is the time spent in each state between visits to one state. A first pass with a vanishing exit
    rate finds the likeliest state for that role, since any other might be transient or too rare for float64.
    """
    size = len(rates)
    if size == 1:
        return inherit_nan(1.0, rates[0])
    scale = lax.stop_gradient(off_diagonal(rates).max())
    rates = rates / scale
    vanishing = 2.0 ** (-400 if has_float64() else -70)
    rough = solve_transient(lax.stop_gradient(rates), jnp.full(size, vanishing), jnp.eye(size)).sum(0)
    likeliest = jnp.argmax(rough)
    time = solve_transient(rates, jax.nn.one_hot(likeliest, size), jnp.eye(size))
    return poison(time[likeliest] / time[likeliest].sum(), jnp.isfinite(time).all())


def reversed_in_time(rates: Float[Array, "... m m"], phase: Float[Array, " m"]) -> Float[Array, "... m m"]:
    """The rates π_j q_ji / π_i of a chain run backwards, given its stationary distribution `phase`.

    A state of probability 0 is never entered backwards; it keeps its own rates.
    """
    present = phase > _ABSENT
    # The derivative of a quotient squares its divisor, which must not underflow.
    scale = lax.stop_gradient(jnp.where(present, phase, 1))[:, None]
    ratio = (phase * present / scale) / jnp.where(present[:, None], phase[:, None] / scale, 1)
    return jnp.where(present[:, None], jnp.swapaxes(rates, -1, -2) * ratio, rates)


def geometric_sum(
    step: Float[Array, "m m"], first: Float[Array, " m"], total: Float[Array, " m"]
) -> Float[Array, "m m"]:
    """(I − step)⁻¹, given that it takes the row `first` to the row `total`.

    Backwards in time the step is substochastic with the exits first / total, so GTH elimination applies.
    """
    present = total > _ABSENT
    scale = lax.stop_gradient(jnp.where(present, total, 1))  # as in `reversed_in_time`
    exit = jnp.where(present, (first / scale) / jnp.where(present, total / scale, 1), 1)
    backwards = solve_transient(reversed_in_time(step, total) * present[:, None], exit, jnp.eye(len(total)))
    return reversed_in_time(backwards, total) * present[:, None]


def quasi_stationary(
    rates: Float[Array, "m m"], exit: Float[Array, " m"], visited: Bool[Array, " m"]
) -> Float[Array, " m"]:
    """Where a chain is, given that it has not exited for very long: the left Perron vector of its subgenerator.

    It is a row of a high power of the matrix of times until exit, so nothing is subtracted. `visited` marks a
    set of states that the chain starts in and never leaves but to exit.
    """
    time = solve_transient(rates, exit, jnp.eye(len(rates))) * visited[:, None]

    def square(power: Array, _: None) -> tuple[Array, None]:
        power = power / jnp.trace(power)
        return power @ power, None

    weights = lax.scan(square, time, length=_SQUARINGS)[0].sum(0)
    return weights / weights.sum()
