"""The time until the buffer first fills."""

from __future__ import annotations

from typing import Any

from jax import Array
from jaxtyping import Float

from ..models.queue import Queue
from ..numerics.scaled import Scaled
from ..numerics.series import Discount
from ..solvers import empty, stages
from ..solvers.band import buffer_sizes, solved
from ..solvers.levels import TIME, Chain, Levels, band_error, on_levels
from . import arguments
from .distribution import Distribution


class TimeToOverflow(Distribution):
    queue: Queue
    start: int
    phase: Float[Array, " m"] | None
    band: int | None
    _static = ("start", "band")

    def mean(self) -> Float[Array, "*buffers"]:
        return solved(_mean, self.queue, self.band, self.phase, static=(self.start, False))

    def log_mean(self) -> Float[Array, "*buffers"]:
        return solved(_mean, self.queue, self.band, self.phase, static=(self.start, True))


def time_to_overflow(queue: Queue, start: int = 0, phase: Any = None, *, band: int | None = None) -> TimeToOverflow:
    arguments.require_finite(queue, "time_to_overflow")
    length = arguments.checked_start(start, queue, may_be_full=False)
    return TimeToOverflow(queue, length, arguments.checked_phase(phase, queue), arguments.checked_band(band))


def _rewards(queue: Queue, band: int | None, phase: Array, start: int, s: Discount) -> tuple[Scaled, Array, Array]:
    buffers = buffer_sizes(queue)
    stage = stages.stages(queue.arrivals.D, queue.service, band, max(buffers), s)

    def read(levels: Levels, chain: Chain, initial: Array) -> tuple[Scaled, Array, Array]:
        return *empty.until_exit(levels, chain, buffers, start, initial), band_error(levels, chain, buffers)

    rewards, converges, error = on_levels(
        read, stages.absorbing(stage, max(buffers), s), max(buffers), stage.states(phase)[None]
    )
    return Scaled(rewards.mantissa[:, 0], rewards.exponent[:, 0]), converges, error


def _mean(queue: Queue, band: int | None, phase: Array | None, start: int, log: bool) -> tuple[Array, Array]:
    rewards, _, error = _rewards(queue, band, stages.initial_phase(queue.arrivals.D, phase), start, None)
    return (rewards.log() if log else rewards.value())[:, TIME], error
