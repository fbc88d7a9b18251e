"""One event of a run of any queue.

A `Station` is what a run needs of its model, and `Station.of` alone tells the kinds of queue apart. In an event, a
server finishes, a packet gives up, the source moves and may offer one packet, or the run's time is up. The other
packets of a batch follow as events of no duration. An accepted packet joins the line, and the first in line, or the
first of the highest class, takes a server that is free.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..models.arrivals.classes import by_class, class_names, position
from ..models.byte_queue import BITS_A_BYTE, ByteQueue, memory_taken
from ..models.priority_queue import PriorityQueue, laws_by_class
from ..models.queue import Queue, drop_curves
from ..models.service.laws import ServiceLaw
from ..numerics.frozen import Frozen, replace
from .admission import BYTE_ROUNDING, entry, with_entry


class Packet(NamedTuple):
    """One packet, or with an axis in each field, those in line. A field that is not needed is None, for speed."""

    arrived: Any  # since the queue was last empty, which keeps the atoms of a wait; negative if its wait does not count
    work: Any  # the service that it still needs, at speed 1
    bytes: Any
    label: Any

    @property
    def memory(self) -> Any:
        """What it takes of the buffer."""
        return 1.0 if self.bytes is None else self.bytes

    @property
    def kind(self) -> Any:
        """Its class. With priorities, 0 is the highest."""
        return 0 if self.label is None else self.label


class Station(Frozen):
    """A source, a buffer of one size with its rule of admission, and the servers."""

    cumulative_rates: Float[np.ndarray, "m moves"]  # a move is a class, a batch size and a phase
    watched: Bool[np.ndarray, " classes"]  # those of whose packets the events tell
    sizes: tuple[ServiceLaw, ...]  # of all packets or by class; in bytes, or else the service times themselves
    room: float
    byte_time: float | None = None
    cell: int | None = None
    drop: Float[Array, "classes buffer"] | None = None
    whole_batches: bool = False
    servers: int = 1
    patience_rate: float | None = None
    speeds: Float[np.ndarray, " m"] | None = None  # the phases are then those of the source and the speeds together
    places: Int[np.ndarray, " classes"] | None = None  # with priorities
    preemptive: bool = False
    end: float = np.inf  # a run that reaches this time stands still
    _static = ("whole_batches", "preemptive")

    @staticmethod
    def of(queue: Queue | ByteQueue | PriorityQueue, buffer: float, of: str | None) -> "Station":
        arrivals = queue.traffic if isinstance(queue, PriorityQueue) else queue.arrivals
        names = class_names(arrivals)
        D = np.array(by_class(arrivals))
        watched = np.ones(len(D), bool) if of is None else np.arange(len(D)) == position(names, "of", of)
        if isinstance(queue, ByteQueue):
            station = Station(_moves(D), watched, (queue.sizes,), buffer * (1 + BYTE_ROUNDING))
            return replace(station, byte_time=BITS_A_BYTE / float(queue.link), cell=queue.cell)
        if isinstance(queue, PriorityQueue):
            order = [names.index(name) for name in queue.buffers]
            station = Station(_moves(D[order]), watched[order], tuple(laws_by_class(queue).values()), float(buffer))
            return replace(station, places=np.array([*queue.buffers.values()]), preemptive=queue.preemptive)
        speeds = None
        if queue.speeds is not None:
            speeds = np.tile(queue.speeds.rates, arrivals.phases)
            D = np.kron(D, np.eye(queue.speeds.phases))
            D[0, 0] += np.kron(np.eye(arrivals.phases), queue.speeds.Q)
        return Station(
            _moves(D),
            watched,
            (queue.service,),
            float(buffer),
            drop=drop_curves(queue, int(buffer)),
            whole_batches=queue.batches == "whole",
            servers=queue.servers,
            patience_rate=None if queue.patience is None else float(queue.patience.rate),
            speeds=speeds,
        )

    def packet(self, arrived: Float[Array, ""], sizes: Float[Array, " laws"], kind: Int[Array, ""]) -> Packet:
        label = kind if len(self.watched) > 1 else None
        if self.byte_time is None:
            return Packet(arrived, entry(sizes, kind), None, label)
        return Packet(arrived, sizes[0] * self.byte_time, memory_taken(sizes[0], self.cell), label)

    def admits(self, now: "Run", packet: Packet, batch: Int[Array, ""], uniform: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether there is a place for the first of the `batch` packets that are still to be offered."""
        fits = now.held + packet.memory * (batch if self.whole_batches else 1) <= self.room
        if self.drop is not None:
            fits &= uniform >= self.drop.at[packet.kind, now.lengths.sum()].get(mode="clip")
        if self.places is not None:
            fits &= entry(now.lengths < self.places, packet.kind)
        return jnp.where(now.batch > 0, now.admitted, fits) if self.whole_batches else fits


