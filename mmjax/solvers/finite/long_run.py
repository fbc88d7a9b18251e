"""Averages of a finite queue: its loss ratio, in the long run and up to a time, and its mean length and wait.

A long-run average is a quotient of two rewards of one cycle of the empty queue. This is the renewal–reward theorem for
a Markov renewal process (Neuts 1989). With the rewards that `families.family` names, the packet rate λ, and a patience
of rate θ,

    loss ratio = lost / (λ time),    mean length = (area + busy) / time,    share that give up = θ waiting / (λ time).

The loss ratio counts the packets lost. It is never 1 − throughput / λ, which would cancel. Each class has a
reward and a rate λ of its own, and one reduction gathers them all.

The ratio up to t is L(t) / N(t), the mean numbers lost and offered in (0, t]. With a discount s, and from the first
phase α (for N, Lucantoni 1991),

    ∫ e^{-st} L(t) dt = lost / s,    N(t) = ∫₀ᵗ α e^{Du} du Σ_k k D_k 1.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...models.arrivals.classes import class_names
from ...models.arrivals.gaps import packet_rate
from ...models.service import laws
from ...numerics.checks import poison
from ...numerics.gth import stationary, with_diagonal
from ...numerics.inversion.driver import invert
from ...numerics.inversion.problem import Evaluation, Problem
from ...numerics.iteration import in_chunks
from ...numerics.scaled import Scaled
from ...numerics.uniformization import constant_time
from .. import time_domain
from ..band import representable
from ..families import embed
from ..families.admission import Admission, loss_names
from ..families.family import FiniteQueue, PerBuffer, Span
from ..families.pool import Pool
from ..reduction.reduce import Reduction


def loss_ratio(queue: FiniteQueue) -> tuple[Array, PerBuffer]:
    lost, error = _a_packet(queue, _loss_names(queue))
    return lost.value(), error


def log_loss_ratio(queue: FiniteQueue) -> tuple[Array, PerBuffer]:
    lost, error = _a_packet(queue, _loss_names(queue))
    logarithm = poison(lost.log(), lost.mantissa > 0)
    return representable(logarithm, packet_rate(queue.D) * laws.mean(queue.service), queue.band), error


def abandonment_ratio(queue: FiniteQueue) -> tuple[PerBuffer, PerBuffer]:
    assert queue.model.patience is not None
    if queue.own is not None:  # a state does not tell whose packets wait
        pool = Pool(queue, None, queue.D)
        time = pool.time_by_state()[0]
        return pool.line(time / time.sum()).giving_up()[None] / offered_rate(queue), jnp.zeros(1)
    waiting, error = _a_packet(queue, ("waiting",))
    return waiting.times(queue.model.patience.rate).value(), error


def mean_length(queue: FiniteQueue) -> tuple[PerBuffer, PerBuffer]:
    family = embed(queue)
    found, error = family.rewards(family.chain("area", "busy"))
    return found["area"].over(found["time"]).value() + found["busy"].over(found["time"]).value(), error


def mean_time(queue: FiniteQueue, span: Span) -> tuple[PerBuffer, PerBuffer]:
    return embed(queue).mean_time(span)


def offered_rate(queue: FiniteQueue) -> Float[Array, "*classes"]:
    return queue.offered() @ stationary(queue.D.sum(0))


def _loss_names(queue: FiniteQueue) -> tuple[str, ...]:
    return ("lost",) if queue.own is None else loss_names(len(class_names(queue.arrivals)))


def _own_reward(queue: FiniteQueue, found: Reduction) -> Scaled:
    """Of shape (buffers, *classes)."""
    return Scaled(*(x[:, 0, 1 if queue.own is None else 1 + queue.own] for x in found.rewards))


def _a_packet(queue: FiniteQueue, names: tuple[str, ...]) -> tuple[Scaled, PerBuffer]:
    """The own class's reward in the long run, for each packet that it offers."""
    family = embed(queue)
    found = family.reduced(family.chain(*names))
    rate = offered_rate(queue)
    time = Scaled(*(x[:, 0, 0].reshape(-1, *[1] * rate.ndim) for x in found.rewards))
    return _own_reward(queue, found).over(time.times(rate)), found.error


def loss_ratio_until(queue: FiniteQueue, t: Array) -> tuple[Array, Array]:
    queue = queue.with_initial_phase()
    D = queue.D
    initial = queue.initial_phase()
    inside, times = time_domain.invertible(t.ravel())
    wanted = jnp.tile(inside[:, None], len(queue.buffers))
    lost, error = invert(Problem(_lost, time_domain.ripple), (queue,), times, wanted)

    def offered(time: Array) -> Array:
        return initial @ constant_time(with_diagonal(D.sum(0))[None], time, 0).sojourn[0] @ queue.offered()

    def lost_at_once(size: Array, start: Array) -> Array:
        return queue.admissions(D, size).of_own(Admission.lost, start) @ initial

    share = time_domain.at_most_one(lost / in_chunks(jax.vmap(offered), times, 256)[:, None])
    arriving = initial @ queue.offered()
    at_once = jax.vmap(lost_at_once)(queue.buffers.sizes, queue.buffers.starts) / jnp.where(arriving > 0, arriving, 1)
    share = poison(jnp.where(wanted, share, at_once), ~jnp.isnan(t.reshape(-1, 1)))
    return time_domain.buffers_first((share, time_domain.band_error(error)), t.shape)


def _lost(parameters: tuple[FiniteQueue], s: Array) -> Evaluation:
    """The transform of the mean number of packets lost so far."""
    (queue,) = parameters
    family = embed(queue, s)
    found = family.reduced(family.chain(*_loss_names(queue)))
    return Evaluation(_own_reward(queue, found).times(1 / s), found.converges & (s.real > 0), found.error)
