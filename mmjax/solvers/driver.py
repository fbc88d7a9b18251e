"""Running a solver: it is compiled, its shortfall is read, and its limit is widened until the result holds.

This is the one place that knows whether a call is traced. With concrete inputs a limit that falls short is widened,
and any other failure is an error. Under a trace the element is NaN, and a sweep is told of it beside the result.

A kernel of a finite queue is a function `kernel(finite_queue, *arguments)` that gives its result and the band's
relative error, both with the buffers as their first axis.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..models.base import checked
from ..models.buffers import MAX_BUFFER, reported_bound
from ..models.queue import Option, Queue, curve_length, has_curves, require_supported, with_buffer
from ..models.service import laws
from ..numerics import checks, reports
from ..numerics.checks import StaticValueError, also_in_float32, is_traced, poison
from ..numerics.compiling import is_staged, tuned_jit
from . import band as bands
from .buffer_axis import Interpolation, along_buffers, one_buffer_at_a_time
from .families import family_of
from .families.family import Event, FiniteQueue
from .reduction.chain import TOLERANCE, Buffers
from .reduction.reduce import SMALL_BUFFER

Limit = TypeVar("Limit")

# Past this many phases, or in strips, running costs more than compiling again, so the first band is a tight one.
_MANY_PHASES = 24
_TIGHT = 0.6
# In float32 the relative error is up to 1e-6 × (buffer + 10), which reaches 1% here.
MAX_BUFFER_IN_FLOAT32 = 9990
_NOT_REAL = (
    "buffer must be whole here, so pass integers. A real buffer works in loss_ratio and log_loss_ratio, in the mean, "
    "log_mean, cdf and sf of time_to_overflow, in the mean of queue_length, and in waiting_time and sojourn_time."
)


def widened(
    attempt: Callable[[Limit], tuple[Any, Bool[Array, "..."]]],
    limits: Iterable[Limit],
    too_short: str,
    report: Callable[[Any, Limit, Array], Any] = lambda value, limit, short: value,
) -> Any:
    """The value of the first attempt that is nowhere short, with each of the `limits` in turn.

    An attempt gives its value, which is NaN where it is short, and where that is. Under a trace there is only the
    first attempt, and `report` tells a sweep which limit to widen.
    """
    for limit in limits:
        value, short = attempt(limit)
        if is_traced(short):
            return reports.measured(report(value, limit, short)) if reports.is_heard() else value
        if not np.asarray(short).any():
            return value
    raise ValueError(too_short)


def values_of(inputs: Any) -> Any:
    """The inputs without their derivatives, if that leaves them concrete, as it does under plain `grad`; else None."""
    values = jax.lax.stop_gradient(inputs) if is_traced(inputs) else inputs
    return None if is_traced(values) or is_staged() else values


class Method(NamedTuple):
    """A kernel of a finite queue, and what it needs."""

    kernel: Callable[..., tuple[Any, Any]]
    between: Interpolation | None = None  # its value at a real buffer; None refuses one
    options: tuple[Option, ...] = ()  # those of `Queue` that it supports; any other is refused
    by_levels: bool = False  # its work grows with the bound on the buffers, and not with the buffers themselves
    whole_services: bool = False  # its steps must be services, under phase-type service too
    one_buffer: bool = False  # it takes only one at a time
    event: Event | None = None
    in_float32: bool = False  # it keeps its accuracy in single precision
    headroom: float = 1  # multiplies the first band under a trace
    of_schedule: Callable[..., Any] | None = None  # the same measure of a `Schedule`, from `schedules.readings`
    failure: str = bands.OUT_OF_RANGE  # explains a NaN that is not the band's


class _Program(NamedTuple):
    """All that shapes the compiled code."""

    method: Method
    static: tuple[Any, ...]
    largest: int  # the largest buffer in range
    highest_start: int
    shares_levels: bool  # whether one chain serves all the buffers
    is_batchable: bool  # whether a `vmap` may come to batch the buffer or the start
    # For which programs the CPU kernel may take a wider band than that of the scan, which the other derivatives use.
    may_widen: Literal["never", "values", "always"]
    band: int | None = None


def solved(
    method: Method,
    queue: Queue,
    *arguments: Any,
    static: tuple[Any, ...] = (),
    band: int | None = None,
    start: int | Int[Array, ""] = 0,
    phase: Float[Array, " m"] | None = None,
    own: Int[np.ndarray, "*classes"] | int | None = None,
) -> Any:
    """The result of `method.kernel(finite_queue, *arguments, *static)`, with no buffer axis for a single buffer."""
    require_supported(queue, "This measure", method.options)
    if not method.in_float32:
        checks.require_float64()
    family = family_of(queue)
    model = family.as_data(with_buffer(queue, None))
    buffer = _buffer_array(queue, method)
    inputs = queue, arguments, start, phase
    traced = is_traced(inputs)
    staged = is_staged()
    has_own_chain = method.one_buffer or has_curves(queue) or (method.event == "loss" and own is not None)
    shares_levels = family.shares_levels and not has_own_chain
    by_levels = method.by_levels or method.whole_services or not shares_levels
    is_coarse = not (by_levels or laws.is_heavy_tailed(queue.service))

    def bound(size: int) -> int:
        """Inside a caller's `jit` nothing is gained by sharing a program among sizes, nor with a drop curve."""
        return size if staged or queue.drop is not None else _rounded_up(size, is_coarse)

    largest = _largest_buffer(queue, buffer, bound)
    traced_buffer, traced_start = (traced and is_traced(x) for x in (buffer, start))
    highest_start = largest if traced_start else int(start) and min(bound(int(start)), largest)
    can_try_again = reports.is_heard() or not (staged or traced) or values_of(inputs) is not None
    may_widen: Any = "never" if band else "values" if can_try_again else "always"
    program = _Program(method, static, largest, highest_start, shares_levels, traced_buffer or traced_start, may_widen)
    widest = max(largest - 1 + (buffer.dtype.kind == "f") + (method.event == "loss"), 1)

    def batches() -> Iterator[int | None]:
        """The bands to try, in batches a service."""
        if not family.has_band(queue, method.whole_services):
            yield None
        elif band:
            yield band
        elif staged or traced:
            yield from bands.widening(bands.first_band(queue, method.headroom) or widest, widest)
        else:
            is_costly = queue.arrivals.phases > _MANY_PHASES or (is_coarse and largest > SMALL_BUFFER)
            first = bands.band_for_large_batches(queue) or bands.first_band(queue, _TIGHT if is_costly else 1)
            yield from bands.widening(first or widest, widest)

    def attempt(batches: int | None) -> tuple[Any, Array]:
        packets = batches and min(batches * queue.arrivals.max_batch, widest)
        bands.require_band(packets, queue)
        return _run(program._replace(band=packets), model, buffer, start, (phase, own, arguments))

    def report(value: Any, batches: int | None, short: Array) -> Any:
        if traced_buffer:
            value = reported_bound(value, buffer, largest)
        return value if batches is None else reports.reported(value, reports.BAND, batches, short)

    too_short = f"band={band} is too short for this queue. Raise it, or leave it out to have it chosen."
    value = widened(attempt, batches(), too_short, report)
    return checks.answered(value, method.failure, lambda: also_in_float32(checked)(queue))


