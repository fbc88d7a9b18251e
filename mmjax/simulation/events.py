"""Sample paths of a queue: many independent runs, advanced together one event at a time."""

from collections.abc import Iterator
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

EVENTS_A_CHUNK = 64


class Events(NamedTuple):
    """A stretch of every run. Each field has shape (runs, EVENTS_A_CHUNK); an entry is an interval and its last event.

    An event is a change of phase, with or without arrivals, or a departure.
    """

    begin: Any
    end: Any
    duration: Any
    length: Any  # packets in the queue during the interval
    residual: Any  # service left when the interval begins
    next_service: Any  # place in `service_times` of the first waiting packet
    offered: Any
    lost: Any
    ends_period: Any  # whether the event is the departure that ends a full spell
    period: Any  # the length of that spell
    period_losses: Any


class _State(NamedTuple):
    clock: Any
    phase: Any
    length: Any
    residual: Any
    period: Any
    period_losses: Any


class Chunk(NamedTuple):
    """`events`, and what is needed to tell the work that waits in the queue."""

    events: Events
    service_times: Float[np.ndarray, "runs events"]
    service: Any
    key: PRNGKeyArray

    def waiting_work(self, run: np.ndarray, event: np.ndarray, packets: np.ndarray) -> np.ndarray:
        """The total service of the first `packets` waiting packets."""
        first = self.events.next_service[run, event]
        runs = len(self.service_times)
        blocks = [np.zeros((runs, 1)), self.service_times]
        for block in range(int((first + packets).max(initial=1) - 1) // EVENTS_A_CHUNK):
            blocks.append(np.asarray(_service_times(self.service, self.key, block + 1, runs)))
        total = np.cumsum(np.concatenate(blocks, axis=1), axis=1)
        return total[run, first + packets] - total[run, first]


def sample_paths(
    D: Float[np.ndarray, "batches m m"],
    service: Any,
    buffer: int,
    start: int,
    phase: Float[np.ndarray, " m"],
    runs: int,
    key: PRNGKeyArray,
) -> Iterator[Chunk]:
    """Yield the runs' events for ever. The same arguments give the same paths."""
    m = len(phase)
    rates = np.concatenate(list(D), axis=1)
    rates[np.arange(m), np.arange(m)] = 0
    cumulative_rates = jnp.asarray(np.cumsum(rates, axis=1))
    first_key = jax.random.fold_in(key, 0)
    phases = np.random.default_rng(np.asarray(jax.random.key_data(first_key))).choice(m, runs, p=phase / phase.sum())
    residual = np.asarray(_service_times(service, first_key, 0, runs))[:, 0]
    zeros = np.zeros(runs)
    state = _State(zeros, phases, np.full(runs, start), residual, zeros, np.zeros(runs, int))
    for index in count(1):
        chunk_key = jax.random.fold_in(key, index)
        service_times = _service_times(service, chunk_key, 0, runs)
        state, events = _advance(state, cumulative_rates, buffer, service_times, chunk_key)
        yield Chunk(Events(*map(np.asarray, events)), np.asarray(service_times), service, chunk_key)


@partial(jax.jit, static_argnames="runs")
def _service_times(service: Any, key: PRNGKeyArray, block: int, runs: int) -> Float[Array, "runs events"]:
    return service.sample(jax.random.fold_in(key, block + 1), runs * EVENTS_A_CHUNK).reshape(runs, EVENTS_A_CHUNK)


@jax.jit
def _advance(
    state: _State,
    cumulative_rates: Float[Array, "m moves"],
    buffer: int,
    service_times: Float[Array, "runs events"],
    key: PRNGKeyArray,
) -> tuple[_State, Events]:
    m = len(cumulative_rates)

    def one_run(state: _State, service_times: Array, uniforms: Array) -> tuple[_State, Events]:
        def step(carry: tuple[_State, Array], uniform: Array) -> tuple[tuple[_State, Array], Events]:
            now, next_service = carry
            moves = cumulative_rates[now.phase]
            # The phase process has no memory, so its next move can be drawn afresh after a departure.
            until_move = -jnp.log1p(-uniform[0]) / moves[-1]
            departs = (now.length > 0) & (now.residual <= until_move)
            duration = jnp.where(departs, now.residual, until_move)
            batch, target = jnp.divmod(jnp.sum(moves[:-1] <= uniform[1] * moves[-1]), m)
            offered = jnp.where(departs, 0, batch)
            lost = jnp.maximum(now.length + offered - buffer, 0)
            length = now.length + offered - lost - departs
            begins = (length > 0) & (departs | (now.length == 0))
            was_full = now.length == buffer
            period = jnp.where(was_full, now.period + duration, 0.0)
            period_losses = jnp.where(was_full, now.period_losses, 0) + lost
            after = _State(
                clock=now.clock + duration,
                phase=jnp.where(departs, now.phase, target),
                length=length,
                residual=jnp.where(begins, service_times[next_service], now.residual - duration),
                period=period,
                period_losses=period_losses,
            )
            event = Events(
                begin=now.clock,
                end=after.clock,
                duration=duration,
                length=now.length,
                residual=now.residual,
                next_service=next_service,
                offered=offered,
                lost=lost,
                ends_period=was_full & departs,
                period=period,
                period_losses=period_losses,
            )
            return (after, next_service + begins), event

        (state, _), events = lax.scan(step, (state, jnp.zeros((), int)), uniforms)
        return state, events

    uniforms = jax.random.uniform(jax.random.fold_in(key, 0), (service_times.size * 2,))
    return jax.vmap(one_run)(state, service_times, uniforms.reshape(*service_times.shape, 2))
