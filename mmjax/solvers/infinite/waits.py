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

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ...models.arrivals.classes import by_class
from ...models.base import checked
from ...models.queue import Queue
from ...models.service import laws
from ...numerics.checks import Tree, answered, poison
from ...numerics.compiling import tuned_jit
from ...numerics.counting import batch_tails, convolve
from ...numerics.frozen import replace
from ...numerics.gth import reversed_in_time, stationary
from ...numerics.idioms import clip_rounding
from ...numerics.quantiles import Level
from ...numerics.uniformization import constant_time
from ..band import reported_as_short
from ..families.family import Span
from ..families.servers import one_service
from ..fluid.records import PhaseTypeAmount, Records, records_from, with_service
from ..fluid.riccati import LadderProcess, ladder
from ..solution import Points, Scalar
from ..time_domain import of_kind
from . import ramaswami
from .g_matrix import SteadyState, fluid_model, has_fluid_model, steady_state
from .ramaswami import TOLERANCE, Recursion, advance, inflow_at, with_shorter_band
from .wait_transform import InvertedWait, TransformedWait, snapped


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


waiting_levels = tuned_jit(1)(ramaswami.waiting_levels)


@jax.jit
def _packets_ahead(queue: Queue, own: int | None, phase: Float[Array, " m"]) -> Float[Array, "ahead m"]:
    """Row j weighs each phase so as to see the packets that have j others ahead in their own batch."""
    rates = batch_tails(queue.arrivals.D if own is None else by_class(queue.arrivals)[own])
    return rates / (rates.sum(0) @ phase)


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
        """NaN where the band of `levels`, the recursion for N, does not suffice."""
        assert self.levels is not None
        D = self.state.D
        d = laws.mean(self.state.service)
        band = len(self.levels.R)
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
            return convolve(constant_time(D, time, band).A, self.weights[:, :, None])[..., 0]

        full, shorter = jax.vmap(tails)(with_shorter_band(self.levels))
        counts = lax.map(arrivals, left, batch_size=max(1, 2**21 // (band * D[0].size)))
        slopes = jax.vmap(lambda counts: convolve(counts[:, None], D.swapaxes(1, 2))[:, 0])(counts)
        tail, density = jnp.einsum("pai,cpai->cp", full, jnp.stack([counts, slopes]))
        doubt = jnp.abs((shorter * counts).sum((1, 2)) - tail) + (full * counts)[:, -1].sum(1)
        accurate = (k < band) | (doubt <= TOLERANCE * tail + 1e-260)
        return poison(of_kind(kinds, 1 - tail, tail, jnp.maximum(density, 0)), accurate)

    def on_atoms(self, x: Points) -> Points:
        time = laws.mean(self.state.service)
        return x if len(self.weights) == 1 else snapped(x, jnp.round(x / time) * time)
