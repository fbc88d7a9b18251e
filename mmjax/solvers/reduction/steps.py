"""Two ways to a chain: from the jumps of a process in continuous time, and from what happens in whole services.

Both take tables by the free places f = 0, 1, ..., whose last row stands for all further ones. If the chain `stops`,
it ends when no place is free, and earns 1 in its second reward for that.

A step of `Services` lasts a time with the law H, in which a marked process takes the chain up by one level a mark.
With P_f(k, t) the matrix of k marks in a time t from f free places, and a discount s (Neuts 1989; Lucantoni 1991),

    A_k(f) = ∫ e^{-st} P_f(k, t) dH(t)                  takes the chain k − 1 levels up,
    S_k(f) = ∫ e^{-st} P_f(k, t) (1 − H(t)) dt          is the time that the step spends with k marks so far, and
    reward(f) = Σ_k S_k(f) r(f − k)                     is what it earns at the rates r.

The law computes A and S (`laws.counts`), up to a band K whose last block holds all larger counts.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Inexact

from ...models.service import laws
from ...models.service.laws import ServiceLaw
from ...numerics.counting import Counts, Discount, Series, convolve, tail_sums
from ...numerics.frozen import field_names
from ...numerics.gth import off_diagonal, solve_transient
from ...numerics.idioms import horner
from ...numerics.level_series import LevelSeries, skewed
from .chain import Chain, Rewards, row

MAX_ENTRIES = 2**25
MAX_SIDE = 2048
MAX_SIDE_OF_HEAVY_TAILS = 1024
# Many levels are counted in windows of about this many entries, which bounds a gradient's memory.
_WINDOW_ENTRIES = 2**16


def jumps(rates: Rewards, down: Float[Array, "_ m m"], into: Float[Array, "_ blocks m m"], stops: bool) -> Chain:
    """The chain whose step is one jump, and with it the time spent full if it fills the buffer.

    `down[f]` holds the rates of coming down from f free places, and `into[f, i]` those of landing there from i levels
    lower. It needs no band, since no jump is longer than the largest batch.
    """
    m = rates.states
    into = into.at[:, 0].set(off_diagonal(into[:, 0]))
    full = _stop(rates) if stops else _while_full(rates, down, into) @ jnp.hstack([down[0], rates.rewards[0]])
    free = np.arange(1, max(len(rates.rewards), into.shape[1] + 1))
    filling = jnp.pad(into[0, 1:] @ full, ((0, len(free) + 1 - into.shape[1]), (0, 0), (0, 0)))
    returning, earned = jnp.split(filling, [m], axis=2)
    # A jump that fills the buffer has earned its second reward on the way, and stands f levels above its start.
    earned = earned * (not stops) + free[:, None, None] * earned[..., :1] * rates.is_area
    return _chain(
        rates,
        rewards=row(rates.rewards, free) + earned,
        down=_from(down, 1),
        up=_from(into, 2),
        landing=row(into, 1) + returning[: into.shape[1]],
        full=full,
        lumps=False,
    )


def _while_full(rates: Rewards, down: Float[Array, "_ m m"], into: Float[Array, "_ blocks m m"]) -> Array:
    """The discounted time in each state, from the buffer's filling until the chain of `jumps` comes down or ends."""
    return solve_transient(into[0, 0], down[0].sum(1) + rates.rewards[0] @ rates.exit, jnp.eye(rates.states))


def time_in_jumps(rates: Rewards, down: Array, into: Array, visits: Inexact[Array, "buffers top m"]) -> Array:
    """The time in each state with 0, 1, ... free places, from the visits to the chain of `jumps`."""
    filling = into[0, 1 : visits.shape[1]]
    entering_full = visits[:, 0] + jnp.einsum("bjm,jmn->bn", visits[:, 1 : len(filling) + 1], filling)
    return visits.at[:, 0].set(entering_full @ _while_full(rates, down, into))


def time_in_services(S: Series | LevelSeries, visits: Inexact[Array, "buffers top m"]) -> Array:
    """The time with 0, 1, ... free places in each column of S, from the visits to the chain of `Services`."""
    times = S[:, None] if S.ndim == 3 else jnp.take(S, np.arange(visits.shape[1]), axis=1, mode="clip")

    def one_count(total: Array, time: Array) -> Array:
        one_more_mark = jnp.pad(total[:, 1:], ((0, 0), (0, 1), (0, 0))).at[:, 0].add(total[:, 0])
        return one_more_mark + (visits[..., None] * time).sum(-2)

    return horner(one_count, jnp.zeros((*visits.shape[:2], S.shape[-1]), jnp.result_type(visits, S)), times)