def _moves(D: Float[np.ndarray, "classes sizes m m"]) -> Float[np.ndarray, "m moves"]:
    D[:, 0] *= 1 - np.eye(D.shape[-1])
    return np.cumsum(np.hstack(list(np.concatenate(list(D)))), axis=1)


class Events(NamedTuple):
    """A chunk of every run. Each field has shape (runs, events); an entry is an interval and its last event.

    The packets that they tell of are those of the watched classes.
    """

    begin: Any
    end: Any
    length: Any  # packets in the queue during the interval
    workload: Any  # the service that they still need when it begins
    full: Any  # whether the buffer is full meanwhile
    offered: Any  # whether the event offers a packet
    work: Any  # that packet's service time
    lost: Any
    abandons: Any
    wait: Any  # of the packet whose service begins at the event; NaN if there is none
    sojourn: Any  # likewise of the one whose service ends
    ends_period: Any  # whether the event ends a full spell
    period: Any  # the length of that spell
    period_losses: Any  # the packets lost in it, with those of the batch that began it


class Run(NamedTuple):
    """The state of one run."""

    batch: Any  # packets of the current batch that have yet to be offered
    serving: Packet  # each server's; the work of one that is free is infinite
    line: Packet  # a ring, whose size is a power of two
    lengths: Any  # by class
    phase: Any = 0
    kind: Any = 0  # of the current batch
    head: Any = 0
    waiting: Any = 0
    held: Any = 0.0  # memory
    workload: Any = 0.0  # it has a meaning only for one server of one speed, with no patience
    clock: Any = 0.0
    busy_for: Any = 0.0
    admitted: Any = False  # the last packet offered
    period: Any = 0.0
    period_losses: Any = 0


class Draws(NamedTuple):
    """An event's random numbers. NumPy draws them several times as fast as JAX does on a CPU."""

    gap: Any  # exponential
    move: Any  # uniform
    drop: Any  # uniform, if there is a drop curve


