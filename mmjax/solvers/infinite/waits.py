"""The workload and the waiting time of the BMAP/G/1 queue, by the way that suits the service law.

Under phase-type service they are phase-type. Under constant service they follow exactly from the number of packets.
Under any other law their transform (Lucantoni 1991) is inverted. The equations of the first way are in `records`, and
those of the last in `wait_transform`.

The argument for constant service is that of Franx (2001) for M/D/c.
With the service time d and 0 ≤ u < d, the work at time t exceeds k d + u when more than k packets of time t are still
there at t + u. Those are the N that wait at t + u − d, the A that arrive from then until t, and the J that are ahead in
one's own batch:

    P(wait > k d + u) = P(N + A(d − u) + J > k).
"""

from __future__ import annotations

import functools
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Inexact

from ...models.arrivals.classes import by_class
from ...models.base import checked
from ...models.queue import Queue
from ...models.service import laws
from ...numerics.checks import Tree, answered, poison
from ...numerics.compiling import tuned_jit
from ...numerics.counting import convolve
from ...numerics.frozen import replace
from ...numerics.gth import reversed_in_time, stationary
from ...numerics.idioms import clip_rounding, inherit_nan
from ...numerics.inversion.problem import NEGLIGIBLE
from ...numerics.quantiles import Level
from ...numerics.uniformization import constant_time
from ..band import reported_as_short
from ..families.family import Span
from ..families.servers import one_service
from ..fluid.bandwidth import crossing_point, packet_bandwidth
from ..fluid.records import PhaseTypeAmount, Records, records_from, with_service
from ..fluid.riccati import LadderProcess, ladder
from ..solution import Amount, Points, Scalar
from ..time_domain import of_kind
from . import moments, ramaswami, wait_transform
from .g_matrix import SteadyState, fluid_model, has_fluid_model, packets_ahead, steady_state
from .ramaswami import TOLERANCE, Recursion, advance, inflow_at, with_shorter_band


def wait_of(
    queue: Queue, band: int | None, span: Span, own: int | None = None
) -> PhaseTypeWait | InvertedWait | ConstantWait:
    """That time in a stable queue. A packet of the `own` class also waits for those ahead in its batch."""
    if has_fluid_model(queue):
        return PhaseTypeWait(converged(_records(queue, own, span == "workload", span == "sojourn")), queue)
    state = solved_state(queue)
    weights = jnp.ones((1, queue.arrivals.phases)) if span == "workload" else _packets_ahead(queue, own, state.phase)
    if span == "sojourn":  # its own service is one more ahead
        weights = jnp.pad(weights, ((1, 0), (0, 0)))
    if laws.is_constant(queue.service):
        return ConstantWait(state, weights, ramaswami.first_band(queue, band), band is None)
    return InvertedWait(state, weights)


def solved_state(queue: Queue) -> SteadyState:
    return converged(_steady_state(queue))


def converged(solution: Tree) -> Tree:
    failure = (
        "The iteration for the matrix G did not converge: the time scales of this queue lie too many orders of "
        "magnitude apart. Merge or drop its fastest phases, or use a phase-type service law."
    )
    return answered(solution, failure)


@tuned_jit()
def work_decay_rate(state: SteadyState) -> Scalar:
    """The θ at which the effective bandwidth of the arriving work is 1."""
    if laws.is_heavy_tailed(state.service):
        return inherit_nan(0.0, state.load)
    bandwidth = functools.partial(packet_bandwidth, state.D, state.service)
    return crossing_point(bandwidth, jnp.ones(()), 1 / laws.mean(state.service))


waiting_levels = tuned_jit(1)(ramaswami.waiting_levels)


@jax.jit
def _packets_ahead(queue: Queue, own: int | None, phase: Float[Array, " m"]) -> Float[Array, "ahead m"]:
    return packets_ahead(queue.arrivals.D if own is None else by_class(queue.arrivals)[own], phase)


@tuned_jit()
def _steady_state(queue: Queue) -> SteadyState:
    queue = checked(queue)
    return steady_state(queue.arrivals.D, queue.service)


@tuned_jit(3)
def _records(queue: Queue, own: int | None, virtual: Bool[Array, ""], is_sojourn: bool) -> Records:
    """Backwards in time the workload is the highest point of the work that arrives less the time that passes."""
    queue = checked(queue)
    D = queue.arrivals.D
    m = queue.arrivals.phases
    service = queue.service
    assert laws.is_phase_type(service)
    phase = stationary(D.sum(0))
    climb = ladder(*fluid_model(reversed_in_time(D, phase), service))
    climb = LadderProcess(climb.entry[:, m:], climb.never, climb.rates[m:, m:], climb.exit[m:])
    seen = phase * jnp.where(virtual, np.eye(len(D) - 1, 1), _packets_ahead(queue, own, phase))
    behind_others = jnp.einsum("ji,p->jpi", jnp.pad(seen[1:], ((0, 1), (0, 0))), service.alpha)
    starts = jnp.concatenate([seen[0], behind_others.ravel()])
    if is_sojourn:
        return with_service(records_from(climb, starts[None]), *one_service(service, None))
    return records_from(climb, starts)


class PhaseTypeWait(PhaseTypeAmount):
    queue: Queue

    @property
    def g(self) -> Float[Array, " m"]:
        return solved_state(self.queue).g


