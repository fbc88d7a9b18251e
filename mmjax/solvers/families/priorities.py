"""One server with priorities: the lowest class's length is the level, and the others' lengths join the phase.

A state is the arrival phase, the lengths n of the higher classes, and the server's phase (Miller 1981). Let first(n) be
the highest class that has a packet, or else the lowest class, and (α_c, T_c) a class's law, with t_c = −T_c 1.

With preemption the server's phase holds that of the first packet of every class, drawn when the one before it left.
Only the class first(n) moves, by T_c, and at the rates t_c α_c it loses a packet.

Without preemption it holds the class in service and its phase. At the rates t_c α_first(n − e_c) that class loses a
packet and the next service begins. At the level 0, a server that has turned to the lowest class is idle, and the next
packet of a higher class takes it.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ...models.arrivals.classes import by_class
from ...models.priority_queue import PriorityQueue, laws_by_class
from ...models.queue import Queue
from ...models.service.phase_type import PhaseTypeLaw
from ...numerics.gth import off_diagonal
from ...numerics.scaled import Scaled
from ..reduction.chain import Rewards
from .admission import Admission, loss_rates
from .family import Jumps, PerBuffer, Span

MAX_STATES = 4096


class RankedQueue(Queue):
    """The lowest class's line of a `PriorityQueue`, with what it needs to know of the others."""

    laws: tuple[PhaseTypeLaw, ...]  # from the highest priority down, as are the next two
    ranking: tuple[int, ...]  # the classes' places in the arrivals
    higher_buffers: tuple[int, ...]
    preemptive: bool
    _static: ClassVar[tuple[str, ...]] = (*Queue._static, "ranking", "higher_buffers", "preemptive")

    def __init__(self, queue: PriorityQueue) -> None:
        laws = tuple(laws_by_class(queue).values())
        *higher, lowest = queue.buffers.values()
        server = (math.prod if queue.preemptive else sum)([law.phases for law in laws])
        if (states := queue.traffic.phases * math.prod(places + 1 for places in higher) * server) > MAX_STATES:
            raise ValueError(
                f"This PriorityQueue has {states:,} states a level, past the limit of {MAX_STATES:,}: they are the "
                "arrival phases × (buffer + 1) of every class but the lowest × the service phases. Use smaller buffers "
                "for the higher classes or fewer phases, or simulate."
            )
        super().__init__(queue.traffic, laws[-1], lowest)
        ranking = tuple(map(queue.traffic.classes.index, queue.buffers))
        self.__dict__.update(laws=laws, ranking=ranking, higher_buffers=tuple(higher), preemptive=queue.preemptive)


class _Server(NamedTuple):
    """For each class, rates on the pairs (n, the server's phase)."""

    working: list[Array]
    finishing: list[Array]
    waking: list[Array]  # on the phase alone, when the class arrives at the level 0
    idle: Float[Array, " phases"]