def _buffer_array(queue: Queue, method: Method) -> Any:
    buffer: Any = curve_length(queue) or queue.buffer
    if not isinstance(buffer, Array):
        return np.asarray(buffer)
    if not is_traced(buffer):
        buffer = np.asarray(with_buffer(queue, buffer).buffer)  # `jax.tree.map` can change a leaf without a check
    if buffer.dtype.kind != "f" or method.between is not None:
        return buffer
    if is_traced(buffer):
        raise StaticValueError(_NOT_REAL)
    if (buffer != buffer.round()).any():
        raise TypeError(_NOT_REAL)
    return buffer.astype(int)


def _largest_buffer(queue: Queue, buffer: Any, bound: Callable[[int], int]) -> int:
    """The bound on the buffers that shapes the program."""
    most = np.inf if checks.has_float64() else MAX_BUFFER_IN_FLOAT32
    if is_traced(buffer):
        return int(min(queue.max_buffer or MAX_BUFFER, most))
    if buffer.max() > most:
        raise ValueError(
            f"In float32 the buffer may be at most {most:,}, where the error reaches 1%, but it is {buffer.max():,}. "
            'Add jax.config.update("jax_enable_x64", True) at the start of your program.'
        )
    return int(min(bound(math.ceil(buffer.max())), most))


