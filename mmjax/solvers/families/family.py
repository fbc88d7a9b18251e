"""A finite queue as the solvers see it, and what a family of queues tells the measures of it.

A measure asks for a chain by the names of its rewards. The time always comes first.

    "lost"        the packets refused
    "lost 0", ... those of each class
    "overflow"    1 when the buffer fills, which ends the chain
    "loss"        1 when a packet is first refused, which ends the chain
    "busy"        the time with any packet held
    "area"        the integral of (length − 1)⁺
    "waiting"     the integral of the packets that wait, in a pool
    "marked"      the time in the arrival phases that are marked
"""

from __future__ import annotations

from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Inexact, Int

from ...models.arrivals.classes import by_class
from ...models.arrivals.process import ArrivalProcess
from ...models.queue import Queue, has_curves, whole_buffer, with_buffer
from ...models.service import laws
from ...models.service.laws import ServiceLaw
from ...numerics.counting import Discount, Series
from ...numerics.frozen import Frozen, replace
from ...numerics.gth import stationary
from ...numerics.scaled import Scaled
from ..durations import Duration
from ..reduction import steps
from ..reduction.chain import Buffers, Chain, Rewards
from ..reduction.reduce import Detail, Reduction, reduce
from ..reduction.resolvent import Resolvent
from ..reduction.steps import Services
from ..reduction.visits import Visits, by_free, by_height
from ..time_domain import PerBuffer
from .admission import Admissions

# What ends a chain: the buffer fills, or a packet is refused.
Event = Literal["overflow", "loss"]
# A time spent in the queue.
Span = Literal["workload", "wait", "sojourn"]


class FiniteQueue(Frozen):
    """A checked queue with its buffers and its state at time 0. Only the buffers' bounds shape a compiled program."""

    model: Queue  # with no buffer
    buffers: Buffers
    phase: Float[Array, " m"] | None  # None for the stationary one
    band: int | None = None  # None for a chain that needs none
    may_widen: Bool[Array, ""] | bool = False  # whether the CPU kernel may take a wider one
    event: Event | None = None  # what a measure of the time to an event waits for
    own: Int[Array, "*classes"] | None = None  # the class that the measure is of; None for all packets
    _static = ("band", "event")

    @staticmethod
    def of(queue: Queue) -> FiniteQueue:
        """A queue with concrete buffers, empty at time 0, for a solver that needs no band."""
        sizes = np.atleast_1d(np.asarray(whole_buffer(queue, "this measure")))
        buffers = Buffers(jnp.asarray(sizes), jnp.zeros_like(sizes), int(sizes.max()), 0)
        return FiniteQueue(with_buffer(queue, None), buffers, None)

    @property
    def arrivals(self) -> ArrivalProcess:
        return self.model.arrivals

    @property
    def service(self) -> ServiceLaw:
        return self.model.service

    @property
    def D(self) -> Series:
        return self.model.arrivals.D

    @property
    def own_D(self) -> Float[Array, "*classes sizes m m"]:
        """The batches of the own class. Of its first block nothing should be read."""
        return self.D if self.own is None else by_class(self.arrivals)[self.own]

    def offered(self) -> Float[Array, "*classes m"]:
        """The rate of the own class's packets in each phase."""
        return jnp.arange(self.own_D.shape[-3]) @ self.own_D.sum(-1)

    def admissions(self, D: Series, size: Int[Array, ""]) -> Admissions:
        return Admissions.of(self.model, D, size, self.buffers.top, self.own)

    def initial_phase(self) -> Float[Array, " m"]:
        return stationary(self.D.sum(0)) if self.phase is None else self.phase

    def with_initial_phase(self) -> FiniteQueue:
        """With the stationary phase worked out, so that a loop over points does not repeat that."""
        return replace(self, phase=self.initial_phase())

    def until(self, event: Event | None) -> FiniteQueue:
        """With no curves, the first loss of any class is the overflow of a buffer with one more place."""
        if event != "loss" or has_curves(self.model) or self.own is not None:
            return replace(self, event=event)
        larger = replace(self.buffers, sizes=self.buffers.sizes + 1, top=self.buffers.top + 1)
        return replace(self, model=replace(self.model, batches="partial"), buffers=larger, event="overflow")


