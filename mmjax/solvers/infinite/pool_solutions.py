"""The BMAP/PH/c queue in steady state, with no buffer limit and no patience.

While all c servers are busy they act as one, whose departures are a MAP (C_0, C_1). The time until a server is free for
a new packet is then a fluid level, which climbs through one departure for each packet that comes, with the arrivals
halted, and falls at the rate 1 (Asmussen and Møller 2001). Its Ψ holds the matrix G of the levels above c.

With G those levels are censored, and the reduction gives the lengths up to some N ≥ c + the largest batch. Past N,
Ramaswami's (1988) recursion x_n = Σ_k x_{n−k} R_k holds. With the last few x_n side by side it is y_{n+1} = y_n R.

The fluid level climbs through x at the rates a e^{Kx}, where a is its rate of leaving 0 and K = Q₊₊ + Ψ Q₋₊. A packet
waits x if its own part of a climb begins there, so the wait has a density a e^{Kx} h. Backwards in time that is a
phase-type law. Nothing is subtracted.

So the masses below N are listed, and from there on they are matrix-geometric (Neuts 1981). With z summing the states of
the first length in y_N, and (α, U) as in `records`,

    P(X = N + t) = y_N R^t z,    P(wait > x) = α exp(U x) 1.
"""

from __future__ import annotations

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ...models.arrivals.classes import Classes
from ...models.base import checked
from ...models.queue import Queue
from ...models.service import laws
from ...models.service.remainders import remainders
from ...numerics import roots
from ...numerics.checks import poison
from ...numerics.compiling import tuned_jit
from ...numerics.counting import Series, tail_sums
from ...numerics.frozen import replace
from ...numerics.gth import off_diagonal, reversed_in_time
from ...numerics.iteration import iterate
from ...numerics.quantiles import Level
from ..families import line
from ..families.family import FiniteQueue, Span
from ..families.pool import Pool
from ..families.servers import one_service, server_states, slowed, with_servers_as_data
from ..fluid.bandwidth import crossing_point, packet_bandwidth
from ..fluid.records import PhaseTypeAmount, Records, with_service
from ..fluid.riccati import solve_psi
from ..reduction.chain import Buffers
from ..solution import Points, Scalar, Solution
from ..time_domain import of_kind
from . import ramaswami
from .g_matrix import censored_blocks
from .ramaswami import Recursion, phase_type_r
from .waits import converged

MAX_FLUID_STATES = 4096
_DOUBLINGS = 80

Matrix = Float[Array, "n n"]


class PoolState(NamedTuple):
    pool: Pool
    head: Float[Array, "N+1 states"]  # the x_n up to N
    tail: Recursion  # y_N, R and (I − R)⁻¹
    rates: Matrix  # of the fluid model, whose falling states come first
    psi: Float[Array, "climbing states"]


def pool_at(queue: Queue, buffer: int, own: Int[Array, ""] | None = None) -> Pool:
    """The chains of a queue that has no limit, as if it had this one."""
    buffers = Buffers(jnp.array([buffer]), jnp.array([0]), buffer, 0)
    return Pool(FiniteQueue(queue, buffers, None, own=own), None, queue.arrivals.D)


def steady_state(queue: Queue, N: int) -> PoolState:
    """N is at least the servers plus the largest batch."""
    batch = queue.arrivals.max_batch
    pool = pool_at(queue, N + 1)
    m = queue.arrivals.phases
    arrive = jnp.kron(queue.arrivals.D, jnp.eye(pool.servers.states)[None])
    change = jnp.kron(jnp.eye(m), pool.servers.changing(pool.servers.count))
    depart = jnp.kron(jnp.eye(m), pool.servers.handing_over())
    states = len(depart)

    rates = _fluid_model(arrive, change, depart)
    psi = solve_psi(rates, jnp.ones(len(rates)).at[:states].set(-1))[states:, :states]
    landing = censored_blocks(arrive.at[0].add(change), psi[:states])
    head = pool.time_by_state(landing)[0][:-1]

    R_k = phase_type_r(landing, depart.sum(1)).reshape(-1, states)
    R = jnp.eye(len(R_k), k=states).at[:, :states].set(R_k)
    onward = _sum_of_powers(R)
    last = head[::-1][:batch].ravel()
    total = head[:-1].sum() + (last @ onward)[:states].sum()
    return PoolState(pool, head / total, Recursion(last / total, R[None], onward), rates, psi)


