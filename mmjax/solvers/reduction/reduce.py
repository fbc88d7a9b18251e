"""The one way from a chain to its passages and rewards, and the choice of the method.

The levels near the top, which differ from each other, are censored one at a time (`levels`). So are the rest if they
are few; if they are many they are crossed in `strips`. On a CPU one fused kernel (`cpu`) does the work of the levels
and the boundary, wherever it can. These choices change the time and the memory, and not the result.
"""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ...numerics.checks import floats, has_float64, poison
from ...numerics.gth import solve_transient
from ...numerics.scaled import Scaled, binary_order, power_of_two
from . import strips
from .boundary import ENDLESS, Boundary, Descent, Entries, boundary, descend, from_empty, unmoved
from .chain import TOLERANCE, Buffers, Chain
from .cpu import kernel
from .levels import censor_levels
from .steps import Services
from .visits import Visits, climb

MAX_BYTES = 10 * 2**30
# Up to these buffers, strips would save less time than they take to compile.
SMALL_BUFFER = 1100
# The fixed cost of a level's kernels, in multiplications.
_LAUNCHES = 4000
# The multiplications that the kernel does in the time that strips take.
_KERNEL_WORK = 4 * 10**8

Detail = Literal["totals", "boundary", "visits"]


class Reduction(NamedTuple):
    """A chain with all its levels censored. Every array has a first axis of buffers."""

    rewards: Scaled  # from time 0 to the end, of shape (buffers, rows, columns)
    converges: Bool[Array, " buffers"]  # at a real, negative discount
    error: Float[Array, " buffers"]  # of the band
    boundary: Boundary | None = None
    visits: Visits | None = None

    def named(self, chain: Chain | Services) -> dict[str, Scaled]:
        """The rewards of the first row."""
        return {name: Scaled(*(x[:, 0, i] for x in self.rewards)) for i, name in enumerate(chain.names)}


def reduce(
    chain: Chain | Services,
    buffers: Buffers,
    initial: Float[Array, "*rows m"],
    *,
    cycle: bool = False,
    detail: Detail = "totals",
    by_levels: bool = False,
) -> Reduction:
    """What the chain gathers from the states `initial` at the buffers' starts, until it ends.

    Args:
        cycle: The chain goes on for ever, and `initial` marks an empty state that it often returns to. The rewards
            are then those of the long run, up to a factor for each buffer.
        detail: Whether the result holds the `boundary` too, or that and the `visits`.
        by_levels: Rules out strips.
    """
    buffers = buffers.from_empty() if cycle else buffers
    initial = jnp.atleast_2d(initial)
    by_levels = by_levels or not has_float64()  # strips have not been made for single precision
    taken = kernel.as_taken(chain, buffers) if detail == "totals" else None
    if taken is None or not (by_levels or _kernel_is_quicker(taken, buffers)):
        return _in_jax(chain if taken is None else taken, buffers, initial, cycle, detail, by_levels)

    def by_scan(chain: Chain | Services, buffers: Buffers, initial: Array) -> kernel.Totals:
        return _in_jax(chain, buffers, initial, cycle, "totals", by_levels)[:3]

    found = Reduction(*kernel.totals(by_scan, kernel.most_lanes.value, cycle, (taken, buffers, initial)))
    return _unless_underflown(taken, buffers, found) if isinstance(taken, Chain) else found


def _kernel_is_quicker(chain: Chain | Services, buffers: Buffers) -> bool:
    """It is, unless there are very many equal levels, which strips cross."""
    m = chain.states
    if buffers.top * (_LAUNCHES + chain.band * m * m * (m + len(chain.names))) <= _KERNEL_WORK:
        return True
    return not strips_pay(jax.eval_shape(type(chain).laid_out, chain), buffers)


