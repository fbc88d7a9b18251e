"""Running a schedule: the driver solves it for one buffer size, and two more limits are widened around that.

With no buffer limit the queue is cut off at a length that it as good as never reaches. The mean number of packets that
this turns away bounds the error of every probability. A period that is too short to settle is solved by its matrix.

Where the service in progress begins anew at a border, too much work is done again. If it ended there, too little would
be left. Half the difference between the two results is our estimate of the error.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from ...models.buffers import DEFAULT_MAX_BUFFER, chosen_max_buffer
from ...models.queue import EVERY_OPTION, Queue, with_buffer
from ...models.schedule import Schedule
from ...models.service import laws
from ...numerics import reports
from ...numerics.checks import is_traced, known, poison
from ...numerics.frozen import replace
from ...numerics.inversion.problem import NEGLIGIBLE
from .. import time_domain
from ..driver import Method, solved, values_of, widened
from ..families.servers import server_states
from . import readings
from .course import MAX_PERIODS, Slots
from .readings import Answer

MAX_STATES = 2**20  # lengths × states
MAX_STATES_OF_A_MATRIX = 2048
_FEW_STATES = 128
MOST_REFUSED = 1e-20
_PERIODS_BEFORE_A_MATRIX = 24
_FIRST_LINE = 256
_WIDENING = 4
_LARGE_ERROR = 0.05  # of the largest value in a result

_TOO_LONG = (
    f"With buffer=None the line of this schedule grows past the limit of {MAX_STATES:,} for lengths × phases. "
    "Give a finite buffer, more servers, or patience."
)
_UNSETTLED = (
    f"This schedule does not settle within {MAX_PERIODS:,} periods, and has over {MAX_STATES_OF_A_MATRIX:,} states, so "
    "its period's matrix is not built. So short a period acts as its mean rates do: use one Queue with those."
)
_NO_RESULT = "A slot of this schedule cannot be solved to its accuracy. Split it, or use a smaller buffer."


def solved_schedule(
    measure: Method, schedule: Schedule, *arguments: Any, static: tuple = (), floor: float = NEGLIGIBLE, **given: Any
) -> Any:
    """As `solved`, with the measure's reading of a schedule. Probabilities below `floor` need not keep their digits."""
    if measure.of_schedule is None:
        raise ValueError("For a Schedule, the time to an overflow or a loss has only cdf, sf and pdf.")
    first = schedule.queues[0]
    values = values_of((schedule, arguments, given.get("start"), given.get("phase")))
    method = Method(readings.kernel, measure.between, EVERY_OPTION, one_buffer=True, failure=_NO_RESULT)
    method = method._replace(headroom=time_domain.HEADROOM)
    slots = Slots.of(schedule, floor, MAX_PERIODS)
    has_borders = not laws.is_phase_type(first.service) and (schedule.periodic or len(schedule.queues) > 1)

    def with_queue(queue: Queue) -> Answer:
        if (states := states_of(queue)) > MAX_STATES:
            raise ValueError(f"A schedule may have {MAX_STATES:,} lengths × phases, not {states:,}. Lower the buffer.")
        ways = [slots]
        if values is not None and states <= MAX_STATES_OF_A_MATRIX:
            ways = [replace(slots, periods=_PERIODS_BEFORE_A_MATRIX), replace(slots, by_matrix=True)]
        elif states <= _FEW_STATES and laws.is_phase_type(queue.service):  # under a trace there is no second try
            ways = [replace(slots, by_matrix=True)]

        def attempt(slots: Slots) -> tuple[Answer, Array]:
            how = measure.of_schedule, measure.event, static
            found = solved(method, queue, slots, arguments, static=how, **given)
            is_unsettled = found.has_settled < 1
            is_cut_short = first.buffer is None and found.refused > MOST_REFUSED
            if has_borders and not is_traced(found) and not (is_unsettled.any() or is_cut_short):
                other = solved(method, queue, replace(slots, ends_services=True), arguments, static=how, **given)
                _warn_of_borders(found.value, other.value)
            return found._replace(value=_unless(is_unsettled, found.value)), is_unsettled.any()

        return widened(attempt, ways, _UNSETTLED)

    if first.buffer is not None:
        return with_queue(first).value

    def attempt(cut: int) -> tuple[Array, Array]:
        found = with_queue(with_buffer(first, cut))
        return _unless(found.refused > MOST_REFUSED, found.value), found.refused > MOST_REFUSED

    def report(value: Array, cut: int, is_short: Array) -> Array:
        return reports.reported(value, reports.BUFFER, 1 if first.max_buffer else _WIDENING * cut, is_short)

    if values is not None and schedule.periodic:
        _require_stable(values[0])
    line = _FIRST_LINE if values is not None else first.max_buffer or max(chosen_max_buffer(), DEFAULT_MAX_BUFFER)
    least = max(queue.servers for queue in schedule.queues) + int(known(given.get("start", 0), 0))
    return widened(attempt, cuts(first, least, line), _TOO_LONG, report)


def states_of(queue: Queue) -> int:
    largest = np.max(np.asarray(known(queue.buffer, queue.max_buffer)))
    return int(largest + 1) * queue.arrivals.phases * (server_states(queue) if laws.is_phase_type(queue.service) else 1)


def cuts(queue: Queue, least: int, line: int = _FIRST_LINE) -> Iterator[int]:
    """Ever longer lines beyond `least` places, rounded up so that nearby numbers of servers share a program."""
    while states_of(with_buffer(queue, cut := line - (-least // 64) * 64)) <= MAX_STATES:
        yield cut
        line *= _WIDENING


def _warn_of_borders(value: Array, other: Array) -> None:
    found, changed = (np.asarray(x)[np.isfinite(value)] for x in (value, other))
    error, largest = np.abs(found - changed).max(initial=0) / 2, np.abs(found).max(initial=0)
    if error > _LARGE_ERROR * largest:
        warnings.warn(
            f"This result may be off by {error:.2g} beside values of up to {largest:.2g}, since the service in "
            "progress begins anew in each slot. Use longer slots, or phase-type service, which is exact.",
            stacklevel=2,
        )


def _require_stable(schedule: Schedule) -> None:
    if all(queue.patience is None for queue in schedule.queues):
        rates, loads = np.array([(queue.arrivals.rate(), queue.load()) for queue in schedule.queues]).T
        durations = np.asarray(schedule.durations)
        if (load := durations @ rates / (durations @ (rates / loads))) >= 1:
            raise ValueError(f"The load of a period is {load:.6g}. {_TOO_LONG}")


@jax.jit
def _unless(is_short: Array, value: Any) -> Any:
    """`value`, whose first axes are those of `is_short`."""
    return jax.tree.map(lambda x: poison(x.T, ~is_short.T).T, value)
