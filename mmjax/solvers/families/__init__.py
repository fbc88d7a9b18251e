"""The ways to make a `Chain` of a finite queue, and the one switch between them.

A new family is a subclass of `Family` in a file of its own, and a case in `family_of`.
"""

from __future__ import annotations

from ...models.queue import Queue, has_curves, is_pool
from ...numerics.counting import Discount, Series
from ..durations import Duration
from .family import Family, FiniteQueue, PerBuffer, Span
from .one_server import OneServer
from .pool import Pool
from .priorities import Priorities, RankedQueue
from .workload import Workload, WorkloadQueue


def family_of(model: Queue) -> type[Family]:
    if isinstance(model, WorkloadQueue):
        return Workload
    if isinstance(model, RankedQueue):
        return Priorities
    return Pool if is_pool(model) else OneServer


def embed(queue: FiniteQueue, s: Discount = None, D: Series | None = None) -> Family:
    """The chains of the queue, discounted at the rate `s`. `D` replaces its own arrivals."""
    return family_of(queue.model)(queue, s, queue.D if D is None else D)


def steady_wait(queue: FiniteQueue, span: Span) -> tuple[Duration, PerBuffer]:
    """Under curves, whole services would be counted anew from every length. A pool of one needs no counts."""
    if has_curves(queue.model) and not OneServer.has_band(queue.model, whole_services=False):
        return Pool(queue, None, queue.D).wait(span)
    return embed(queue).wait(span)
