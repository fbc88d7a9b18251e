"""The wait of a packet for one server with any service law, as a Laplace–Stieltjes transform.

It is what is left of the running service, and the whole ones after it. With H(r) the transform of a service, and u_n(r)
that of the rest of the running one for a packet with n ahead of it (for the workload, Chydzinski 2012),

    E[e^{-rW}] = P(W = 0) + Σ_{n ≥ 1} u_n(r) H(r)^{n−1}.

The u_n are the visits to the levels, times the sojourns of one service with the rate r on its remainder, times the
rates at which the packets are accepted.

A constant service d needs no inversion. With x = k d − a and 0 < a ≤ d, a packet waits longer than x if it has more
than k packets ahead, or k and a running service that is younger than a.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Inexact

from ...models.service import laws
from ...numerics.counting import Counts, Series, convolve
from ...numerics.frozen import replace
from ...numerics.idioms import clip_rounding
from ...numerics.inversion.series import ON_JUMP
from ...numerics.iteration import in_chunks
from ...numerics.level_series import skewed
from ...numerics.scaled import Scaled, magnitude
from ..durations import Duration
from ..reduction.chain import Buffers, row
from ..reduction.steps import Services, time_in_services
from ..reduction.visits import Visits, turned
from .family import Span

_POINTS_AT_ONCE = 16


class Wait(Duration):
    """The wait seen at the rates `observers[f, i]`, with f free places and i packets of one's own batch ahead."""

    steps: Services
    observers: Float[Array, "free ahead m"]  # the last f stands for all further ones
    idle: Inexact[Array, "buffers m"]
    visits: Inexact[Array, "buffers top m"]
    buffers: Buffers

    @staticmethod
    def of(steps: Services, buffers: Buffers, observers: Array, visits: Visits, sojourn: Series | None) -> Wait:
        """In the units of the `visits`. Given the `sojourn`, the time with a full buffer counts as no wait."""
        atom = (visits.idle * row(observers[:, 0], buffers.sizes)).sum(1)
        if sojourn is not None:
            atom = atom + time_in_services(sojourn.sum(-1, keepdims=True), visits.steps)[:, 0, 0]
        free, ahead = np.indices(observers.shape[:2])
        most = (buffers.sizes + jnp.where(observers.sum(2) > 0, ahead - free, -np.inf).max()).clip(0, buffers.sizes - 1)
        return Wait(steps.service, atom, most, steps, observers, visits.idle, visits.steps, buffers)

    def normalized(self, sojourn: Series, span: Span) -> Duration:
        """With a total probability of 1, and with the own service if the `span` holds it."""
        total = self.atom + (self.by_packets_ahead(sojourn) + self.behind_own_batch()).sum(1)
        is_barred = total == 0  # as a limit falls to 0, only the empty queue admits the class
        total = total + is_barred
        visits = self.visits / total[:, None, None]
        wait = replace(self, atom=self.atom / total + is_barred, idle=self.idle / total[:, None], visits=visits)
        if span != "sojourn":
            return wait
        return _Served(wait.service, wait.atom * laws.at_zero(wait.service)[0], wait.services + 1, wait)

    def by_packets_ahead(self, sojourn: Series) -> Inexact[Array, "buffers top-1"]:
        """The totals of a service's sojourn seen with 1, 2, ... packets ahead."""
        if sojourn.ndim == 3:  # the observers are the same on all levels
            seen = time_in_services(convolve(sojourn, self.observers[0, ..., None]), self.visits)[..., 0]
        else:
            observers = row(self.observers, np.arange(self.buffers.top))
            found = jnp.einsum("bfm,fim->ifb", time_in_services(sojourn, self.visits), observers)
            seen = skewed(jnp.pad(found, ((0, 0), (0, 1), (0, 0)))).sum(0)[:-1].T
        return jax.vmap(turned)(seen.at[:, 0].set(0), self.buffers.sizes)[:, :-1]

    def behind_own_batch(self) -> Inexact[Array, "buffers top-1"]:
        """The totals of those who find the queue empty, but 1, 2, ... packets of their own batch ahead."""
        ahead = np.arange(1, self.buffers.top)
        seen = (self.idle[:, None] * row(self.observers[:, 1 : len(ahead) + 1], self.buffers.sizes)).sum(2)
        return jnp.pad(seen, ((0, 0), (0, len(ahead) - seen.shape[1]))) * (ahead < self.buffers.sizes[:, None])

    def transform(self, r: Inexact[Array, ""], centre: Array | float = 0.0) -> Scaled:
        whole = laws.lst(self.service, r)
        running = self.by_packets_ahead(self.steps.counts(r).sojourn)
        first = running + self.behind_own_batch() * whole
        # Left of 0 the powers of the transform overflow, while the chances that they multiply underflow.
        log_whole = jnp.log(jnp.where(magnitude(whole) > 1e-300, whole, 1e-300))
        logs = np.arange(first.shape[1]) * log_whole + r * jnp.asarray(centre)[..., None]
        sizes = lax.stop_gradient(logs.real) + jnp.log(magnitude(first))
        exponent = jnp.floor(sizes.max(1, initial=0) / np.log(2))
        logs = logs - exponent[:, None] * np.log(2)
        return Scaled((first * jnp.exp(jnp.where(logs.real < 708, logs, 0))).sum(1), exponent)

    def in_closed_form(self, x: Float[Array, " points"]) -> Float[Array, "points 3 buffers"] | None:
        if not laws.is_constant(self.service):
            return None
        d = laws.mean(self.service)
        ahead = np.arange(1, self.buffers.top)

        def counts(share: Array) -> Counts:
            return replace(self.steps, service=laws.stretched(self.service, share)).counts()

        def at(x: Array) -> Array:
            k = jnp.floor(lax.stop_gradient(x / d) * (1 + ON_JUMP)) + 1
            age = clip_rounding(k - x / d, 0, 1)
            (A, _), (before, after) = jax.vmap(counts)(jnp.stack([age, 1 - age]))
            young = self.by_packets_ahead(before) + self.behind_own_batch()
            old = replace(self, visits=time_in_services(A, self.visits)).by_packets_ahead(after)
            cdf = self.atom + young @ (ahead < k) + old @ (ahead <= k)
            return jnp.stack([cdf, young @ (ahead >= k) + old @ (ahead > k), self.by_packets_ahead(A) @ (ahead == k)])

        return in_chunks(jax.vmap(at), x, _POINTS_AT_ONCE)


class _Served(Duration):
    """A wait, and then the packet's own service."""

    wait: Duration

    def shortest(self) -> Float[Array, " buffers"]:
        return jnp.full(self.services.shape, laws.shortest(self.service))

    def at_shortest(self) -> Float[Array, " buffers"]:
        times, terms = laws.edges(self.service)
        return self.wait.atom * ((times == laws.shortest(self.service)) @ terms[:, 0])

    def in_closed_form(self, x: Float[Array, " points"]) -> Float[Array, "points 3 buffers"] | None:
        return self.wait.in_closed_form(clip_rounding(x - laws.mean(self.service), 0))

    def is_one_service(self) -> Bool[Array, " buffers"]:
        return self.services == 1

    def transform(self, r: Inexact[Array, ""], centre: Array | float = 0.0) -> Scaled:
        own = laws.lst(self.service, r)
        at_once = (self.wait.atom * own - self.atom) * jnp.exp(r * centre)
        return self.wait.transform(r, centre).times(own).plus(Scaled(at_once, jnp.zeros(at_once.shape)))