class Family(Frozen):
    """The chains embedded in a queue with the arrivals `D`, discounted at the rate `s`.

    States are ordered by arrival phase first.
    """

    queue: FiniteQueue
    s: Discount
    D: Series
    # Whether its levels count from the top alone, so that one chain can serve every buffer size.
    shares_levels: ClassVar[bool] = True

    # A family fills in the first four of these.

    def chain(self, *names: str, marked: Float[Array, " m"] | None = None) -> Chain | Services:
        """The chain that earns the time, and the rewards with these names."""
        raise NotImplementedError

    def states(self, phase: Float[Array, "*rows m"]) -> Float[Array, "*rows states"]:
        """The state at time 0, from the arrival phase."""
        raise NotImplementedError

    def time_by_length(self) -> tuple[Scaled, PerBuffer]:
        """The time at each queue length as `reduced` has it, of shape (buffers, top + 1); and the band's error."""
        raise NotImplementedError

    def wait(self, span: Span) -> tuple[Duration, PerBuffer]:
        """That time in the long run, of the own class's packets that are served; and the band's error."""
        raise NotImplementedError

    @staticmethod
    def has_band(model: Queue, whole_services: bool) -> bool:
        """Whether a step can be longer than any bound. `whole_services` asks for steps that are services."""
        return False

    @staticmethod
    def as_data(model: Queue) -> Queue:
        """The model for a compiled program, with what need not shape that program as a leaf."""
        return model

    @property
    def size(self) -> Int[Array, ""]:
        """The buffer of a chain that serves only one."""
        (size,) = self.queue.buffers.sizes
        return size

    def mean_time(self, span: Span) -> tuple[PerBuffer, PerBuffer]:
        """The mean of `wait`. By Little's law, that before service is E[T] times the area over the busy time."""
        found, error = self.rewards(self.chain("area", "busy"))
        service = laws.mean(self.queue.service)
        wait = found["area"].over(found["busy"]).value() * service
        return wait + service if span == "sojourn" else wait, error

    def event_rates(self) -> Float[Array, "buffers m"]:
        """The rates of the batches that would bring the queue's event at time 0."""
        event = self.queue.event
        assert event is not None

        def of_one_buffer(size: Array, start: Array) -> Array:
            return self.queue.admissions(self.D, size).reward_rates(start, (event,))[:, 0]

        return jax.vmap(of_one_buffer)(self.queue.buffers.sizes, self.queue.buffers.starts)

    def fewest_batches(self) -> PerBuffer:
        """The queue's event cannot come with fewer batches than this."""
        buffers = self.queue.buffers
        return (buffers.sizes - buffers.starts) / self.queue.arrivals.max_batch * (self.queue.event == "overflow")

    def home(self) -> Float[Array, " states"]:
        """Marks a state that has a large share of the time and is slow to leave, so the queue is often empty there."""
        empty = replace(self, queue=replace(self.queue, buffers=self.queue.buffers.from_empty()))
        shares = lax.stop_gradient(empty.states(stationary(self.D.sum(0)) / jnp.abs(self.D[0].diagonal())))
        return jax.nn.one_hot(jnp.argmax(shares), len(shares))

    def exit(self, names: tuple[str, ...]) -> Inexact[Array, " columns"]:
        """A discount is a chance to end: s times the discounted time is all the probability that it takes away."""
        ends = [float(name in ("overflow", "loss")) for name in names[1:]]
        return jnp.array([0.0 if self.s is None else self.s, *ends])

    def reduced(self, chain: Chain | Services, detail: Detail = "totals") -> Reduction:
        """One of these chains in the long run if nothing ends it, and otherwise from time 0."""
        if self.s is None and chain.names[1] not in ("overflow", "loss"):
            return reduce(chain, self.queue.buffers, self.home(), cycle=True, detail=detail)
        return reduce(chain, self.queue.buffers, self.states(self.queue.initial_phase()), detail=detail)

    def rewards(self, chain: Chain | Services) -> tuple[dict[str, Scaled], PerBuffer]:
        """The rewards of `reduced` by name, and the band's error."""
        found = self.reduced(chain)
        return found.named(chain), found.error


class Jumps(Family):
    """A family whose step is one jump of a process in continuous time, with a chain for each buffer size."""

    shares_levels: ClassVar[bool] = False

    def jump_rates(self, names: tuple[str, ...], marked: Array | None = None) -> tuple[Rewards, Array, Array]:
        """The arguments of `steps.jumps`."""
        raise NotImplementedError

    def chain(self, *names: str, marked: Float[Array, " m"] | None = None) -> Chain:
        return steps.jumps(*self.jump_rates(("time", *names), marked), stops=names[0] == "overflow")

    def time_by_state(self, landing: Array | None = None) -> tuple[Inexact[Array, "top+1 states"], Visits]:
        """The time in each state at each height, in the units of the visits. `landing` replaces the chain's own."""
        chain = self.chain("lost")
        visits = self.reduced(chain if landing is None else replace(chain, landing=landing), "visits").visits
        assert visits is not None
        time = steps.time_in_jumps(*self.jump_rates(chain.names), visits.steps)
        return by_height(visits.idle[0], time[0], self.size), visits

    def resolvent(self) -> Partial:
        """From distributions by height at time 0 to the discounted time in each state, until the queue's event."""
        names = "time", self.queue.event or "lost"
        rates = self.jump_rates(names)
        stops = names[1] == "overflow"
        reduced = Resolvent.of(steps.jumps(*rates, stops), self.size, self.queue.buffers.top)
        return Partial(_time_from, reduced, rates, 1.0 - stops)


def _time_from(
    reduced: Resolvent, rates: tuple[Rewards, Array, Array], may_be_full: Array, p: Array
) -> Inexact[Array, "top+1 rows states"]:
    visits = reduced.visits(p)
    time = steps.time_in_jumps(*rates, by_free(visits, reduced.size).swapaxes(0, 1)).swapaxes(0, 1)
    return by_height(visits[0], time.at[0].multiply(may_be_full), reduced.size)
