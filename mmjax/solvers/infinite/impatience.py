"""The steady state of a queue with patience and no buffer limit.

The chances of long lines fall faster than geometrically, at any load. So the queue is cut off at a length that it as
good as never reaches, and solved as a finite one. Each result is held against the chance of reaching the cut, and is
NaN unless that is negligible beside it. With concrete inputs the cut is then moved up.

The chain is that of `families.pool` (Gaver, Jacobs and Latouche 1984), and the wait that of `families.line`. With X
packets held and the cut N,

    weight of the cut = N (P(X = N) + loss ratio).

That weight is our own estimate of the mass beyond the cut, and not a proven bound.
"""

from __future__ import annotations

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact, Int

from ...models.base import checked
from ...models.buffers import DEFAULT_MAX_BUFFER, MAX_BUFFER, chosen_max_buffer
from ...models.queue import Queue
from ...models.service import laws
from ...numerics import reports
from ...numerics.checks import poison
from ...numerics.compiling import tuned_jit
from ...numerics.quantiles import Level
from .. import durations
from ..driver import values_of, widened
from ..families.admission import Admission
from ..families.line import LineWait
from ..families.pool import Pool
from ..families.servers import with_servers_as_data
from ..finite.long_run import offered_rate
from ..fluid.records import PhaseTypeAmount, Records
from ..solution import Points, Scalar, Solution
from ..time_domain import CDF, PDF
from .pool_solutions import ListedLength, pool_at

_TOLERANCE = 1e-12
_WIDENING = 4


class CutOff(Solution):
    """A solution of the queue with a buffer of `places` more than twice its servers."""

    queue: Queue
    own: Int[Array, ""] | None  # the class that the measure is of
    at_cut: Scalar  # the chance of a full buffer plus the loss ratio, times the buffer: the weight of the cut
    places: int
    shared: int  # the places for the servers, rounded up so that nearby numbers of them share a program
    _static = ("places", "shared")
    failure: ClassVar[str] = (
        f"With patience and buffer=None, this result needs a line of more than {MAX_BUFFER:,} packets, or an inversion "
        "that cannot reach rtol. Ask for a nearer point, raise rtol, or give a finite buffer."
    )

    @classmethod
    def of(cls, queue: Queue, own: int | None = None) -> Self:
        program = with_servers_as_data(queue)
        shared = 2 * queue.servers if program is queue else max(2 << (queue.servers - 1).bit_length(), 128)
        places = queue.max_buffer or max(chosen_max_buffer(), DEFAULT_MAX_BUFFER)
        values = values_of(program)
        if values is None:
            return _solved(cls, places, shared, program, own)
        # A result that is being differentiated cannot ask for a higher cut later.
        wanted = 1e-30 if values is program else 1e-250

        def attempt(found: CutOff) -> tuple[CutOff, Array]:
            return found, (found.at_cut > wanted) & (found.places < MAX_BUFFER)

        found = widened(attempt, _solved(cls, places, shared, values, own).and_wider(None), cls.failure)
        return found if values is program else _solved(cls, found.places, shared, program, own)

    @classmethod
    def read(cls, pool: Pool, time: Float[Array, "lengths states"]) -> dict[str, object]:
        """The fields of the subclass, from the chances of the states."""
        raise NotImplementedError

    def widened(self, points: Points | Level | None) -> Self | None:
        if not self.at_cut > 0 or self.places >= MAX_BUFFER:
            return None
        return _solved(type(self), min(_WIDENING * self.places, MAX_BUFFER), self.shared, self.queue, self.own)

    def reported(self, result: Array, has_failed: Array) -> Array:
        wanted = 1 if self.queue.max_buffer else _WIDENING * self.places
        return reports.reported(result, reports.BUFFER, wanted, has_failed & (self.at_cut > 0))

    def certain(self, value: Array, size: ArrayLike) -> Array:
        """NaN where the cut could matter to a `value` that rests on a probability of this `size`."""
        is_short = self.at_cut > _TOLERANCE * lax.stop_gradient(size)
        return poison(value, ~is_short)


