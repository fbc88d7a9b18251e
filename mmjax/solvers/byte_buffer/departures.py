"""The loss and the wait in a short buffer, from the memory held at the start of each service.

Memory is freed only when a packet has been sent. Let A_c take the pair (levels held, phase) through the service of a
packet of the class c, and let H(c | M) be the chance that the head has that class when M is held. The chain

    P(M, ·) = Σ_c H(c | M) A_c(M, ·)

forgets the order of the packets, but with the true H it has the true stationary law. To find H, each accepted packet is
followed to the head. With φ(x, c, M) the rate of services that start with a packet of the class c behind x levels,

    φ(x, c, ·) = arrived(x, c, ·) + Σ_h (φ(x + k_h, c, ·) W(h | x + k_h, c, ·)) A_h,        H(c | M) ∝ φ(0, c, M).

W(h | x, c, M) is the law of the head, given such a packet. Our one assumption is that the packets behind the head lie
as those of a whole queue of their memory do. With g(x, c, M) = φ(x, c, M) / Σ_h φ(0, h, M),

    W(h | x, c, M) ∝ H(h | M) g(x − k_h, c, M − k_h).

H and φ are found from each other in a few rounds. This is our own approximation; the chain at departures is that of
Neuts (1989).
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...numerics.compiling import tuned_jit
from ...numerics.counting import Series
from ...numerics.gth import solve_transient, stationary
from ...numerics.idioms import recomputed
from .packets import TINY, PacketMix, hats
from .rounding import Rounded, reached, rounding_variance, slipping_in
from .stand_in import LEVELS, StandIn

_ROUNDS = 6
_HALVINGS = 4  # of a slot
_TIMES_LEFT = np.linspace(0, 1, 9) ** 2  # of the longest service, for the packets that arrive in a service
_LARGEST_CHANGE = 4.0  # of H in one round, beyond which it is not hurried
# The error of the loss that W leaves: as a rule, and if all the lost packets are small ones between several large ones.
_ORDER = 0.02
_ORDER_IF_SMALL = 0.08


class Figures(NamedTuple):
    """Logarithms of the long-run measures. The wait is in bytes sent."""

    loss: Float[Array, ""]
    byte_loss: Float[Array, ""]
    wait: Float[Array, ""]


class _Slot(NamedTuple):
    """The arrivals in a short time. A state is a pair (levels held, phase)."""

    length: Float[Array, ""]  # in bytes sent
    P: Float[Array, "states states"]
    seen: Float[Array, "states levels"]  # the packets that arrive and find each level held
    Q: Float[Array, "states states"]  # the generator
    ahead: Float[Array, "m levels levels"]  # the rate of packets that find a level, after those ahead in their batch
    behind: Float[Array, "states states"]  # the rest of a packet's batch
    too_long: Float[Array, " m"]  # what rounding adds to a wait in each phase, in slots


class _Services(NamedTuple):
    """Its times are in slots."""

    time: Float[Array, " classes"]
    A: Float[Array, "classes states states"]  # to the start of the next service
    idle: Float[Array, "classes states m"]  # the time empty before that, by phase
    rest: Float[Array, "times levels m states"]  # from a packet's arrival to the end of a service, by the time left


@tuned_jit()
def figures(queue: StandIn, theta: Float[Array, ""]) -> tuple[Figures, Figures]:
    """The figures, and the part of their errors that more levels would not show.

    `theta` is the decay rate of the memory held, for a first guess.
    """
    mix = queue.mix
    levels = LEVELS[mix.D.shape[-1]]
    # A round moves log H by this many times what it found. With cells a wrong H makes up work, and would overshoot.
    haste = jnp.where(mix.is_padded(), 0.5, 1.5)
    rounded = Rounded.of(mix, queue.buffer, queue.levels, levels)
    slot = _slot(mix, rounded)
    services = _services(rounded, slot)
    guess = _first_guess(rounded, theta, mix.D.shape[-1])
    left = services.time - np.arange(levels)[:, None]
    busy = jnp.clip(left, 0, 1)
    left = jnp.maximum(left - busy / 2, 0)

    @recomputed
    def one_round(known: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], tuple]:
        H, phi = known
        starts = H * stationary((H[:, :, None] * services.A).sum(0))
        by_slot = lax.scan(lambda now, _: (now @ slot.P, now), starts, length=levels)[1] * busy[:, :, None]
        idle = jnp.einsum("ca,cai->i", starts, services.idle)

        def improved() -> tuple[Array, Array]:
            new = _followed(rounded, services, _arrived(rounded, slot, services, by_slot, left, idle), phi)
            new = new + TINY * guess
            change = jnp.clip((_shares(new[0]) + TINY) / (H + TINY), 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
            return _shares(new[0] * change ** jnp.where(number > 0, haste - 1, 0)), new

        found = _read(mix, rounded, slot, services.time, starts, by_slot, left, idle)
        return lax.cond(number < _ROUNDS - 1, improved, lambda: known), found

    rounds = lax.scan(one_round, (_shares(guess[0]), guess), jnp.arange(_ROUNDS))[1]
    errors = Figures(*(2 * jnp.abs(x[-1] - x[-2]) for x in rounds))
    found = Figures(*(x[-1] for x in rounds))
    return found, errors._replace(loss=errors.loss + _order_error(queue, found))


def _order_error(queue: StandIn, found: Figures) -> Float[Array, ""]:
    """A rule of thumb from comparisons with simulation. Which small packets are lost depends most on the order."""
    mix, largest = queue.mix, queue.mix.memory.max()
    not_largest = 1 - mix.probs @ mix.sizes / mix.sizes.max() * jnp.exp(found.byte_loss - found.loss)  # of those lost
    small = jnp.maximum(not_largest, 0) * (mix.probs @ (10 * mix.memory < largest))
    return _ORDER + _ORDER_IF_SMALL * small * jnp.minimum(queue.buffer / (3.5 * largest), 1)


def _shares(weights: Float[Array, "classes ..."]) -> Float[Array, "classes ..."]:
    total = weights.sum(0)
    return weights / jnp.where(total > 0, total, 1)


def _shifted(x: Array, by: Array) -> Array:
    """x[i + by] along the first axis, and 0 outside it."""
    index = np.arange(len(x)) + by
    inside = jnp.expand_dims((index >= 0) & (index < len(x)), range(1, x.ndim))
    return jnp.where(inside, jnp.roll(x, -by, 0), 0)


def _slot(mix: PacketMix, rounded: Rounded) -> _Slot:
    """A slot is the time to send one level of the smallest packets.

    Rounding makes the work of a slot vary more, and a small loss is very sensitive to that. So a share of the batches
    comes at most once a slot, which takes the square of its load off the variance.
    """
    levels = len(rounded.fits)
    m = mix.D.shape[-1]
    smallest = mix.probs * (jnp.maximum(2 - rounded.x, 0) + 1e-30)
    length = jnp.maximum(rounded.level * (smallest @ mix.sizes) / (smallest @ mix.memory), mix.sizes.max() / levels)
    D = mix.D * length
    n = np.arange(len(D))
    fits = rounded.fits[rounded.k]
    stays = jnp.maximum(1 - rounded.p.sum(), 0) + rounded.p @ (1 - fits)
    rise = np.arange(levels) - np.arange(levels)[:, None]
    T = jnp.einsum("cab,ca->ab", rise == rounded.k[:, None, None], rounded.p[:, None] * fits) + jnp.diag(stays)
    powers = lax.scan(lambda power, _: (power @ T, power), jnp.eye(levels), length=len(D))[1]
    earlier = jnp.tensordot(np.tri(len(D), k=-1), powers, 1)

    def on_states(D: Series, by_batch: Array = powers) -> Array:
        return jnp.einsum("nij,nab->aibj", D, by_batch).reshape(levels * m, -1)

    def seen_by(D: Series) -> Array:
        return jnp.einsum("ni,nab->aib", D.sum(2), earlier).reshape(levels * m, -1)

    rate, load = n @ D.sum(2), mix.phase_loads()
    time = rounded.work / length
    of_sizes = rounded.p @ time**2 - mix.probs @ (mix.sizes / length) ** 2
    excess = rate * (of_sizes + load**2 * rounding_variance(time, rounded.p))
    within_phase = jnp.diagonal(D, axis1=1, axis2=2).at[0].set(0)
    own_load = n @ within_phase * (mix.probs @ mix.sizes) / length
    steps = 2**_HALVINGS
    wanted = (jnp.sqrt(steps * (load**2 + (steps - 1) * jnp.maximum(excess, 0)) + TINY) - load) / (steps - 1)
    events = (1 - powers[:, 0, 0]) @ within_phase  # the batches that do not vanish
    share = jnp.minimum(wanted / (own_load + 1e-30), 1 / jnp.maximum(1.001 * events, 1))
    evenly = (share * within_phase).at[0].set(-share * within_phase.sum(0))[:, :, None] * np.eye(m)
    excess = excess + (load - share * own_load) ** 2 / steps - (share * own_load) ** 2
    # By Pollaczek and Khinchine. What is left of the variance is at most ρ (1 − ρ), or it cannot be told.
    too_long = jnp.clip(excess / jnp.maximum(load * (1 - load), 1e-9), 0, 1) * (load < 1) / 2

    # The other batches come in short exponential times.
    eye = jnp.eye(levels * m)
    R = solve_transient(on_states(D - evenly) / steps, jnp.ones(levels * m), eye)
    seen = R @ seen_by(D - evenly) / steps
    R, seen = lax.fori_loop(0, _HALVINGS, lambda _, x: (x[0] @ x[0], x[1] + x[0] @ x[1]), (R, seen))
    first = eye + on_states(evenly)
    ahead = seen_by(D).reshape(levels, m, levels).swapaxes(0, 1)
    behind = on_states(D / (rate[:, None] + TINY), earlier)
    return _Slot(length, first @ R, seen_by(evenly) + first @ seen, on_states(D), ahead, behind, too_long)


def _services(rounded: Rounded, slot: _Slot) -> _Services:
    levels = len(rounded.fits)
    states = len(slot.P)
    m = states // levels
    time = rounded.work / slot.length
    times = jnp.append(time, time.max() * _TIMES_LEFT)[:, None, None]

    def one_digit(known: tuple[Array, Array], digit: Array) -> tuple[tuple[Array, Array], None]:
        powers, square = known
        return (jnp.where(times // 2**digit % 2 == 1, powers @ square, powers), square @ square), None

    fractions = (1 - times % 1) * jnp.eye(states) + times % 1 * slot.P
    powers = lax.scan(recomputed(one_digit), (fractions, slot.P), jnp.arange(levels.bit_length()))[0][0]
    until_a_packet = solve_transient(slot.Q[:m, :m], slot.Q[:m, m:].sum(1), jnp.eye(m))
    restart = until_a_packet @ slot.Q[:m].at[:, :m].set(0)

    def then_freed(before: Array, k: Array) -> tuple[Array, Array]:
        emptied = jnp.einsum("abj,b->aj", before.reshape(states, levels, m), 1.0 * (np.arange(levels) <= k))
        return _shifted(before.T, k * m).T.at[:, :m].set(0) + emptied @ restart, emptied @ until_a_packet

    rest = (slot.behind @ powers[len(time) :]).reshape(-1, levels, m, states)
    return _Services(time, *jax.vmap(then_freed)(powers[: len(time)], rounded.k), rest)


def _first_guess(rounded: Rounded, theta: Array, m: int) -> Float[Array, "levels classes states"]:
    """φ if the sizes were independent, with the tilted law that they have in a long queue."""
    levels = len(rounded.fits)
    M = np.arange(levels)
    u = reached(jnp.zeros(levels).at[rounded.k].add(_shares(rounded.p)))
    tilted = _shares(rounded.p * jnp.exp(jnp.clip(theta * rounded.level * rounded.k, -30, 30)))
    behind = M - M[:, None, None] - rounded.k[:, None]
    guess = tilted[:, None] * (u[:, None, None] * u[behind] + 1e-15) * (behind >= 0)
    # Less than the smallest packet is never held, but the chain must go on from there too.
    return jnp.repeat(guess.at[0].add(1e-20 * tilted[:, None]), m, axis=2)


def _arrived(
    rounded: Rounded, slot: _Slot, services: _Services, by_slot: Array, left: Array, idle: Array
) -> Float[Array, "levels classes states"]:
    """φ of the packets that were accepted since the last service began. The empty queue is a head of no levels."""
    parts, levels, m, _ = services.rest.shape
    by_part = hats(left.ravel() / services.time.max(), _TIMES_LEFT).reshape(parts, *left.shape)
    time = jnp.einsum("guc,uca->cga", by_part, by_slot)
    time = jnp.concatenate([time, jnp.zeros_like(time[:1]).at[0, 0, :m].set(idle)])
    found = jnp.einsum("cgai,iab->cbgi", time.reshape(-1, parts, levels, m), slot.ahead)
    accepted = rounded.p[:, None] * rounded.fits[rounded.k]

    def plus_head(total: Array, head: tuple[Array, Array]) -> tuple[Array, None]:
        found, k = head
        ending_at = jax.vmap(_shifted)(accepted[:, :, None, None] * found, -rounded.k)
        before = jnp.einsum("cegi,geib->ecb", ending_at, services.rest)
        return total + _shifted(_shifted(before, k).T, k * m).T, None

    nothing = jnp.zeros((levels, len(accepted), levels * m))
    by_end = lax.scan(plus_head, nothing, (found, jnp.append(rounded.k, 0)))[0]
    return jax.vmap(_shifted, (1, 0), 1)(by_end, rounded.k)


def _followed(rounded: Rounded, services: _Services, arrived: Array, last: Array) -> Array:
    """φ from the tail of the queue to its head, with the W of the `last` φ."""
    k = rounded.k
    m = last.shape[-1] // len(last)
    g = last / (last[0].sum(0) + TINY)
    behind_head = jax.vmap(lambda H, k: H * _shifted(_shifted(g, -k).T, -k * m).T)(_shares(last[0]), k)
    W = jax.vmap(_shifted, (0, 0), 1)(behind_head / (behind_head.sum(0) + TINY), k)
    A = services.A.reshape(-1, services.A.shape[-1])

    def one_level(phi: Array, x: Array) -> tuple[Array, None]:
        further_back = jnp.take(phi, x + k, axis=0, mode="clip") * W[x]
        return phi.at[x].add(further_back.swapaxes(0, 1).reshape(len(k), -1) @ A), None

    return lax.scan(one_level, arrived, jnp.arange(len(arrived)), reverse=True)[0]


def _read(
    mix: PacketMix, rounded: Rounded, slot: _Slot, time: Array, starts: Array, by_slot: Array, left: Array, idle: Array
) -> Figures:
    """A packet waits for what is left of the head, and for the mean work in the levels behind that."""
    levels = len(rounded.fits)
    M = np.arange(levels)
    heads = _shares(starts.reshape(len(time), levels, -1).sum(2) + TINY * rounded.p[:, None])

    def with_level(work: Array, x: Array) -> tuple[Array, None]:
        return work.at[x].set(heads[:, x] @ (time + work[jnp.maximum(x - rounded.k, 0)])), None

    work = lax.scan(with_level, jnp.zeros(levels), jnp.arange(1, levels))[0]
    seen = jnp.vstack([by_slot.sum(0) @ slot.seen, idle @ slot.ahead[:, 0]])
    k = jnp.append(rounded.k, 0)
    between = jnp.maximum(M - k[:, None], 0)
    for_the_head = jnp.einsum("uc,uca->a", left, by_slot) @ slot.seen
    for_the_rest = (seen * work[between]).sum(0)
    # With cells that mean is rough, so it is scaled to meet Little's law for the memory behind the head.
    taken = (rounded.p * rounded.k) @ rounded.fits[rounded.k]
    held = (by_slot.sum(0).reshape(len(time), levels, -1).sum(2) * between[:-1]).sum()
    in_its_slot = (jnp.minimum(time, 1) @ seen[:-1]) / 2
    scale = (held + taken @ (in_its_slot - for_the_head)) / (taken @ for_the_rest + TINY)
    waited = for_the_head + for_the_rest * jnp.where(mix.is_padded(), jnp.clip(scale, 0.5, 2), 1)
    too_long = (by_slot.sum((0, 1)) * slot.seen.sum(1)).reshape(levels, -1).sum(0) @ slot.too_long
    seen, total = seen.sum(0), seen.sum()

    refused = (1 - rounded.fits) @ seen / total
    packets, offered = hats(rounded.x, M) @ mix.probs, rounded.p * rounded.work
    accepted = packets @ rounded.fits
    wait = accepted @ waited / (accepted @ seen)
    wait = jnp.maximum(wait - too_long / total, wait / 1000)
    byte_loss = refused[rounded.k] @ offered / offered.sum()
    # Where no level is left, packets below a level may still fit. A slot's age is taken to be the time left after it.
    at_top = by_slot @ (slot.seen @ ((1 - rounded.fits[1]) * (1 - rounded.listed))) / total
    loss = refused @ packets - (at_top * slipping_in(mix, rounded, left * slot.length)).sum()
    return Figures(jnp.log(loss), jnp.log(byte_loss), jnp.log(wait * slot.length + TINY))