def _rounded_up(size: int, coarse: bool) -> int:
    """The next of a few sizes: a power of two, or where the work grows with the bound, an eighth of the way to one."""
    power = max(1 << (size - 1).bit_length(), 16)
    step = power if coarse or power <= 128 else power // 16
    return -(-size // step) * step


@tuned_jit(0)
@also_in_float32
def _run(
    program: _Program, model: Queue, buffer: Array, start: Array, others: tuple[Any, ...]
) -> tuple[Any, Bool[Array, ""]]:
    method = program.method
    is_real = jnp.issubdtype(buffer.dtype, jnp.floating)
    given = jnp.atleast_1d(buffer)
    in_range = (given >= model.servers) & (given <= program.largest)
    # A buffer out of range is solved as one in which a packet waits, so that its NaN reaches every slope.
    harmless = jnp.minimum(model.servers + 1, program.largest)
    sizes = jnp.where(in_range, jnp.floor(jax.lax.stop_gradient(given)), harmless).astype(int)
    in_range = in_range & (start >= 0) & (start < sizes + (method.event != "overflow"))
    starts = jnp.where(in_range, start, 0).astype(int)
    if is_real:
        fraction = given - sizes
        sizes = jnp.concatenate([sizes, sizes + 1])
        starts = jnp.tile(starts, 2)

    kernel: Callable[..., Any] = functools.partial(_marked, program, program.largest + is_real)
    if not program.shares_levels:
        kernel = one_buffer_at_a_time(kernel)
    elif program.is_batchable:
        kernel = along_buffers(jax.jit(kernel))
    inputs = checked(model), *others
    may_widen = ~_is_differentiated(inputs) if program.may_widen == "values" else program.may_widen == "always"
    value, short = kernel((*inputs, may_widen), (sizes, starts))
    if is_real:
        between = method.between
        assert between is not None
        value = jax.tree.map(lambda x: between(x[: len(given)], x[len(given) :], _by_buffer(fraction, x)), value)
    value = jax.tree.map(lambda x: poison(x, _by_buffer(in_range, x)), value)
    return value if buffer.ndim else jax.tree.map(lambda x: x[0], value), short.any()


@jax.custom_jvp
def _is_differentiated(inputs: Any) -> Bool[Array, ""]:
    return jnp.array(False)


@_is_differentiated.defjvp
def _it_is(primals: Any, tangents: Any) -> Any:
    return jnp.array(True), np.zeros((), jax.dtypes.float0)


def _marked(program: _Program, top: int, inputs: Any, lengths: tuple[Array, Array]) -> tuple[Any, Array]:
    """The kernel's result, with NaN for a bad model or a short band, and where the band is short."""
    model, phase, own, arguments, may_widen = inputs
    queue = FiniteQueue(model, Buffers(*lengths, top, program.highest_start), phase, program.band, may_widen, own=own)
    queue = queue.until(program.method.event)
    value, error = program.method.kernel(queue, *arguments, *program.static)
    # Some results, such as those at time 0, would not show a bad parameter by themselves.
    bad = jnp.isnan(sum(leaf.sum() for leaf in jax.tree.leaves((model, phase))))
    lumps = program.band is not None and program.band < queue.buffers.top - 1
    short = (error > TOLERANCE[jnp.result_type(float).name]) & lumps
    value = jax.tree.map(lambda x: poison(x, ~(_by_buffer(short, x) | jnp.isnan(x) | bad)), value)
    return value, short.reshape(len(queue.buffers), -1).any(1)


def _by_buffer(leading: Array, like: Array) -> Array:
    """An array of the leading axes of `like`, shaped to broadcast against it."""
    return leading.reshape(leading.shape + (1,) * (like.ndim - leading.ndim))