def event(station: Station, now: Run, chance: tuple[Float[Array, " laws"], Draws]) -> tuple[Run, Events]:
    sizes, draws = chance
    length = now.lengths.sum()
    has_free_server = length - now.waiting < station.servers

    # What happens next. Neither the source nor patience has any memory, so their move is drawn afresh at each event.
    rates = entry(station.cumulative_rates, now.phase)
    rate = rates[-1] if station.patience_rate is None else rates[-1] + now.waiting * station.patience_rate
    speed = 1.0 if station.speeds is None else entry(station.speeds, now.phase)
    until_departure = now.serving.work.min() / speed
    until_next = jnp.minimum(until_departure, draws.gap / rate)
    at_once = (now.batch > 0) | (has_free_server & (now.waiting > 0))
    duration = jnp.where(at_once, 0.0, jnp.minimum(until_next, station.end - now.clock))
    happens = ~at_once & (duration == until_next)
    departs = happens & (duration == until_departure)
    mark = draws.move * rate
    abandons = happens & ~departs & (mark > rates[-1])
    moves = happens & ~departs & ~abandons
    clock = jnp.where(at_once | happens, jnp.minimum(now.clock + duration, station.end), station.end)
    busy_for = jnp.where(length > 0, now.busy_for + duration, 0.0)

    # The source offers a packet. Those that the queue starts with are a batch at time 0, which counts for nothing.
    classes, phases = len(station.watched), len(station.cumulative_rates)
    move = jnp.unravel_index(jnp.sum(rates[:-1] <= mark), (classes, len(rates) // (classes * phases), phases))
    kind, batch, phase = jnp.where(moves, jnp.stack(move), jnp.stack([now.kind, now.batch, now.phase]))
    offered = (batch > 0) & (clock > 0)
    packet = station.packet(jnp.where(offered, busy_for, -1.0), sizes, kind)
    admitted = station.admits(now, packet, batch, draws.drop)
    lost = offered & ~admitted
    joins = (batch > 0) & ~lost

    # The servers. At most one begins a service.
    server = jnp.argmin(jnp.where(departs, now.serving.work, -now.serving.work))
    is_chosen = jnp.arange(len(now.serving.work)) == server
    serving = now.serving._replace(work=jnp.where(is_chosen & departs, np.inf, now.serving.work - duration * speed))
    served = jax.tree.map(lambda field: entry(field, server), serving)
    begins = (departs | has_free_server) & (now.waiting + joins > 0)
    preempts = station.preemptive & joins & ~has_free_server & (kind < served.kind)

    # The line. The packet is written behind it in any case, since XLA would copy a ring that it had to read first.
    mask = len(now.line.work) - 1
    line = _with_packet(now.line, (now.head + now.waiting) & mask, packet)
    places = (jnp.arange(mask + 1) - now.head) & mask
    place: Any = 0  # of the packet that leaves the line next
    if station.places is not None:
        place = jnp.min(jnp.where(places < now.waiting + joins, line.kind, classes) * (mask + 1) + places) & mask
    elif station.patience_rate is not None:
        place = abandons * jnp.minimum((mark - rates[-1]) // station.patience_rate, now.waiting - 1).astype(int)
    first = jax.tree.map(lambda field: entry(field, (now.head + place) & mask), line)
    if station.places is not None or station.patience_rate is not None:  # those ahead of it move back
        line = _either((places > 0) & (places <= place), jax.tree.map(lambda field: jnp.roll(field, 1), line), line)
    if station.places is not None:  # it heads the line, unless it sends the packet in service back there
        line = _with_packet(line, now.head, _either(preempts, served, first))

    leaves = departs | abandons
    leaving = _either(departs, served, first)
    lengths = now.lengths + joins * (jnp.arange(classes) == kind) - leaves * (jnp.arange(classes) == leaving.kind)
    waiting = now.waiting + joins - begins - abandons
    was_full = now.held >= station.room
    after = Run(
        phase=phase,
        kind=kind,
        batch=jnp.maximum(batch - 1, 0),
        serving=_either(is_chosen & (begins | preempts), first, serving),
        line=line,
        head=jnp.where(waiting > 0, (now.head + begins + abandons) & mask, 0),
        waiting=waiting,
        lengths=lengths,
        held=jnp.where(lengths.any(), now.held - leaves * leaving.memory + joins * packet.memory, 0.0),
        workload=jnp.where(length > 0, now.workload - duration, 0.0) + jnp.where(joins, packet.work, 0.0),
        clock=clock,
        busy_for=busy_for,
        admitted=admitted,
        period=jnp.where(was_full, now.period + duration, 0.0),
        period_losses=jnp.where(was_full | at_once, now.period_losses, 0) + lost,
    )

    def stay(happened: Array, one: Packet) -> Array:
        counts = happened & entry(station.watched, one.kind) & (one.arrived >= 0)
        return jnp.where(counts, busy_for - one.arrived, np.nan)

    return after, Events(
        begin=now.clock,
        end=clock,
        length=jnp.sum(now.lengths * station.watched),
        workload=now.workload,
        full=was_full,
        offered=offered & entry(station.watched, kind),
        work=packet.work,
        lost=lost & entry(station.watched, kind),
        abandons=abandons & entry(station.watched, first.kind),
        wait=stay(begins, first),
        sojourn=stay(departs, served),
        ends_period=was_full & leaves,
        period=after.period,
        period_losses=after.period_losses,
    )


def _with_packet(line: Packet, place: Array, packet: Packet) -> Packet:
    return jax.tree.map(lambda field, value: with_entry(field, place, value), line, packet)


def _either(condition: Array, one: Packet, other: Packet) -> Packet:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)