@tuned_jit(0, 1, 2)
def _solved(kind: type[CutOff], places: int, shared: int, queue: Queue, own: Array | None) -> CutOff:
    queue = checked(queue)
    cut = shared + places
    pool = pool_at(queue, cut, own)
    time = pool.time_by_state()[0]
    time = time / time.sum()
    by_phase = time.reshape(cut + 1, queue.arrivals.phases, -1).sum(2)
    lost = (by_phase * pool.admission.of_own(Admission.lost, jnp.arange(cut + 1))).sum() / offered_rate(pool.queue)
    at_cut = lax.stop_gradient(cut * (time[-1].sum() + lost))
    return kind(queue=queue, own=own, at_cut=at_cut, places=places, shared=shared, **kind.read(pool, time))


class ImpatientLength(CutOff, ListedLength):
    masses: Float[Array, " N"]

    @classmethod
    def read(cls, pool: Pool, time: Float[Array, "lengths states"]) -> dict[str, object]:
        return {"masses": time.sum(1)}

    def moments(self, order: int) -> Float[Array, " order"]:
        values = super().moments(order)
        return self.certain(values, values / float(len(self.masses)) ** np.arange(1, order + 1))

    def decay_rate(self) -> Scalar:
        return jnp.asarray(np.inf)

    def curve(self, x: Points, kind: Array, rtol: Scalar, is_density: bool) -> Points:
        values = super().curve(x, kind, rtol, is_density)
        is_exact = (x < 0) | (x == np.inf) | ((kind == PDF) & (x > jnp.floor(x)))
        return self.certain(values, jnp.where(is_exact | (kind == CDF), 1, values))

    def quantile(self, level: Level, rtol: Scalar) -> Points:
        return self.certain(super().quantile(level, rtol), jnp.where(level.above > 0, level.above, 1))


class GivingUp(CutOff):
    share: Scalar

    @classmethod
    def read(cls, pool: Pool, time: Float[Array, "lengths states"]) -> dict[str, object]:
        return {"share": pool.line(time).giving_up() / offered_rate(pool.queue)}

    def witness(self) -> Scalar:
        return self.share

    def ratio(self) -> Scalar:
        return self.certain(self.share, self.share)


class ImpatientWait(CutOff):
    wait: LineWait
    max_order: ClassVar[int] = durations.MAX_MOMENT
    with_service: ClassVar[bool] = False

    @classmethod
    def read(cls, pool: Pool, time: Float[Array, "lengths states"]) -> dict[str, object]:
        return {"wait": pool.line(time).wait(cls.with_service)}

    def witness(self) -> Scalar:
        return self.wait.atom[0]

    def moment(self, k: int) -> Scalar:
        return self._in_units_of_time(durations.moment(self.wait, k)[0], k)

    def variance(self) -> Scalar:
        return self._in_units_of_time(durations.variance(self.wait)[0], 2)

    def _in_units_of_time(self, value: Array, power: int) -> Array:
        longest = (self.shared + self.places) * laws.mean(self.wait.service)
        return self.certain(value, value / longest**power)

    def decay_rate(self) -> Scalar:
        law = self.wait.line.servers.law
        one_service = PhaseTypeAmount(Records(jnp.zeros(()), law.alpha, law.T, law.exit_rates)).decay_rate()
        return self.wait.line.decay_rate(one_service, self.with_service)

    def curve(self, x: Points, kind: Array, rtol: Scalar, is_density: bool) -> Points:
        values = durations.curve(self.wait, x, kind, rtol)[0]
        size = values * laws.mean(self.wait.service) if is_density else values
        return self.certain(values, jnp.where((x < 0) | (x == np.inf) | (kind == CDF), 1, size))

    def quantile(self, level: Level, rtol: Scalar) -> Points:
        return self.certain(durations.quantile(self.wait, level, rtol)[0], jnp.where(level.above > 0, level.above, 1))

    def laplace(self, s: Inexact[Array, " n"], may_be_left: bool) -> Inexact[Array, " n"]:
        # Left of 0 a long line may weigh more than its chance by any factor.
        return self.certain(durations.laplace(self.wait, s)[0], s.real >= 0)


class ImpatientSojourn(ImpatientWait):
    with_service: ClassVar[bool] = True
