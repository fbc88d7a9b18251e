"""One server, and a buffer that drops its tail, refuses batches whole, or follows drop curves and limits.

A level is the number of packets when a step begins. A step is one service (Neuts 1989; Lucantoni 1991; with a drop
curve and Poisson arrivals, Chydziński and Chróst 2011). Phase-type service has long tails in the number of arrivals,
but needs no band: a step is then one jump of the process on pairs of an arrival phase and a service phase.

With no curves the levels differ only near the top, so one chain serves every buffer, and strips cross the rest.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...models.queue import Queue, has_curves
from ...models.service.phase_type import PhaseTypeLaw, joint_blocks
from ...numerics.counting import Counts, Series, batch_tails
from ...numerics.gth import with_diagonal
from ...numerics.scaled import Scaled
from ..durations import Duration
from ..reduction import steps
from ..reduction.chain import Chain, Rewards
from ..reduction.resolvent import Resolvent
from ..reduction.steps import Services
from ..reduction.visits import Visits, by_free, by_height
from . import waits
from .admission import Admission, Admissions
from .family import Family, PerBuffer, Span

# Past this many pairs of phases, whole services with a band are cheaper than jumps.
_MAX_JOINT_PHASES = 32
# With no curves, the top of a buffer this deep is like that of any other.
_DEEP = 2**30


class OneServer(Family):
    @staticmethod
    def has_band(model: Queue, whole_services: bool) -> bool:
        law = model.service
        if whole_services or not isinstance(law, PhaseTypeLaw):
            return True
        return law.phases > 3 and model.arrivals.phases * law.phases > _MAX_JOINT_PHASES

    def chain(self, *names: str, marked: Float[Array, " m"] | None = None) -> Chain | Services:
        rates = self._rates(("time", *names), marked)
        stops = names[0] == "overflow"
        queue = self.queue
        if queue.band is None:
            return steps.jumps(rates, *self._jump_rates(names[0] == "loss"), stops)
        if self._drops_tail:
            D = self.D[None]
        else:
            D = self._admission.entering(self._lengths[:, None], names[0] == "loss")
            if names[0] == "loss":  # a refusal leads to one more phase, in which the chain has ended
                D = jnp.pad(D, ((0, 0), (0, 0), (0, 1), (0, 1))).at[:, 0, :-1, -1].set(rates.rewards[:, :, 1])
            D = D.at[:, 0].set(jax.vmap(with_diagonal)(D[:, 0], D[:, 1:].sum((1, 3))))
        may_widen = jnp.asarray(queue.may_widen)
        return Services(
            **vars(rates),
            D=D,
            service=queue.service,
            s=self.s,
            stops=stops,
            band=queue.band,
            may_widen=may_widen,
            top=queue.buffers.top,
        )

    def states(self, phase: Float[Array, "*rows m"]) -> Float[Array, "*rows states"]:
        return (phase[..., None] * self._alpha).reshape(*phase.shape[:-1], -1)

    def services(self) -> Services:
        """The chain of whole services, until the queue's event if it has one."""
        chain = self.chain(self.queue.event or "lost")
        assert isinstance(chain, Services)
        return chain

    def from_distribution(self, p: Float[Array, "top+1 rows m"]) -> tuple[Array, Array, Float[Array, ""]]:
        """For one buffer and by height: the discounted time, the services begun, and the band's error."""
        chain = self.services()
        counts = chain.counts()
        reduced = Resolvent.of(chain.laid_out(counts), self.size, self.queue.buffers.top)
        visits = reduced.visits(p)
        time = steps.time_in_services(counts.sojourn, by_free(visits, self.size).swapaxes(0, 1)).swapaxes(0, 1)
        return by_height(visits[0], time.at[0].multiply(not chain.stops), self.size), visits, reduced.error

    def visits(self) -> tuple[Visits, Counts, PerBuffer]:
        """How often a service begins at each level, what happens in one, and the band's error."""
        chain = self.services()
        counts = chain.counts()
        found = self.reduced(chain.laid_out(counts), "visits")
        assert found.visits is not None
        return found.visits, counts, found.error

    def time_by_length(self) -> tuple[Scaled, PerBuffer]:
        if self.queue.band is None:
            found = self.reduced(self.chain("lost"), "visits")
            assert found.visits is not None
            visits, error = found.visits, found.error
            rates = self._rates(("time", "lost"), None)
            time = steps.time_in_jumps(rates, *self._jump_rates(False), visits.steps).sum(-1)
        else:
            visits, counts, error = self.visits()
            time = steps.time_in_services(counts.sojourn.sum(-1, keepdims=True), visits.steps)[..., 0]
        time = jax.vmap(by_height)(visits.idle.sum(1), time, self.queue.buffers.sizes)
        return Scaled(time, visits.exponent[:, None]), error

    def wait(self, span: Span) -> tuple[Duration, PerBuffer]:
        visits, counts, error = self.visits()
        return self.wait_from(visits, counts.sojourn, span == "workload").normalized(counts.sojourn, span), error

    def wait_from(self, visits: Visits, sojourn: Series, virtual: bool) -> waits.Wait:
        """The workload if `virtual`, or else an accepted packet's wait, in the units of the `visits`."""
        if self._drops_tail:
            observers = jnp.ones((1, 1, self.D.shape[-1])) if virtual else batch_tails(self.queue.own_D)[None]
        else:
            observers = jax.vmap(batch_tails)(self._admission.of_own(Admission.accepted, self._lengths[:, None]))
        return waits.Wait.of(self.services(), self.queue.buffers, observers, visits, sojourn if virtual else None)

    @property
    def _serves_all_sizes(self) -> bool:
        return not has_curves(self.queue.model) and self.queue.event != "loss"

    @property
    def _drops_tail(self) -> bool:
        return self._serves_all_sizes and (self.queue.model.batches == "partial" or len(self.D) == 2)

    @property
    def _size(self) -> Array:
        return jnp.asarray(_DEEP) if self._serves_all_sizes else self.size

    @property
    def _admission(self) -> Admissions:
        return self.queue.admissions(self.D, self._size)

    @property
    def _lengths(self) -> Array:
        """With 0, 1, ... free places, down to the first of the levels that are all alike."""
        top = self.queue.buffers.top
        return self._size - np.arange((top if has_curves(self.queue.model) else min(len(self.D), top)) + 1)

    @property
    def _alpha(self) -> Float[Array, " p"]:
        """The first service phase of a step."""
        return jnp.ones(1) if self.queue.band else self.queue.service.alpha  # type: ignore[attr-defined]

    def _rates(self, names: tuple[str, ...], marked: Float[Array, " m"] | None) -> Rewards:
        """The rates of the rewards by free places, and the empty queue."""
        admission = self._admission
        phases = len(self._alpha)

        def rewards(lengths: Array) -> Array:
            return jnp.repeat(admission.reward_rates(lengths, names, marked), phases, axis=1)

        near_top = rewards(self._lengths)
        if self._serves_all_sizes:
            idle, while_empty = _lumped(self.D, self.queue.buffers.top + 1), near_top
        else:
            idle, while_empty = admission.entering(jnp.zeros(1, int), names[1] == "loss"), rewards(jnp.zeros(1, int))
        # The empty queue is not busy, and a batch that fills it is counted at the top.
        while_empty = while_empty * ~np.isin(names, ("busy", "overflow"))
        refuses_whole = self._serves_all_sizes and not self._drops_tail
        return Rewards(names, near_top, self.exit(names), jnp.kron(idle, np.eye(phases)), while_empty, refuses_whole)

    def _jump_rates(self, until_loss: bool) -> tuple[Array, Array]:
        """`down` and `into` of `steps.jumps`. The next service's phase is drawn when one ends."""
        law = self.queue.service
        assert isinstance(law, PhaseTypeLaw)
        admission = self._admission
        targets = self._lengths[:2] if self._drops_tail else self._lengths
        sources = targets[:, None] - np.arange(admission.blocks)
        entering = admission.entering(sources, until_loss)
        down = jnp.kron(jnp.eye(self.D.shape[-1]), jnp.outer(law.exit_rates, law.alpha))
        return down[None], jax.vmap(joint_blocks, (0, None))(entering, law)


def _lumped(D: Float[Array, "batches m m"], size: int) -> Float[Array, "_ m m"]:
    """The batches of this size or more as one, since they are all too large for the buffer."""
    return D if len(D) <= size + 1 else jnp.concatenate([D[:size], D[size:].sum(0, keepdims=True)])