class TransformedWait(Amount):
    """What follows from the transform without an inversion."""

    state: SteadyState
    weights: wait_transform.Weights
    max_order: ClassVar[int] = moments.MAX_ORDER
    least_level: ClassVar[float] = 1e10 * NEGLIGIBLE

    @property
    def g(self) -> Float[Array, " m"]:
        return self.state.g

    def witness(self) -> Scalar:
        return self.state.idle.sum()

    def moments(self, order: int) -> Float[Array, " order"]:
        return moments.wait_moments(self.state, self.weights, order)

    def decay_rate(self) -> Scalar:
        return work_decay_rate(self.state)

    def transform(self, s: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        return wait_transform.transforms(self.state, self.weights, s)[1]

    def landmarks(self) -> tuple[Scalar, Scalar, Scalar]:
        atom = wait_transform.at_origin(self.state, self.weights)[0]
        return atom, 1 - atom, laws.mean(self.state.service) / (1 - self.state.load)


class InvertedWait(TransformedWait):
    decay: Scalar | None = None
    failure: ClassVar[str] = (
        "The transform cannot be inverted to rtol at this point: the tail lies too far below both 1 and its "
        "exponential bound, or the point is too near a jump. Ask for a nearer point, raise rtol, or use a phase-type "
        "service law."
    )

    def prepared(self) -> Self:
        return replace(self, decay=work_decay_rate(lax.stop_gradient(self.state)))

    def probabilities(self, x: Points, kinds: Array, rtol: Scalar, atol: Points, is_density: bool) -> Points:
        assert self.decay is not None
        return wait_transform.probabilities(self.state, self.weights, self.decay, x, kinds, rtol, atol, is_density)

    def on_atoms(self, x: Points) -> Points:
        if len(self.weights) == 1 or not laws.is_atomic(self.state.service):
            return x
        times = wait_transform.kink_terms(wait_transform.kinks(self.state, self.weights, jnp.ones(())))[0]
        return _snapped(x, times[jnp.argmin(jnp.abs(x[:, None] - times), 1)])


class ConstantWait(TransformedWait):
    band: int
    may_widen: bool
    levels: Recursion | None = None
    _static = ("band", "may_widen")
    failure: ClassVar[str] = ramaswami.FAILURE

    def prepared(self) -> Self:
        return replace(self, levels=waiting_levels(self.state, self.band)[0])

    def widened(self, points: Points | Level | None) -> Self | None:
        band = ramaswami.wider_band(self.band, len(self.state.phase))
        return replace(self, band=band).prepared() if band and self.may_widen and self.levels is not None else None

    def reported(self, result: Array, has_failed: Array) -> Array:
        if self.levels is None:
            return result
        may_widen = self.may_widen and ramaswami.wider_band(self.band, len(self.state.phase)) is not None
        return reported_as_short(result, has_failed, may_widen)

    def probabilities(self, x: Points, kinds: Array, rtol: Scalar, atol: Points, is_density: bool) -> Points:
        assert self.levels is not None
        (tail, density), accurate = _constant_wait_tail(self.state, self.levels, self.weights, x)
        return poison(of_kind(kinds, 1 - tail, tail, density), accurate)

    def on_atoms(self, x: Points) -> Points:
        time = laws.mean(self.state.service)
        return x if len(self.weights) == 1 else _snapped(x, jnp.round(x / time) * time)


def _snapped(x: Points, atoms: Points) -> Points:
    return poison(jnp.where(jnp.abs(x - atoms) <= 1e-11 * x, atoms, x), ~jnp.isnan(x))


def _constant_wait_tail(
    state: SteadyState, waiting: Recursion, weights: Float[Array, "ahead m"], x: Float[Array, " points"]
) -> tuple[Float[Array, "2 points"], Bool[Array, " points"]]:
    """P(wait > x) and the density; and where the band of `waiting`, the recursion for N, suffices for them."""
    d = laws.mean(state.service)
    band = len(waiting.R)
    # A point within rounding of a multiple of d counts as that multiple, where the wait may have an atom.
    k = jnp.floor(lax.stop_gradient(x / d) * (1 + 1e-15))
    left = clip_rounding((k + 1) * d - x, 0, d)
    lowest = jnp.maximum(k + 1 - band, 0)

    def tails(recursion: Recursion) -> Array:
        """Entry a is the chance, by phase, that more than k − a packets wait."""
        inflow = inflow_at(recursion, lowest)
        sums = lax.scan(lambda inflow, _: (advance(inflow, recursion.R), inflow.sum(1)), inflow, length=band + 1)[1]
        index = jnp.nan_to_num(jnp.maximum((k + 1 - lowest)[:, None] - np.arange(band + 1), 0)).astype(int)
        return sums[index, np.arange(len(x))[:, None]] @ recursion.onward

    def arrivals(time: Array) -> Array:
        """The distribution of A + J, by the phase at the start."""
        return convolve(constant_time(state.D, time, band).A, weights[:, :, None])[..., 0]

    full, shorter = jax.vmap(tails)(with_shorter_band(waiting))
    counts = lax.map(arrivals, left, batch_size=max(1, 2**21 // (band * state.D[0].size)))
    slopes = jax.vmap(lambda counts: convolve(counts[:, None], state.D.swapaxes(1, 2))[:, 0])(counts)
    tail, density = jnp.einsum("pai,cpai->cp", full, jnp.stack([counts, slopes]))
    doubt = jnp.abs((shorter * counts).sum((1, 2)) - tail) + (full * counts)[:, -1].sum(1)
    return jnp.stack([tail, jnp.maximum(density, 0)]), (k < band) | (doubt <= TOLERANCE * tail + 1e-260)
