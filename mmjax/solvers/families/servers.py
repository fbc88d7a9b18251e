"""Equal servers with phase-type service, lumped by how many of them are in each phase (Ramaswami and Lucantoni 1985).

With c servers and p phases there are C(c + p − 1, p − 1) ways for all to be busy. A state here lists the servers in the
phases after the first, and the rest of the busy ones are in the first. So the same states serve every number u of busy
servers. A state that lists more than u cannot be reached, and is only kept from being a trap.

With the service law (α, T), its exit rates t = −T 1, and n_i servers in the phase i, the counts change as

    n → n − e_i + e_j   at the rate n_i T_ij,
    n → n − e_i         at the rate n_i t_i, when a service ends,
    n → n + e_j         with the chance α_j, when one begins.

With `speeds`, a state begins with that of their chain, which moves by itself and multiplies the first two rates.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ...models.base import reachable
from ...models.buffers import Packets
from ...models.fluid import MMRP
from ...models.queue import Queue
from ...models.service.phase_type import PhaseTypeLaw
from ...numerics.frozen import Frozen, replace
from ...numerics.gth import off_diagonal, quasi_stationary, stationary

MAX_STATES = 2048
MAX_SERVICE_PHASES = 128


def server_states(queue: Queue) -> int:
    """The ways for all the servers to be busy, times the speeds."""
    assert isinstance(queue.service, PhaseTypeLaw)
    phases = queue.service.phases
    ways = math.comb(queue.servers + phases - 1, phases - 1) if phases > 1 else 1
    return ways * (1 if queue.speeds is None else queue.speeds.phases)


def require_few_states(queue: Queue) -> None:
    """Refuse phase-type servers that have too many states, before any of them is listed."""
    assert isinstance(queue.service, PhaseTypeLaw)
    phases = queue.service.phases
    if phases > MAX_SERVICE_PHASES or server_states(queue) > max(MAX_STATES / queue.arrivals.phases, 1):
        raise ValueError(
            f"servers={queue.servers:,} with {phases:,} service phases and {queue.arrivals.phases:,} arrival phases is "
            f"past the limits: {MAX_SERVICE_PHASES} service phases, and {MAX_STATES:,} states a level, which are the "
            "arrival phases times the speeds times C(servers + service phases − 1, servers). Use fewer phases, or "
            "simulate. Exponential servers at one speed have no such limit."
        )


def slowed(speeds: MMRP | None, rate: Float[Array, ""]) -> Float[Array, ""]:
    """The decay rate of a time that ends at this `rate` times the speed: that of Q − rate diag(rates)."""
    if speeds is None:
        return rate
    return rate * quasi_stationary(speeds.Q, rate * speeds.rates, reachable(speeds.Q).all(0)) @ speeds.rates


def one_service(law: PhaseTypeLaw, speeds: MMRP | None) -> tuple[Array, Array, Array]:
    """A service on the pairs (speed, phase): its first state from each speed, its rates, and its exit rates."""
    if speeds is None:
        return law.alpha[None], off_diagonal(law.T), law.exit_rates
    rates = jnp.kron(speeds.Q, np.eye(law.phases)) + jnp.kron(jnp.diag(speeds.rates), law.T)
    return jnp.kron(np.eye(speeds.phases), law.alpha), off_diagonal(rates), jnp.kron(speeds.rates, law.exit_rates)


def with_servers_as_data(queue: Queue) -> Queue:
    """The queue for a compiled program. One program serves any number of exponential servers."""
    require_few_states(queue)
    assert isinstance(queue.service, PhaseTypeLaw)
    return queue if queue.service.phases > 1 else replace(queue, _servers=Packets(None, np.asarray(queue.servers)))


class _Neighbours(NamedTuple):
    """The states, and their neighbours. State 0 lists no server."""

    listed: Int[np.ndarray, "states p"]  # the servers in each phase, with 0 for the first
    one_fewer: Int[np.ndarray, "states p"]  # the state with a server less in each phase
    one_more: Int[np.ndarray, "states p"]


@functools.lru_cache(maxsize=16)
def _neighbours(servers: int, phases: int) -> _Neighbours:
    choices = itertools.combinations_with_replacement(range(phases), servers)
    listed = np.array([np.bincount(choice, minlength=phases) for choice in choices])
    step = np.diag(np.arange(phases) > 0).astype(int)
    listed = listed @ step
    index = {state.tobytes(): i for i, state in enumerate(listed)}

    def neighbours(steps: np.ndarray) -> np.ndarray:
        return np.array([[index.get(near.tobytes(), 0) for near in state + steps] for state in listed])

    return _Neighbours(listed, neighbours(-step), neighbours(step))


class Servers(Frozen):
    """The rates among the lumped states. Those with a first axis of 2 are of the listed servers, and of one other."""

    start: Float[Array, "states states"]  # one more service begins
    _finish: Float[Array, "2 states states"]
    _change: Float[Array, "2 states states"]
    patience: Float[Array, ""] | None  # the rate θ at which a waiting packet leaves
    count: Int[Array, ""]
    law: PhaseTypeLaw
    speeds: MMRP | None
    most: int  # that a state can list
    _static = ("most",)

    @staticmethod
    def of(queue: Queue) -> Servers:
        law = queue.service
        assert isinstance(law, PhaseTypeLaw)
        most = queue.servers if law.phases > 1 else 1
        listed, one_fewer, one_more = map(np.copy, _neighbours(most, law.phases))
        rows = np.arange(len(listed))[:, None]
        in_phase = np.stack([listed, np.broadcast_to(np.eye(1, law.phases), listed.shape)])
        zeros = jnp.zeros((2, len(listed), len(listed)))
        # Few phases are in use in any one state, so only those are gone through.
        part, state, phase = np.nonzero(in_phase)
        moves = in_phase[part, state, phase, None] * off_diagonal(law.T)[phase]
        start = zeros[0].at[rows, one_more].add(law.alpha)
        finish = zeros.at[:, rows, one_fewer].add(in_phase * law.exit_rates)
        change = zeros.at[part[:, None], state[:, None], one_more[one_fewer[state, phase]]].add(moves)
        if (speeds := queue.speeds) is not None:
            start = jnp.kron(np.eye(speeds.phases), start)
            finish, change = (jnp.kron(jnp.diag(speeds.rates), rates) for rates in (finish, change))
        patience = None if queue.patience is None else queue.patience.rate
        return Servers(start, finish, change, patience, jnp.asarray(queue.servers), law, speeds, most)

    @property
    def phases(self) -> int:
        return self.law.phases

    @property
    def ways(self) -> int:
        """The states at each speed."""
        return len(_neighbours(self.most, self.phases).listed)

    @property
    def states(self) -> int:
        return len(self.start)

    def busy(self, lengths: Int[Array, "*rows"]) -> Int[Array, "*rows"]:
        return jnp.clip(lengths, 0, self.count)

    def leaving(self, lengths: Int[Array, "*rows"]) -> Float[Array, "*rows states states"]:
        """The rates at which a packet leaves, served or not. If one is waiting, it takes a freed server at once."""
        waiting = jnp.maximum(lengths - self.count, 0)[..., None, None]
        served = self._of_all(self._finish, lengths)
        if self.phases > 1:
            served = jnp.where(waiting > 0, self.handing_over(), served)
        return served if self.patience is None else served + waiting * self.patience * np.eye(self.states)

    def handing_over(self) -> Float[Array, "states states"]:
        """The rates at which a service ends and the next begins, while all the servers are busy."""
        return self._of_all(self._finish, self.count) @ self.start

    def changing(self, lengths: Int[Array, "*rows"]) -> Float[Array, "*rows states states"]:
        """The rates at which a service goes on in another phase, or the speed changes."""
        rates = jnp.zeros((*lengths.shape, self.states, self.states))
        if self.phases > 1:
            fastest = lax.stop_gradient(self.count * (self._finish.sum(2).max() + self._change.sum(2).max()))
            is_possible = self._in_first_phase(lengths) >= 0
            rates = jnp.where(is_possible, self._of_all(self._change, lengths), fastest * np.eye(1, self.states))
        return rates if self.speeds is None else rates + jnp.kron(off_diagonal(self.speeds.Q), np.eye(self.ways))

    def starting(self, starts: int) -> Float[Array, "_ states states"]:
        """The state after 0, 1, ... more services have begun, up to `starts` or the number of servers."""
        return self._after_starts(jnp.eye(self.states), starts)

    def all_begun(self, length: Int[Array, ""], longest: int) -> Float[Array, " states"]:
        """The state when the services of a queue of this length, at most `longest`, have all just begun."""
        speed = jnp.ones(1) if self.speeds is None else stationary(self.speeds.Q)
        none_begun = jnp.kron(speed, np.eye(1, self.ways)[0])
        return self._after_starts(none_begun, longest).at[self.busy(length)].get(mode="clip")

    def _after_starts(self, first: Array, starts: int) -> Array:
        if self.phases == 1 or starts == 0:
            return first[None]
        return lax.scan(lambda state, _: (state @ self.start, state), first, length=min(starts, self.most) + 1)[1]

    def _in_first_phase(self, lengths: Array) -> Int[Array, "*rows states 1"]:
        listed = _neighbours(self.most, self.phases).listed.sum(1)
        return self.busy(lengths)[..., None, None] - np.resize(listed, self.states)[:, None]

    def _of_all(self, rates: Float[Array, "2 states states"], lengths: Array) -> Float[Array, "*rows states states"]:
        return rates[0] + jnp.maximum(self._in_first_phase(lengths), 0) * rates[1]
