"""The share of packets that a finite buffer loses."""

from __future__ import annotations

from typing import Any

from jax import Array
from jaxtyping import Float

from ..models.gaps import packet_flow
from ..models.queue import Queue
from ..numerics.linalg import stationary
from ..numerics.scaled import Scaled
from ..solvers import empty, stages
from ..solvers.band import buffer_sizes, solved
from ..solvers.levels import RARE, TIME, Chain, Levels, band_error, on_levels
from . import arguments


def loss_ratio(
    queue: Queue, t: Any = None, start: int = 0, phase: Any = None, *, band: int | None = None
) -> Float[Array, "..."]:
    arguments.require_finite(queue, "loss_ratio")
    return solved(_long_run, queue, arguments.checked_band(band), static=(False,))


def log_loss_ratio(queue: Queue, *, band: int | None = None) -> Float[Array, "*buffers"]:
    arguments.require_finite(queue, "log_loss_ratio")
    return solved(_long_run, queue, arguments.checked_band(band), static=(True,))


def _long_run(queue: Queue, band: int | None, log: bool) -> tuple[Array, Array]:
    D, buffers = queue.arrivals.D, buffer_sizes(queue)
    stage, phase = stages.stages(D, queue.service, band, max(buffers)), stationary(D.sum(0))

    def read(levels: Levels, chain: Chain, home: Array) -> tuple[Array, Array, Array]:
        rates, rewards = empty.censored(levels, chain, buffers)
        cycle = empty.per_cycle(rates, rewards.mantissa, home)
        return cycle[:, 0], rewards.exponent[:, 0], band_error(levels, chain, buffers)

    cycle, exponent, error = on_levels(read, stages.reflecting(stage, max(buffers)), max(buffers), stage.home(phase))
    offered = cycle[:, TIME] * (phase @ packet_flow(D).sum(1))
    ratio = Scaled(cycle[:, RARE] / offered, exponent[:, RARE] - exponent[:, TIME])
    return ratio.log() if log else ratio.value(), error