def _in_jax(
    given: Chain | Services, buffers: Buffers, initial: Array, cycle: bool, detail: Detail, by_levels: bool
) -> Reduction:
    chain = given.laid_out()
    dtype = jnp.result_type(*jax.tree.leaves(chain))
    chain = jax.tree.map(lambda x: x.astype(dtype), chain)
    with_visits = detail == "visits"
    in_strips = not (with_visits or by_levels) and strips_pay(chain, buffers)
    require_memory(chain, buffers.top, in_strips, with_visits)

    levels = chain.top_levels if in_strips else rounded_up(buffers.top - 1)
    highest_batch = len(chain.idle) - 1
    is_one_descent = len(buffers) == 1 and not (in_strips or with_visits)
    kept = min(max(highest_batch, buffers.highest_start), levels) if is_one_descent else levels
    needed = jnp.asarray(levels) if in_strips else buffers.sizes.max() - 1
    censored, passages = censor_levels(chain, needed, levels, kept, with_visits)
    ladder = strips.ladder(chain, (buffers.top - 1 - levels).bit_length()) if in_strips else None

    def of_one_buffer(size: Array, start: Array) -> Reduction:
        in_ladder = jnp.maximum(size - 1 - levels, 0) if in_strips else jnp.zeros((), int)
        lowest = passages.at(size - in_ladder - 1)
        status = lowest.converges | (size == 1), jnp.where(size > 1, lowest.error, 0)

        def followed(entries: Entries, highest: int) -> tuple[Descent, tuple[Array, Array]]:
            raised = entries._replace(lowest=entries.lowest - in_ladder)
            found = descend(chain, passages, size - in_ladder, raised.at, highest)[0]
            if ladder is None:
                return found, status
            return strips.descend(ladder, censored, found, entries, in_ladder, status)

        busy, (converges, error) = followed(from_empty(chain), highest_batch)
        first = unmoved(chain, initial)
        if buffers.highest_start:
            found = followed(Entries(initial[None], start), min(buffers.highest_start, levels + 1))[0]
            first = found._replace(arrived=jnp.where(start == 0, initial, found.arrived))
        empty = boundary(chain, size, busy, first)
        exit, lift = (initial[0].astype(dtype), jnp.zeros(())) if cycle else empty.exit_rates(chain.exit)
        rewards, ends = empty.totals(exit, lift)
        reduction = Reduction(rewards, converges & (ends | cycle), error, None if detail == "totals" else empty)
        if not with_visits:
            return reduction
        idle = first.arrived @ solve_transient(empty.Q, exit, jnp.eye(chain.states)) * power_of_two(lift)
        return reduction._replace(visits=climb(chain, passages, buffers, size, Entries(initial[None], start), idle))

    found = jax.vmap(of_one_buffer)(buffers.sizes, buffers.starts)
    return _unless_underflown(chain, buffers, found._replace(error=lax.stop_gradient(found.error)))


def _unless_underflown(chain: Chain, buffers: Buffers, found: Reduction) -> Reduction:
    """NaN in float32, where the steps that are too unlikely for it would matter: at a light load.

    If the rarest reward falls by a factor z a level, a step k levels up weighs z^k times its chance.
    """
    if has_float64() or not chain.lumps:
        return found
    chances = lax.stop_gradient(chain.up).max((0, 2, 3))
    last = (chances > 64 * floats().tiny).sum() - 1
    time, rare = found.rewards.exponent[:, 0, 0], found.rewards.exponent[:, 0, 1]
    step_time = binary_order(lax.stop_gradient(chain.rewards[-1, :, 0]).max())
    log2_z = jnp.maximum(time - rare - step_time, 0) / buffers.sizes
    share = buffers.sizes * jnp.exp2(jnp.log2(chances[last]) + last * log2_z)
    is_whole = (last + 1 >= jnp.minimum(chain.band, buffers.sizes - 1)) | (chances[last] > 1e-20) | (time > ENDLESS)
    holds = is_whole | (share <= TOLERANCE["float32"] * buffers.sizes)
    return found._replace(rewards=found.rewards.times(poison(1.0, holds[:, None, None])))


def strips_pay(chain: Chain, buffers: Buffers) -> bool:
    """Whether strips are quicker than the levels one by one. Costs are counted in multiplications."""
    levels = buffers.top - chain.top_levels
    if levels <= SMALL_BUFFER:
        return False
    side = chain.band * chain.states
    columns = chain.full.shape[1]
    one_level = _LAUNCHES + side * chain.states * columns
    one_join = 10 * _LAUNCHES + side**3 / 4  # those of large matrices cost a quarter
    crossings = len(buffers) * (3 if buffers.highest_start else 1)
    one_crossing = _LAUNCHES + side**2 * columns / 2
    digits = math.log2(levels)
    return digits * one_join + (digits + len(chain.idle) - 1) * crossings * one_crossing < levels * one_level


def rounded_up(levels: int) -> int:
    """A few more, if that gives the number a factor near its root: a derivative goes through them in two loops."""
    width = math.isqrt(max(levels, 1))
    return -(-max(levels, 1) // width) * width


def require_memory(chain: Chain, top: int, in_strips: bool, with_visits: bool) -> None:
    K = chain.band
    m = chain.states
    per_level = m * (m + 2 * len(chain.names) + with_visits * m * (K + 1))
    levels = chain.top_levels if in_strips else top
    ladder = (top.bit_length() + 8) * (K * m) ** 2 if in_strips else 0
    size = (chain.up.size + chain.down.size + (levels + 3 * K) * per_level + ladder) * chain.up.dtype.itemsize
    if size > MAX_BYTES:
        raise ValueError(
            f"buffer {top:,} with {m} phases would take {size / 2**30:.0f} GiB, past the limit of "
            f"{MAX_BYTES // 2**30} GiB. Use a smaller buffer or fewer phases."
        )
