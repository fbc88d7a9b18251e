"""Level reduction in log time: a strip of 2ⁿ equal levels is censored once, and joined to itself.

A strip is one matrix. Its rows are the ways in: at its top level, and by a step from k = 1 to K levels below it. Its
columns are the ways out: `down` to the level under it, and `up` by a step from k levels under the next strip. The
rewards ride along as further columns. To put a strip H on top of a strip L, hand L's steps up to H,

    T = [0 | L.rewards | 0] + L.up H.below,

whose `down` columns then arrive at the top level of L. One GTH solve removes the loop there,

    X = (I − T.top.down)⁻¹ [L.top.down | T.top.rewards | T.top.up],

and every row that arrives at that level goes on as X. Nothing is subtracted. For a QBD this is cyclic reduction
(Bini and Meini 1996) on a finite chain. The levels that are censored already form a strip with no way up, so the same
join takes them across 2ⁿ more levels. The binary digits of the buffer pick the strips, and so the buffer may be traced.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Inexact, Int

from ...numerics.counting import tail_sums
from ...numerics.gth import solve_transient
from ...numerics.idioms import either, recomputed
from ...numerics.scaled import Scaled, binary_order, lifted_exit, magnitude, power_of_two
from ...numerics.small import matmul, sum_last
from .boundary import Descent, Entries, add_to_area, plus_area
from .chain import Chain
from .levels import Censored

# Terms this many times their sum are not added up, and the sum is found by a subtraction.
_GROWN = 16.0
# An exponent that is far past that, but leaves a product finite.
_FINITE = 500.0


class Rows(NamedTuple):
    """Some rows of a strip. `down` and `up` have one exponent each, and `rewards` one for each column."""

    down: Scaled
    rewards: Scaled
    up: Scaled | None  # None if nothing lies above

    def times(self, left: Scaled) -> Rows:
        """The product `left` × these rows."""

        def times(right: Scaled) -> Scaled:
            return Scaled(matmul(left.mantissa, right.mantissa), left.exponent + right.exponent)

        return Rows(times(self.down), times(self.rewards), self.up and times(self.up))

    def plus(self, down: Scaled | None = None, rewards: Scaled | None = None, up: Scaled | None = None) -> Rows:
        """The sum with these columns, normalized."""

        def plus(x: Scaled, y: Scaled | None) -> Scaled:
            return x.normalized() if y is None else x.plus(y)

        return Rows(plus(self.down, down), plus(self.rewards, rewards), self.up and plus(self.up, up))


class Strip(NamedTuple):
    """An area is counted from the strip's lowest level in `top`, and from where the step began in `below`."""

    top: Rows
    below: Rows
    converges: Bool[Array, ""]  # at a real, negative discount

    def descent(self) -> Descent:
        return Descent(self.top.down.value(), self.top.rewards)


class Ladder(NamedTuple):
    """The strips of 1, 2, 4, ... equal levels of a chain.

    The steps from k levels below are counted in units of their own chance to reach a strip. Otherwise, at a light
    load, the rows and the columns of `up` would each span the range of float64.
    """

    chain: Chain
    unit: Float[Array, "K*m 1"]
    mass: Inexact[Array, " K*m"]  # the probability that a step up stands for, in that unit
    strips: Any  # a Strip, stacked


def ladder(chain: Chain, count: int) -> Ladder:
    """The first `count` strips of the chain's lowest kind of level."""
    A_up = chain.up[-1]
    reach = tail_sums(sum_last(magnitude(A_up))).max(1)
    reach = jnp.maximum(reach, jnp.where(reach > 0, reach, np.inf).min())
    unit = jnp.repeat(power_of_two(binary_order(reach)), chain.states)
    parts = Ladder(chain, unit[:, None], tail_sums(sum_last(A_up)).ravel() / unit, None)

    @recomputed
    def double(strip: Strip, power: Array) -> tuple[Strip, Strip]:
        return join(parts, strip, 2.0**power, strip), strip

    return parts._replace(strips=lax.scan(double, _one_level(parts), jnp.arange(count))[1])


def _one_level(parts: Ladder) -> Strip:
    chain, unit, mass, _ = parts
    m = chain.states
    down = chain.down[-1]
    rewards = chain.rewards[-1]
    # The total is 1 if the blocks are probabilities. If they are rates, dividing by it makes them probabilities.
    total = (sum_last(down) + sum_last(rewards * chain.exit) + mass[:m] * unit[:m, 0])[:, None]
    top = _rows(down / total, rewards / total, jnp.eye(m, len(unit)) * unit.T / total)
    passed_on = jnp.eye(len(unit), k=m, dtype=down.dtype) * unit.T / unit
    nothing = jnp.zeros((len(unit), len(chain.names)), rewards.dtype)
    return Strip(top, _rows(chain.up[-1].reshape(-1, m) / unit, nothing, passed_on), (total.real > 0).all())