@tuned_jit(1, 2)
def _wait(queue: Queue, N: int, span: Span, own: Int[Array, ""] | None) -> Records:
    """The wait or the sojourn of a packet. The wait is found for each speed at which its service may begin.

    It also waits for those ahead in its batch. A climb does not tell whose batch it is, so an `own` class has none.
    """
    state = steady_state(checked(queue), N)
    pool = state.pool
    servers = pool.servers
    falling = state.psi.shape[1]
    with_free_server = state.head * (np.arange(len(state.head)) < servers.count)[:, None]
    seen_by = replace(pool, queue=replace(pool.queue, own=own))
    flow = line.entering(servers, pool.admission, with_free_server)
    # A batch that brings the length to c + k − 1 sets off a climb through k departures.
    a = lax.dynamic_slice_in_dim(line.by_target(flow), servers.count, flow.shape[1] - 1).ravel()
    size = lax.stop_gradient(jnp.maximum(a.sum(), 1e-300))

    rates = off_diagonal(state.rates)
    K_moves = rates[falling:, falling:] + state.psi @ rates[:falling, falling:]
    total_rates = rates[falling:].sum(1)
    climbed = (a / size) @ _sum_of_powers(K_moves / total_rates[:, None]) / total_rates
    ends = jnp.tile(rates[falling : 2 * falling, :falling].sum(1), len(a) // falling)
    arriving = jnp.repeat(seen_by.queue.own_D[1:].sum((0, 2)), servers.states)
    speed = np.eye(servers.states // servers.ways)[:, np.arange(len(a)) % servers.states // servers.ways]
    h = (speed[:, :falling] * arriving) @ state.psi.T + speed * ends * (np.arange(len(a)) >= falling) * (own is None)

    start = size * climbed * h
    at_once = seen_by.line(with_free_server).at_once.reshape(len(speed), -1).sum(1)
    total = at_once.sum() + start.sum()
    reached = climbed > 1e-290
    exit = jnp.where(reached, a / size / jnp.where(reached, climbed, 1), lax.stop_gradient(total_rates))
    law = Records(at_once / total, start / total, reversed_in_time(K_moves, climbed) * reached[:, None], exit)
    if span == "sojourn":
        return with_service(law, *one_service(servers.law, servers.speeds))
    return law._replace(atom=law.atom.sum(), start=law.start.sum(0))


def _fluid_model(arrive: Series, change: Matrix, depart: Matrix) -> Matrix:
    """The rates among the falling states, and those with 1, 2, ... departures still to climb through."""
    stages = len(arrive)
    climbing = np.diag(np.arange(stages) > 0)
    rates = jnp.kron(1.0 * climbing, change) + jnp.kron(np.eye(stages, k=-1), depart)
    return rates.at[: len(depart)].set(jnp.concatenate(list(arrive), axis=1))


def _sum_of_powers(P: Matrix) -> Matrix:
    """(I − P)⁻¹ as (I + P)(I + P²)(I + P⁴)..., for a P that is not negative. NaN unless it converges."""

    def unfinished(pair: Float[Array, "2 n n"]) -> Array:
        return pair[1].max() > 1e-200

    def doubled(pair: Float[Array, "2 n n"]) -> Array:
        total, power = pair
        return jnp.stack([total + total @ power, power @ power])

    pair = iterate(doubled, jnp.stack([jnp.eye(len(P)), P]), unfinished, _DOUBLINGS)
    return poison(pair[0], ~unfinished(pair))


def length_of(queue: Queue) -> GeometricLength:
    return converged(_length(*_program(queue)))


def wait_of(queue: Queue, span: Span, own: int | None) -> PhaseTypeAmount:
    if own is not None and isinstance(queue.arrivals, Classes) and queue.arrivals.sources[own].max_batch > 1:
        raise ValueError(
            "With servers or speeds and buffer=None, of= does not support a class that comes in batches. Give a finite "
            "buffer, which may be large."
        )
    return PhaseTypeAmount(converged(_wait(*_program(queue), span, own)))


def _program(queue: Queue) -> tuple[Queue, int]:
    """The queue, and the length at which its tail begins. Nearby numbers of exponential servers share a program."""
    shared = with_servers_as_data(queue)
    states = queue.arrivals.phases * server_states(queue) * (1 + queue.arrivals.max_batch)
    if states > MAX_FLUID_STATES:
        raise ValueError(
            f"With servers and buffer=None, arrival phases × states of the servers × (1 + the largest batch) may be "
            f"{MAX_FLUID_STATES:,}, not {states:,}. Give a finite buffer, or use fewer phases."
        )
    N = queue.servers + queue.arrivals.max_batch
    return shared, N if shared is queue else max(1 << (N - 1).bit_length(), 64)


@tuned_jit(1)
def _length(queue: Queue, N: int) -> GeometricLength:
    queue = checked(queue)
    state = steady_state(queue, N)
    is_newest = 1.0 * (np.arange(len(state.tail.first)) < state.head.shape[1])
    return GeometricLength(queue, state.head[:-1].sum(1), state.tail, jnp.asarray(is_newest))


class ListedLength(Solution):
    """A number of packets whose first masses are listed."""

    queue: Queue
    masses: Float[Array, " N"]
    max_order: ClassVar[int] = 12

    def beyond(self, steps: Points) -> tuple[Points, Points]:
        """P(X = N + steps) and P(X ≥ N + steps)."""
        return jnp.zeros_like(steps), jnp.zeros_like(steps)

    def witness(self) -> Scalar:
        return self.masses.sum()

    def moments(self, order: int) -> Float[Array, " order"]:
        return jnp.arange(float(len(self.masses))) ** np.arange(1, order + 1)[:, None] @ self.masses

    def curve(self, x: Points, kind: Array, rtol: Scalar, is_density: bool) -> Points:
        return poison(of_kind(kind, *self.table(x)), ~jnp.isnan(x))

    def table(self, x: Points) -> tuple[Points, Points, Points]:
        """The cdf, the tail and the mass."""
        N = len(self.masses)
        n = jnp.floor(jnp.nan_to_num(lax.stop_gradient(x), posinf=np.inf))
        past = jnp.where(n < np.inf, jnp.maximum(n - N, -1), -1)
        mass, at_least = self.beyond(jnp.concatenate([jnp.maximum(past, 0), past + 1]))
        # Entry i stands for the length i − 1, and the first and the last for all lengths beyond them.
        padded = jnp.pad(self.masses, 1)
        index = jnp.clip(n + 1, 0, N + 1).astype(int)
        above = jnp.where(n < np.inf, tail_sums(jnp.roll(padded, -1))[index] + at_least[len(x) :], 0)
        below = jnp.where(n < N, jnp.cumsum(padded)[index], 1 - above)
        mass = jnp.where((n == x) & (n < np.inf), jnp.where(n < N, padded[index], mass[: len(x)]), 0)
        return jnp.minimum(below, 1), jnp.minimum(above, 1), mass

    def quantile(self, level: Level, rtol: Scalar) -> Points:
        fixed, level = lax.stop_gradient((self, level))

        def is_enough(log_count: Array) -> Array:
            below, above, _ = fixed.table(jnp.expm1(log_count))
            from_top = above <= level.above * (1 + 1e-13)
            from_bottom = below >= level.below / (1 + 1e-13)
            return jnp.where(jnp.where(level.above < 0.5, from_top, from_bottom), 1.0, -1.0)

        highest = np.log(ramaswami.MAX_LEVEL)
        found = roots.root(is_enough, jnp.full(level.value.shape, -0.5), highest)
        n = poison(jnp.maximum(jnp.expm1(found).round(), 0), found < highest)
        return poison(jnp.where(level.above == 0, np.inf, n), ~jnp.isnan(level.value))


class GeometricLength(ListedLength):
    """P(X = N + t) = y_N R^t z."""

    tail: Recursion
    z: Float[Array, " n"]

    def beyond(self, steps: Points) -> tuple[Points, Points]:
        y = ramaswami.inflow_at(self.tail, steps)[:, 0]
        return y @ self.z, y @ (self.tail.onward @ self.z)

    def moments(self, order: int) -> Float[Array, " order"]:
        """(N + t)^k is a sum of the C(t, j) with positive weights, and Σ_t C(t, j) R^t = (R (I − R)⁻¹)^j (I − R)⁻¹."""
        y, (R,), onward = self.tail
        binomial_moments = lax.scan(lambda y, _: (y @ R @ onward, y @ self.z), y @ onward, length=order + 1)[1]
        N = len(self.masses)
        weights = [[_difference(N, k, j) for j in range(order + 1)] for k in range(1, order + 1)]
        return super().moments(order) + np.array(weights, float) @ binomial_moments

    def decay_rate(self) -> Scalar:
        """log E[e^{θ service}], at the θ where the effective bandwidth of the work is that of the servers."""
        service = self.queue.service

        def needed(theta: Scalar) -> Scalar:
            capacity = slowed(self.queue.speeds, self.queue.servers * theta) / theta
            return packet_bandwidth(self.queue.arrivals.D, service, theta) / capacity

        theta = crossing_point(needed, jnp.ones(()), 1 / laws.mean(service))
        return jnp.log1p(theta * remainders(service, -theta[None])[1][0])


def _difference(n: int, k: int, j: int) -> int:
    """The j-th forward difference of n^k, in exact integers."""
    return sum((-1) ** (j - i) * math.comb(j, i) * (n + i) ** k for i in range(j + 1))
