"""The counting matrices A_k = P(k, t) of a constant time t, by uniformization (Jensen 1953; Lucantoni 1991).

With θ the largest rate out of a phase, events come as a Poisson stream of rate θ, and each moves the phase by the
stochastic series P(z) = I + D(z) / θ. So

    Σ_k P(k, t) z^k = exp(D(z) t) = Σ_j e^{−θt} (θt)^j / j! P(z)^j.

An integral over time changes only the scalar weights of this sum, and `power_sums` does the matrix work.
A long time is halved until it holds few events, and the result is squared back. No term is negative.

Block k of P(z)^j is K_{j,k}, the chance of k marks in j events (Lucantoni 1991). With single marks,

    K_{j,k} = K_{j−1,k} P0 + K_{j−1,k−1} P1.

One model tabulates this by j. That takes few and wide steps, and every set of weights, such as those of many service
times or transform arguments, shares the table. A large model or a batch of small ones is wide already, and goes by
the number n = j − k of unmarked events. That skips the blocks with k > j, which are 0, and those with a large n, which
are negligible: about three quarters of the table.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Inexact

from . import level_series
from .checks import poison
from .counting import Counts, Discount, Series, convolve, shift
from .gth import off_diagonal
from .iteration import batch_first, jvp_of_varied, repeat, with_vmap_rule
from .small import TINY, matmul, product

MAX_HALVINGS = 48
# With at most 6 uniformized events a step on average, 36 more than the band leave a tail below 1e-17.
_EVENTS_A_STEP = 6.0
_SPARE_TERMS = 36
_FEW_BLOCKS = 16
_SHORT_STEP_TERMS = 26  # enough for one event a step, and at most two of the band's marks

Weights = tuple[Inexact[Array, " terms"], ...]

_MAX_TABLE_ENTRIES = 2**22
_MANY = 16  # from this many models, their tables would take more memory than they save time
_LARGE = 24  # from this many phases, the products that are skipped cost more than the loops that skip them
_NEGLIGIBLE = 2.0**-50


def constant_time(D: Series, time: Float[Array, ""], band: int, s: Discount = None, r: Discount = None) -> Counts:
    """The counts during a constant time."""
    final, sojourn = evolve(D, time, band, s, r)
    return Counts(final if s is None else jnp.exp(-s * time) * final, sojourn)


def evolve(
    D: Series,
    time: Float[Array, ""],
    band: int,
    s: Discount = None,
    r: Discount = None,
    *,
    integrals: int = 1,
    conservative: bool = True,
) -> tuple[Series, ...]:
    """P(k, time), undiscounted; then ∫ e^{-su − r (time − u)} P(k, u) du; and, if asked, its integral over `time`.

    Only scalar weights depend on `s` and `time` before the squaring, so a batch over them shares the matrix work.
    `conservative` says that the blocks of `D` add up to a generator, with no exits.
    """
    size = D.shape[-1]
    fastest = lax.stop_gradient(jnp.abs(jnp.diagonal(D[0], axis1=-2, axis2=-1)).max())
    fastest = jnp.where(fastest > 0, fastest, 1.0)
    events = lax.stop_gradient(fastest * time)
    if len(D) <= _FEW_BLOCKS and conservative and not jnp.iscomplexobj(D):
        terms = band + _SPARE_TERMS
        steps = events / _EVENTS_A_STEP
    else:
        # A term costs as much as a squaring here, or its entries may cancel: take few terms of a shorter step.
        terms = _SHORT_STEP_TERMS
        steps = events + band / 2
    halvings = jnp.ceil(jnp.log2(jnp.maximum(steps, 1.0)))
    step = poison(time / 2**halvings, halvings <= MAX_HALVINGS)

    weights = _step_weights(fastest, step, terms, s, r, integrals)
    jump = (D / fastest).at[0].add(jnp.eye(size))
    series = power_sums(jump, weights, band)

    def double(index: Array, old: tuple[Series, ...]) -> tuple[Series, ...]:
        """From the results for a span to those for twice that: the first half, and the second after the first."""
        final = old[0]
        span = step * 2.0**index
        discount = 1.0 if s is None else jnp.exp(-s * span)
        later = jnp.split(convolve(final, jnp.concatenate(old[1:], axis=-1)), integrals, axis=-1)
        new = [(1.0 if r is None else jnp.exp(-r * span)) * old[1] + discount * later[0]]
        if integrals == 2:
            new.append(old[2] + span * (1.0 if r is None else mean_decay(r * span)) * old[1] + discount * later[1])
        final = convolve(final, final)
        # Rounding in the row sums would double with every squaring.
        return (final / final.sum((0, -1), keepdims=True) if conservative else final, *new)

    return jax.checkpoint(lambda series: repeat(double, series, halvings, MAX_HALVINGS))(series)


def _step_weights(rate: Array, step: Array, terms: int, s: Discount, r: Discount, integrals: int) -> tuple[Array, ...]:
    """The weight of each number of uniformized events in the results of `evolve`."""
    mean = rate * step

    def next_power(power: Array, j: Array) -> tuple[Array, Array]:
        return power * mean / j, power

    powers = lax.scan(next_power, jnp.ones_like(mean), jnp.arange(1.0, terms + 1))[1]
    decay = mean if s is None else mean + s * step
    integrate = functools.partial(_power_integrals, decay, count=terms + 1, small=s is None and r is None)
    if r is None or integrals == 1:
        once = integrate(0.0 if r is None else r * step)
        twice = once[:-1] - once[1:]
    else:
        # The divided difference in r would cancel near 0, so there it is the mean of the derivative.
        nodes, shares = np.polynomial.legendre.leggauss(6)
        small = jnp.abs(r * step) < 0.5
        each = jax.vmap(integrate)(r * step * np.r_[0, 1, (nodes + 1) / 2])
        once = each[1]
        divided = (each[0] - each[1])[:-1] / jnp.where(small, 1, r * step)
        twice = jnp.where(small, shares / 2 @ (each[2:, :-1] - each[2:, 1:]), divided)
    return (jnp.exp(-mean) * powers, step * powers * once[:-1], step**2 * powers * twice)[: integrals + 1]


def mean_decay(x: Inexact[Array, ""]) -> Inexact[Array, ""]:
    """(1 − e^{-x}) / x, with all its derivatives right at 0."""
    small = jnp.abs(x) < 0.5
    # Each branch gets a harmless argument where it is not used, or its NaN would reach the gradient.
    near = jnp.where(small, x, 0)
    far = jnp.where(small, 1, x)
    return jnp.where(small, jnp.polyval(1 / np.cumprod(np.arange(1.0, 17))[::-1], -near), (1 - jnp.exp(-far)) / far)


def _power_integrals(before: Array, after: Array | float, count: int, small: bool) -> Inexact[Array, " count"]:
    """∫₀¹ e^{-before v − after (1 − v)} v^j dv for j < count.

    With x = before − after, the recurrence is stable upward while j < |x|, and downward beyond. `small` promises
    that x is no more than the events of one step, so that the downward one serves throughout.
    """
    x = before - after
    edge = jnp.exp(-before)
    size = jnp.abs(lax.stop_gradient(x))

    def down(value: Array, j: Array) -> tuple[Array, Array]:
        value = (jnp.where(small | (j + 2 > size), x, 0) * value + edge) / (j + 1)
        return value, value

    def up(value: Array, j: Array) -> tuple[Array, Array]:
        value = (jnp.where(j == 0, jnp.exp(-after), j * value) - edge) / jnp.where(j + 1 <= size, x, j + 1)
        return value, value

    # The downward recurrence starts from 0, and needs some steps to forget that.
    run_in = 0 if small else 12 * math.isqrt(count)
    downward = lax.scan(down, jnp.zeros_like(x), jnp.arange(0.0, count + run_in), reverse=True)[1][:count]
    if small:
        return downward
    upward = lax.scan(up, jnp.zeros_like(x), jnp.arange(0.0, count))[1]
    return jnp.where(np.arange(count) + 1 <= size, upward, downward)


def power_sums(jump: Series, weights: Weights, band: int) -> tuple[Series, ...]:
    """Σ_j w[j] jump^j for each `w` in `weights`. The first must be real, and fall no faster than the others."""
    unit = _unit(jump, band)
    if level_series.has_levels(jump):
        times_jump = jax.checkpoint(functools.partial(level_series.product, level_series.in_lanes(jump)))
        return tuple(map(level_series.from_lanes, _sums(times_jump, level_series.in_lanes(unit), weights)))
    if len(jump) == 2 and band > 0 and not jnp.iscomplexobj(jump):
        return _of_single_marks(jump, weights, band)
    return _sums(lambda power: convolve(power, jump), unit, weights)


def _sums(times_jump: Callable[[Array], Array], unit: Series, weights: Weights) -> tuple[Series, ...]:
    """From a table of the powers, or as they come if that would not fit in memory."""
    if len(weights[0]) * unit.size <= _MAX_TABLE_ENTRIES:
        table = lax.scan(lambda power, _: (times_jump(power), power), unit, length=len(weights[0]))[1]
        return tuple(_weighted(weight, table) for weight in weights)

    def add(carry: tuple[Series, list[Series]], term: Weights) -> tuple[tuple[Series, list[Series]], None]:
        power, totals = carry
        totals = [total + weight * power for total, weight in zip(totals, term, strict=True)]
        return (times_jump(power), totals), None

    zeros = [jnp.zeros(unit.shape, jnp.result_type(weight, unit)) for weight in weights]
    _, totals = lax.scan(add, (unit, zeros), weights)[0]
    return tuple(totals)


def _unit(jump: Series, band: int) -> Series:
    return jnp.zeros((band + 1, *jump.shape[1:]), jump.dtype).at[0].set(jnp.eye(jump.shape[-1]))


def _weighted(weight: Inexact[Array, " terms"], table: Inexact[Array, "terms *shape"]) -> Inexact[Array, "*shape"]:
    rows = table.reshape(len(table), -1)  # with more axes, XLA would transpose the table for the gradient
    if jnp.iscomplexobj(weight) and not jnp.iscomplexobj(table):  # spares a complex copy of the table
        return lax.complex(weight.real @ rows, weight.imag @ rows).reshape(table.shape[1:])
    return (weight @ rows).reshape(table.shape[1:])


def _of_single_marks(jump: Series, weights: Weights, band: int) -> tuple[Series, ...]:
    """The sums by unmarked events for one large jump or for many, and else by the table, as derivatives are."""
    size = jump.shape[-1]

    def by_table(jump: Series, weights: Weights) -> tuple[Series, ...]:
        if size > TINY:
            return _sums(lambda power: convolve(power, jump), _unit(jump, band), weights)
        unmarked, marked = (block.T[..., None] for block in jump)

        def times_jump(power: Float[Array, "m m blocks"]) -> Array:
            """The blocks are transposed and lie in lanes, so this is one kernel."""
            return product(unmarked, power) + product(marked, shift(power, axis=2))

        return tuple(total.T for total in _sums(times_jump, _unit(jump, band).T, weights))

    by_events = jax.custom_jvp(functools.partial(_by_unmarked_events, band))

    def derivative(primals: tuple, tangents: tuple) -> tuple[tuple[Series, ...], tuple[Series, ...]]:
        totals, slopes = jvp_of_varied(by_table, primals, tangents)
        return batch_first(totals, primals), slopes

    def in_a_batch(models: int, batched: list, jump: Series, weights: Weights) -> tuple[Series, ...]:
        axes = jax.tree.map(lambda has_batch: 0 if has_batch else None, tuple(batched))
        return jax.vmap(by_events if batched[0] and models >= _MANY else by_table, axes)(jump, weights)

    by_events.defjvp(derivative, symbolic_zeros=True)
    return with_vmap_rule(by_events if size >= _LARGE else by_table, in_a_batch)(jump, weights)


def _by_unmarked_events(band: int, jump: Float[Array, "2 m m"], weights: Weights) -> tuple[Series, ...]:
    """Add the terms K_{k+n,k} of all blocks k for n = 0, 1, ..., until one changes no entry of the first sum.

    In the last block, which holds `band` marks or more, n also counts the marks past `band`.
    """
    unmarked, marked = jump
    padded = [jnp.pad(weight, (0, band)) for weight in weights]

    def with_marks(entering: Series, times_marked: Callable[[Array], Array]) -> Series:
        def add_mark(fewer_marks: Array, entering: Array) -> tuple[Array, Array]:
            block = entering + times_marked(fewer_marks)
            return block, block

        return lax.scan(add_mark, jnp.zeros_like(marked), entering)[1]

    in_general = functools.partial(with_marks, times_marked=lambda block: matmul(block, marked))
    in_an_mmpp = functools.partial(with_marks, times_marked=lambda block: block * marked.sum(0))
    is_mmpp = (off_diagonal(marked) == 0).all()

    def add_terms(state: tuple[Array, Series, tuple[Series, ...], Array]) -> tuple:
        n, entering, totals, _ = state
        blocks = in_general(entering) if len(marked) <= TINY else lax.cond(is_mmpp, in_an_mmpp, in_general, entering)
        added = [lax.dynamic_slice_in_dim(weight, n, band + 1)[:, None, None] * blocks for weight in padded]
        totals = tuple(total + term for total, term in zip(totals, added, strict=True))
        entering = matmul(blocks, unmarked).at[-1].add(matmul(blocks[-1], marked))
        return n + 1, entering, totals, jnp.any(added[0] > _NEGLIGIBLE * totals[0])

    unit = _unit(jump, band)
    start = (jnp.array(0), unit, tuple(jnp.zeros(unit.shape, weight.dtype) for weight in weights), jnp.array(True))
    return lax.while_loop(lambda state: state[3] & (state[0] < len(weights[0])), add_terms, start)[2]