class Services(Rewards):
    """A chain whose step is a whole service, as the few numbers that it follows from. Its `rewards` are the rates r."""

    # The marked process by free places. With a single level it is the same on all, and is cut short at the top.
    # It may have more phases than the chain has states: in those the chain has ended.
    D: Float[Array, "levels blocks phases phases"]
    service: ServiceLaw
    s: Discount
    stops: bool
    band: int
    may_widen: Bool[Array, ""]  # whether the CPU kernel may take a wider band, if the values need one
    top: int  # no buffer is larger
    _static = (*Rewards._static, "stops", "band", "top")

    def counts(self, r: Discount = None) -> Counts:
        """A and S, with `r` as in `Counts`. If the levels differ, these have a second axis of free places."""
        if len(self.D) == 1:
            return laws.counts(self.service, self.D[0], self.band, self.s, r)
        depth = min(len(self.D) - 1 + self.band, self.top)
        band = min(self.band, depth)
        _require_size(self.service, band, depth + 1, self.D.shape[-1])
        lowest_first = row(self.D, np.arange(depth, -1, -1)).swapaxes(0, 1)
        counts = _in_windows(self.service, lowest_first, band, self.s, r)
        return Counts(*(x[:, ::-1, : self.states, : self.states] for x in counts))

    def laid_out(self, counts: Counts | None = None) -> Chain:
        """The blocks and the rewards of the steps."""
        A, S = counts or self.counts()
        if len(self.D) == 1:
            down, up, landing, from_full = A[:1], A[None, 1:], tail_sums(A)[1:], A.sum(0)
            rewards = self._rewards_cut_short(S)
        else:
            down, up, landing = by_landing(A[:, 1:])
            from_full = A[0, 0]
            rewards = self._rewards_by_level(S)
        return _chain(
            self,
            rewards=rewards[1:],
            down=down,
            up=up,
            landing=landing * (not self.stops),
            full=_stop(self) if self.stops else jnp.hstack([from_full, rewards[0]]),
            lumps=True,
        )

    def rates(self) -> Inexact[Array, "_ m columns"]:
        """r. A chain that has stopped earns nothing."""
        return self.rewards.at[0].multiply(not self.stops)

    def _rewards_cut_short(self, S: Series) -> Inexact[Array, "K+2 m columns"]:
        """Counts of f or more all end at the top. The last row is that of a level which no step takes near it."""
        rates = self.rates()
        near = rates[1:-1][: len(S) - 1]
        rising = jnp.pad(jnp.cumsum(S @ rates[-1], axis=0), ((len(near) + 1, 0), (0, 0), (0, 0)))[: len(S)]
        if len(near):
            rising = rising.at[1:].add(convolve(S, near)[:-1])
        at_top = tail_sums(S) @ rates[0]
        rewards = jnp.concatenate([rising + at_top, S.sum(0, keepdims=True) @ rates[-1]])
        if not self.is_area.any():
            return rewards
        # Σ_k min(k, f) S_k is the sum of the tails from 1 to f.
        height = jnp.cumsum(at_top[..., :1].at[0].set(0), axis=0)
        return rewards + row(height, np.arange(len(rewards))) * self.is_area

    def _rewards_by_level(self, S: LevelSeries) -> Inexact[Array, "levels m columns"]:
        blocks, levels = S.shape[:2]
        lowest_first = row(self.rates(), np.arange(levels)[::-1])
        rates = skewed(jnp.broadcast_to(lowest_first, (blocks, *lowest_first.shape)))[:, ::-1]
        rates = rates + np.arange(blocks)[:, None, None, None] * rates[..., :1] * self.is_area
        return (S[..., None] * rates[:, :, None]).sum((0, 3))


def by_landing(A: Inexact[Array, "K+1 levels m m"]) -> tuple[Array, Array, Array]:
    """`down`, `up` and `landing` of a `Chain`, from the A_k of the levels 1, 2, ...; the last stands for the rest."""
    # One more copy of the last level, so that `up` is not empty.
    up = skewed(jnp.take(A[1:], np.arange(A.shape[1] + 1), axis=1, mode="clip")).swapaxes(0, 1)
    return A[0], up[1:], up[0]


def _chain(rates: Rewards, **steps: Any) -> Chain:
    return Chain(**({name: getattr(rates, name) for name in field_names(Rewards)} | steps))


def _from(table: Array, first: int) -> Array:
    return table[min(first, len(table) - 1) :]


def _stop(rates: Rewards) -> Float[Array, "m m+columns"]:
    return jnp.zeros((rates.states, rates.states + len(rates.names))).at[:, rates.states + 1].set(1)


def _in_windows(service: ServiceLaw, D: LevelSeries, band: int, s: Discount, r: Discount) -> Counts:
    """The counts from each level. A window reaches `band` levels past those that it answers for."""
    levels, m = D.shape[1:3]
    width = max(3 * band, _WINDOW_ENTRIES // (band * m * m))
    if levels <= width + band:
        return laws.counts(service, D, band, s, r)
    windows = -(-levels // width)
    width = -(-levels // windows)
    index = np.minimum(np.arange(windows)[:, None] * width + np.arange(width + band), levels - 1)

    @jax.checkpoint
    def of_window(window: LevelSeries) -> Counts:
        return Counts(*(x[:, :width].swapaxes(0, 1) for x in laws.counts(service, window, band, s, r)))

    found = lax.map(of_window, D[:, index].swapaxes(0, 1))
    return Counts(*(x.reshape(-1, *x.shape[2:])[:levels].swapaxes(0, 1) for x in found))


def _require_size(service: ServiceLaw, band: int, levels: int, m: int) -> None:
    side = MAX_SIDE_OF_HEAVY_TAILS if laws.is_heavy_tailed(service) else MAX_SIDE
    if band * m > side or band * levels * m * m > MAX_ENTRIES:
        raise ValueError(
            f"With drop, limits or whole batches this queue needs the counts of {band:,} arrivals in one service from "
            f"{levels:,} lengths, on {m} phases. The limits for this service law are {side:,} for counts × phases and "
            f"{MAX_ENTRIES:,} for counts × lengths × phases². Use a smaller buffer or fewer phases."
        )