def _rows(down: Array, rewards: Array, up: Array) -> Rows:
    exponent = jnp.zeros((1, rewards.shape[1]))
    earned = Scaled(rewards, exponent).known_zero((rewards == 0).all(0, keepdims=True))
    return Rows(Scaled(down, exponent[:, :1]), earned, Scaled(up, exponent[:, :1])).plus()


def join(parts: Ladder, lower: Strip, height: Array | int, upper: Strip) -> Strip:
    """The strip `upper` on top of the strip `lower`, which has `height` levels."""
    chain = parts.chain
    depth = np.repeat(np.arange(1, chain.band + 1), chain.states)[:, None]

    def handed_up(rows: Rows, own_depth: Any) -> Rows:
        assert rows.up is not None
        rise = jnp.maximum(own_depth + height - depth.T, 0)
        time = _column(upper.below.rewards, 0)
        area = Scaled(matmul(rise * rows.up.mantissa, time.mantissa), rows.up.exponent + time.exponent)
        return upper.below.times(rows.up).plus(rewards=add_to_area(chain, rows.rewards, area))

    def going_on(rows: Rows, X: Rows, rise: Any) -> Rows:
        onward = X.times(rows.down)
        return onward._replace(rewards=plus_area(chain, onward.rewards, rise)).plus(rewards=rows.rewards, up=rows.up)

    X = _without_loop(parts, lower.top.down, handed_up(lower.top, 0))
    top = upper.top._replace(rewards=plus_area(chain, upper.top.rewards, height))
    below = going_on(handed_up(lower.below, depth), X, depth)
    converges = lower.converges & upper.converges & (X.rewards.mantissa[:, 0].real > 0).all()
    below = below._replace(down=below.down.plus(lower.below.down))
    if below.up is None and _may_grow(parts):
        below = _with_exit_restored(parts, below, lower.below.rewards)
    return Strip(going_on(top, X, 0), below, converges)


def _column(x: Scaled, index: int) -> Scaled:
    return Scaled(*(part[:, index, None] for part in x))


def _may_grow(parts: Ladder) -> bool:
    """Whether the discount may lie left of the axis. Under overload a strip's chances then grow with its height."""
    return jnp.iscomplexobj(parts.chain.exit)


def _has_grown(x: Scaled, total: Array | float) -> Bool[Array, " rows"]:
    """Which rows are so much larger than the `total` that they are part of, that a sum with them cancels."""
    return sum_last(magnitude(x.value())) > _GROWN * total


def _with_exit_restored(parts: Ladder, rows: Rows, crossed: Scaled) -> Rows:
    """If a chain gathers its exit, and that has grown in the strip crossed, take it from the rows' totals."""
    weights = parts.chain.exit
    grown = (weights[0] == 0) & (weights[1] == 1) & _has_grown(_column(crossed, 1), magnitude(parts.mass))
    summed = _column(rows.rewards, 1)
    summed = summed._replace(mantissa=jnp.where(grown[:, None], 0, summed.mantissa))
    rest = jnp.where(grown, parts.mass - sum_last(rows.down.value()), 0)
    exit = summed.plus(Scaled(rest[:, None], jnp.zeros_like(summed.exponent)))
    is_exit = (np.arange(len(weights)) == 1) & grown.any()
    return rows._replace(rewards=either(is_exit, exit, rows.rewards))


def _without_loop(parts: Ladder, down: Scaled, T: Rows) -> Rows:
    """X, from the rows T of the top level, whose `down` columns come back to that level."""
    masses = [Scaled(sum_last(down.mantissa)[:, None], down.exponent), T.rewards]
    if T.up is not None:
        masses.append(Scaled(matmul(T.up.mantissa, parts.mass[:, None]), T.up.exponent))
    mass = Scaled(*(jnp.hstack(x) for x in zip(*masses, strict=True)))
    weight = jnp.pad(parts.chain.exit, (1, len(masses) - 2), constant_values=1)
    if _may_grow(parts):
        mass = mass._replace(exponent=mass.exponent.clip(max=_FINITE))
    exit, lift = lifted_exit(mass, weight)
    if _may_grow(parts):
        grown = _has_grown(mass._replace(mantissa=mass.mantissa * weight), 1.0)
        exit = jnp.where(grown, 1 - sum_last(T.down.value()), exit)
    visits = solve_transient(T.down.value(), exit, jnp.eye(len(exit)))
    return Rows(down, T.rewards, T.up).times(Scaled(visits, lift)).plus()


