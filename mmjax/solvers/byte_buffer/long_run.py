"""The long-run loss and wait of a `ByteQueue` with packets of several sizes, and their estimated errors.

A small `stand_in` is solved by `departures`. Its figures are carried to the given queue by the change in those of the
`workload`, which is solved for both. All this is done twice, the second time with a rougher stand-in. The error is
estimated from the difference, and from the steps that both share.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...models.base import checked
from ...models.buffers import MAX_BUFFER
from ...models.byte_queue import BITS_A_BYTE, ByteQueue
from ...numerics import reports
from ...numerics.checks import poison
from ...numerics.compiling import tuned_jit, under_trace
from ...numerics.gth import stationary
from ...numerics.idioms import clip_rounding
from ..driver import values_of
from ..families.workload import WorkloadQueue
from . import departures, workload
from .departures import Figures
from .packets import PacketMix
from .stand_in import StandIn, stand_in
from .workload import Levels, Work

PerBuffer = Float[Array, "*buffers"]

_ROUGH = 0.6  # the fineness of the second stand-in
_BIAS = 0.5  # the share of its excess loss that the first is taken to have too, if they have the same buffer
_LUMPING = 0.3  # the share of its change in the variance that counts as an error
_STEP = 0.05  # in the logarithm of the buffer, for a slope
# The errors of a logarithm past which a result is warned of, and refused.
_TOLERANCE = np.log(1.1)
_HOPELESS = np.log(2.0)
# Below this loss both grow with its logarithm, so that they stand for the same error in the buffer.
_SMALL_LOSS = 1e-6
_SHORT_WAIT = 1.0  # in bytes sent; below it the error is counted against this
_FEW_PACKETS = 5  # of the largest; in a shorter buffer the workload's losses come in other clusters than the queue's
_ADVICE = "Use simulate, which counts every byte."
_NAMES = {"loss": "loss ratio", "byte_loss": "loss of bytes", "wait": "mean wait"}


def log_loss_ratio(queue: ByteQueue) -> PerBuffer:
    """The logarithm of the share of packets lost."""
    return clip_rounding(_judged(queue, "loss"), -np.inf, 0)


def log_byte_loss_ratio(queue: ByteQueue) -> PerBuffer:
    """The logarithm of the share of bytes lost."""
    return clip_rounding(_judged(queue, "byte_loss"), -np.inf, 0)


def mean_wait(queue: ByteQueue) -> PerBuffer:
    """The mean wait of an accepted packet."""
    return jnp.exp(_judged(queue, "wait")) * BITS_A_BYTE / queue.link


def until_a_loss(queue: ByteQueue) -> WorkloadQueue:
    """The workload with the limit at which it loses as many bytes as the queue, as far as the loss depends on that."""
    mix = _mix_of(queue)
    most = workload.most_levels(mix, queue.buffer)
    if values_of(queue.buffer.min() < _FEW_PACKETS * mix.memory.max()):
        problem = f"In a buffer of fewer than {_FEW_PACKETS} of the largest packets"
        warnings.warn(f"{problem} the time to a loss can come out twice too long. {_ADVICE}", stacklevel=2)

    def lost_at(buffer: Array) -> Float[Array, " 2"]:
        return workload.works(mix, (mix.D, mix.D), (buffer, buffer * np.exp(_STEP)), most).lost

    with reports.unreported():
        lost, in_longer = _each(lost_at, mix, jnp.ravel(queue.buffer)).T.reshape(2, *queue.buffer.shape)
    slope = (lost - in_longer) / _STEP
    buffer = queue.buffer * jnp.exp((lost - _judged(queue, "byte_loss")) * slope / (slope**2 + 0.25))
    return Levels.of(mix).queue(mix.D, buffer, MAX_BUFFER, BITS_A_BYTE / queue.link)


def unjudged(queue: ByteQueue, measure: str) -> tuple[PerBuffer, PerBuffer]:
    """The logarithm of one of the `Figures`, and its estimated error."""
    mix = _mix_of(queue)
    rows = jnp.tile(jnp.ravel(queue.buffer), 2), np.repeat([1.0, _ROUGH], queue.buffer.size)
    run = _by_row if values_of((mix, rows)) is not None else _by_traced_row
    with reports.unreported():
        found = run(workload.most_levels(mix, queue.buffer), mix, rows, Figures._fields.index(measure))
    (fine, rough), (shared_error, _), (cut, rough_cut) = found.T.reshape(3, 2, *queue.buffer.shape)
    # Packets below a level come in lumps of a level, which lose too many. That bias shrinks with the level.
    bias = _BIAS * jnp.maximum(rough - fine, 0) * (cut == rough_cut) * (measure == "loss")
    return fine - bias, lax.stop_gradient(jnp.abs(rough - fine) - bias + shared_error)


def _judged(queue: ByteQueue, measure: str) -> PerBuffer:
    value, error = unjudged(queue, measure)
    size = lax.stop_gradient(value)
    if measure == "wait":
        error = error * jnp.minimum(jnp.exp(size) / _SHORT_WAIT, 1)
    else:
        error = error / jnp.maximum(size / np.log(_SMALL_LOSS), 1)
    worst = values_of(jnp.where(jnp.isnan(error), np.inf, error).max())
    if worst is not None and worst > _TOLERANCE:
        checked(lax.stop_gradient(queue))
        buffer = np.ravel(lax.stop_gradient(queue.buffer))[np.argmax(error)]
        problem = f"The {_NAMES[measure]} of this ByteQueue at a buffer of {buffer:,.0f} bytes"
        if worst > _HOPELESS:
            raise ValueError(f"{problem} cannot be told within a factor of 2. {_ADVICE}")
        warnings.warn(f"{problem} may be off by {np.expm1(worst):.0%}. {_ADVICE}", stacklevel=4)
    value = poison(value, error <= _HOPELESS)
    return reports.measured(value) if reports.is_heard() else value


@tuned_jit()
def _mix_of(queue: ByteQueue) -> PacketMix:
    return PacketMix.of(checked(queue))


def _each(function: Callable[..., Any], shared: Any, *columns: Any) -> Any:
    """The function of each row. It is compiled once, however many rows there are."""
    if values_of((shared, columns)) is None:
        return lax.map(lambda row: function(*row), columns)
    rows = (jax.tree.map(lambda x, i=i: x[i], columns) for i in range(len(jax.tree.leaves(columns)[0])))
    return jax.tree.map(lambda *each: jnp.stack(each), *(function(*row) for row in rows))


def _by_row(most: int, mix: PacketMix, rows: tuple, measure: int) -> Float[Array, "rows 3"]:
    """A row is a buffer and a fineness. It gives the figure, its error and the stand-in's buffer."""
    return _each(lambda *row: jnp.hstack(_with_slopes(most, mix, *row, measure)), mix, *rows)