class Priorities(Jumps):
    @property
    def model(self) -> RankedQueue:
        return self.queue.model  # type: ignore[return-value]

    @property
    def lengths(self) -> Int[np.ndarray, "n higher"]:
        return np.array(list(itertools.product(*(range(places + 1) for places in self.model.higher_buffers))), int)

    def states(self, phase: Float[Array, "*rows m"]) -> Float[Array, "*rows states"]:
        return jnp.kron(phase, jnp.kron(np.eye(1, len(self.lengths))[0], self._server().idle))

    def jump_rates(self, names: tuple[str, ...], marked: Array | None = None) -> tuple[Rewards, Array, Array]:
        server = self._server()
        D = by_class(self.model.arrivals)
        sizes = (*map(jnp.asarray, self.model.higher_buffers), self.size)
        tops = (*self.model.higher_buffers, self.queue.buffers.top)
        *higher, lowest = map(Admission.at_tail, (D[c].at[0].set(0) for c in self.model.ranking), sizes, tops)
        m, inner, phases = D.shape[-1], len(server.working[0]), len(server.idle)

        def within_a_level(working: list[Array], waking: list[Array]) -> Array:
            serving = sum(working + server.finishing[:-1], jnp.zeros((inner, inner)))
            rates = jnp.kron(D[0, 0], jnp.eye(inner)) + jnp.kron(jnp.eye(m), serving)
            for rank, (admission, wake) in enumerate(zip(higher, waking, strict=False)):
                moves = jnp.einsum("kij,knl->injl", admission.D, self._moved(rank, np.arange(len(admission.D))))
                rates = rates + jnp.kron(moves.reshape(m * len(self.lengths), -1), wake)
            return rates

        def rising(sources: Int[Array, "rows #blocks"], within: Array) -> Array:
            return jnp.kron(lowest.accepted(sources), jnp.eye(inner)).at[:, 0].add(within)

        def rewards(levels: Int[Array, " rows"]) -> Float[Array, "rows states columns"]:
            lost = [admission.lost(jnp.asarray(n)).T for admission, n in zip(higher, self.lengths.T, strict=True)]
            lost.append(lowest.lost(levels)[..., None])
            shape = len(levels), m, len(self.lengths), phases
            by_state = [jnp.broadcast_to(lost[rank][..., None], shape) for rank in np.argsort(self.model.ranking)]
            rates = {"time": jnp.ones(shape), **loss_rates(by_state)}
            return jnp.stack([rates[name] for name in names], -1).reshape(len(levels), m * inner, -1)

        near_top, empty = self.size - np.arange(lowest.blocks + 1), jnp.zeros(1, int)
        busy = within_a_level(server.working, [jnp.eye(phases)] * len(higher))
        idle = rising(empty[:, None], within_a_level(server.working[:-1], server.waking))[0]
        into = rising(near_top[:2, None] - np.arange(lowest.blocks), busy)
        down = jnp.kron(jnp.eye(m), server.finishing[-1])[None]
        return Rewards(names, rewards(near_top), self.exit(names), idle, rewards(empty), False), down, into

    def time_by_length(self) -> tuple[Scaled, PerBuffer]:
        time, visits = self._time()
        counted = self._counted()
        length = counted[-1] * np.arange(len(time))[:, None] + self.lengths @ counted[:-1]
        by_length = jnp.zeros(len(time) + sum(self.model.higher_buffers)).at[length].add(time.sum(2))
        return Scaled(by_length[None], visits[:, None]), jnp.zeros(1)

    def wait(self, span: Span) -> NoReturn:
        raise ValueError("The sojourn_time of a PriorityQueue has only a mean. For the rest use simulate.")

    def mean_time(self, span: Span) -> tuple[PerBuffer, PerBuffer]:
        """Always the sojourn: by Little's law, the mean length over the rate at which packets are served."""
        time, _ = self._time()
        *higher, lowest = (rates.sum(1) for rates in self._server().finishing)
        flat = time.reshape(len(time), -1)
        served = jnp.stack([*(flat.sum(0) @ rates for rates in higher), flat[1:].sum(0) @ lowest])
        held = jnp.append(time.sum((0, 2)) @ self.lengths, time.sum((1, 2)) @ np.arange(len(time)))
        return (held @ self._counted() / (served @ self._counted()))[None], jnp.zeros(1)

    def _time(self) -> tuple[Float[Array, "top+1 n phases"], PerBuffer]:
        """The time by the level, the other lengths and the server's phase; and the exponent of its unit."""
        time, visits = self.time_by_state()
        return time.reshape(len(time), self.D.shape[-1], len(self.lengths), -1).sum(1), visits.exponent

    def _counted(self) -> Int[Array, " classes"]:
        """By rank, 1 for the classes that the measure is of."""
        ranking = jnp.array(self.model.ranking)
        return jnp.ones_like(ranking) if self.queue.own is None else (ranking == self.queue.own).astype(int)

    def _moved(self, rank: int, packets: Int[np.ndarray, "*k"] | int) -> Float[Array, "*k n n"]:
        """From n to n with more packets of this class, as far as they fit. The lowest class is no part of n."""
        buffers, index = self.model.higher_buffers, np.arange(len(self.lengths))
        if rank < len(buffers):
            n = self.lengths[:, rank]
            stride = math.prod(places + 1 for places in buffers[rank + 1 :])
            index = index + stride * (np.clip(np.add.outer(packets, n), 0, buffers[rank]) - n)
        return jax.nn.one_hot(index, len(self.lengths))

    def _server(self) -> _Server:
        laws = self.model.laws
        first = np.argmax(np.pad(self.lengths, ((0, 0), (0, 1)), constant_values=1) > 0, axis=1)
        return (self._resuming if self.model.preemptive else self._uninterrupted)(laws, first)

    def _resuming(self, laws: tuple[PhaseTypeLaw, ...], first: Int[np.ndarray, " n"]) -> _Server:
        def when_first(rank: int, change: int, rates: Array) -> Array:
            factors = (rates if other == rank else jnp.eye(law.phases) for other, law in enumerate(laws))
            return functools.reduce(jnp.kron, factors, self._moved(rank, change) * (first == rank)[:, None])

        idle = functools.reduce(jnp.kron, (law.alpha for law in laws))
        return _Server(
            [when_first(rank, 0, off_diagonal(law.T)) for rank, law in enumerate(laws)],
            [when_first(rank, -1, jnp.outer(law.exit_rates, law.alpha)) for rank, law in enumerate(laws)],
            [jnp.eye(len(idle))] * len(laws),
            idle,
        )

    def _uninterrupted(self, laws: tuple[PhaseTypeLaw, ...], first: Int[np.ndarray, " n"]) -> _Server:
        ends = np.cumsum([law.phases for law in laws])
        places = np.split(np.eye(ends[-1]), ends[:-1])  # of each class's phases among all
        alphas = jnp.stack([law.alpha @ place for law, place in zip(laws, places, strict=True)])
        is_idle = places[-1].sum(0)[:, None] > 0
        working, finishing = [], []
        for rank, (law, place) in enumerate(zip(laws, places, strict=True)):
            working.append(jnp.kron(jnp.eye(len(first)), place.T @ off_diagonal(law.T) @ place))
            handing_over = jnp.einsum("nl,s,lt->nslt", self._moved(rank, -1), law.exit_rates @ place, alphas[first])
            finishing.append(handing_over.reshape(working[0].shape))
        waking = [jnp.where(is_idle, alpha, np.eye(ends[-1])) for alpha in alphas]
        return _Server(working, finishing, waking, alphas[-1])