def below_the_cut(parts: Ladder, censored: Censored, flow: Descent, has_entered: Array | bool) -> Strip:
    """The censored top levels as a strip, whose `top` rows are the `flow` that has come down through them.

    `has_entered` is false for a flow that can only enter further down.
    """
    zero = jnp.zeros((1, 1))
    is_empty = jnp.logical_not(has_entered)
    top = Rows(Scaled(flow.arrived, zero).known_zero(is_empty), flow.rewards.known_zero(is_empty), None)
    chain = parts.chain
    B, c = jnp.split(censored.steps.T / parts.unit, [chain.states], axis=1)
    # `censored` counts every block's area from the same level, and a strip from where each step began.
    depth = jnp.asarray(np.repeat(np.arange(chain.band), chain.states)[:, None])
    below = Rows(Scaled(B, zero), plus_area(chain, Scaled(c, censored.exponent[None]), depth), None)
    return Strip(top, below.plus(), jnp.array(True))


def descend(
    parts: Ladder, censored: Censored, flow: Descent, entries: Entries, levels: Int[Array, ""], status: tuple
) -> tuple[Descent, tuple[Bool[Array, ""], Float[Array, ""]]]:
    """A `flow` that has come through the censored levels, taken down this many more, with the `entries` among them.

    The `status` is whether the passages converge, and the band's error; it comes back with these levels in it.
    """
    highest = entries.lowest + len(entries.flow) - 1
    above = below_the_cut(parts, censored, flow, highest > levels)
    stages = [_jump(parts, entries, jnp.maximum(levels - highest, 0)), _walk(entries, levels)]
    if not isinstance(entries.lowest, int):  # those from the empty state reach the lowest level
        stages.append(_jump(parts, entries, jnp.clip(entries.lowest - 1, 0, levels)))
    whole = _climb_down(parts, above, jax.tree.map(lambda *x: jnp.concatenate(x), *stages))
    converges, error = status
    return whole.descent(), (converges & whole.converges, error + band_error(parts.chain, above, whole, levels))


def walk(parts: Ladder, above: Strip, entries: Entries) -> Strip:
    """`above`, with as many more levels censored as the `entries` have, and those followed."""
    return _climb_down(parts, above, _walk(entries, len(entries.flow)))


def band_error(chain: Chain, above: Strip, below: Strip, levels: Array) -> Float[Array, ""]:
    """The estimate of `levels` for this many between two strips, if the rarest reward falls geometrically."""
    fall = above.below.rewards.exponent[0, 1] - below.below.rewards.exponent[0, 1]
    # Both ends are known to a factor of 2 only, so a few levels say little of the rate.
    rate = jnp.maximum(fall, 0) / jnp.maximum(levels, chain.band)
    lumped = sum_last(magnitude(chain.up[-1, -1])).max() * chain.lumps
    return levels * jnp.exp2(jnp.log2(lumped) + (chain.band - 1) * rate)


class _Rungs(NamedTuple):
    """Joins to make one after another. All share one loop, since each copy of `join` takes long to compile."""

    power: Int[Array, " joins"]  # of the strip's height
    is_taken: Bool[Array, " joins"]
    entering: Scaled  # the flow that enters at the strip's top


def _jump(parts: Ladder, entries: Entries, levels: Int[Array, ""]) -> _Rungs:
    """Across this many levels, by their binary digits."""
    power = jnp.arange(len(parts.strips.converges))
    nothing = jnp.zeros((len(power), *entries.flow.shape[1:]), entries.flow.dtype)
    entering = Scaled(nothing, jnp.zeros((len(power), 1, 1))).known_zero(jnp.array(True))
    return _Rungs(power, (levels >> power) % 2 == 1, entering)


def _walk(entries: Entries, levels: Int[Array, ""] | int) -> _Rungs:
    """Across the heights of the `entries` that are among the lowest `levels`, one at a time."""
    here = entries.lowest + jnp.arange(len(entries.flow))[::-1]
    entering = Scaled(entries.flow[::-1], jnp.zeros((len(here), 1, 1)))
    return _Rungs(jnp.zeros(len(here), int), (here >= 1) & (here <= levels), entering)


def _climb_down(parts: Ladder, above: Strip, rungs: _Rungs) -> Strip:
    @recomputed
    def step(above: Strip, rung: _Rungs) -> tuple[Strip, None]:
        strip = jax.tree.map(lambda x: x[rung.power], parts.strips)
        entered = above._replace(top=above.top._replace(down=above.top.down.plus(rung.entering)))
        return either(rung.is_taken, join(parts, strip, 2.0**rung.power, entered), above), None

    return lax.scan(step, above, rungs)[0]