def _figure(most: int, mix: PacketMix, buffer: Array, fineness: Array, measure: Array) -> tuple[Array, Array]:
    small = stand_in(mix, buffer, fineness)
    works = workload.works(mix, (mix.D, small.D), (buffer, small.buffer), most)
    value, error = _carried(small, *departures.figures(small, works.theta[1]), works, measure)
    return value, jnp.stack([error, small.buffer])


_by_traced_row = tuned_jit(0)(_by_row)
_with_slopes = jax.custom_jvp(_figure, nondiff_argnums=(0,))
_gradient = tuned_jit(0)(jax.value_and_grad(_figure, argnums=(1, 2), has_aux=True))


@_with_slopes.defjvp
def _along(most: int, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """One program gives every first derivative. Under a plain `grad` it is the outermost, and so compiles quickly."""
    with nullcontext() if under_trace(primals) else jax.core.eval_context():
        (value, rest), slopes = _gradient(most, *primals)
    change = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, slopes, tangents[:2])))
    return (value, rest), (change, jnp.zeros_like(rest))


@tuned_jit()
def _carried(small: StandIn, found: Figures, errors: Figures, works: Work, measure: Array) -> tuple[Array, Array]:
    """A figure of the stand-in and its error, changed as the second of the `works` would change to the first."""
    mix, (lost, waited, full, _) = small.mix, works

    # The work beyond the link's speed is lost in any buffer, so only the rest of the loss needs correcting.
    overload = jnp.maximum(1 - 1 / (stationary(mix.D.sum(0)) @ mix.phase_loads()), 0)
    rest = jnp.maximum(1 - overload * jnp.exp(-jnp.maximum(lost, -50)), 1e-13)
    byte_loss = lost[0] + (found.byte_loss - lost[1]) * jnp.minimum(rest[0] / rest[1], 1)

    # More packets are accepted than the bytes suggest, and those wait for a full buffer.
    in_bytes = jnp.exp(jnp.stack([byte_loss, found.byte_loss]))
    spared = jnp.maximum(-jnp.expm1(found.loss - found.byte_loss), 0) * in_bytes
    after, before = ((1 - in_bytes) * waited + spared * full) / (1 - in_bytes + spared)
    # The wait changes by as much, but in proportion if it falls, or if those packets crowd the cells.
    in_proportion = jnp.where(after < before, 1, jnp.minimum(3 * in_bytes[0], 1) * mix.is_padded())
    wait = jnp.exp(found.wait) + (after - before) * (jnp.exp(found.wait) / before) ** in_proportion

    carried = Figures(byte_loss + found.loss - found.byte_loss, byte_loss, jnp.log(wait))
    return jnp.stack(carried)[measure], jnp.stack(errors)[measure] + _LUMPING * small.lumping
