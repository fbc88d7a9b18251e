"""The smallest buffer that meets a target, by a binary search down the ladder of strips.

The loss ratio falls with the buffer, and the mean time to overflow rises. Let the levels censored so far be those of a
buffer that misses the target. For n = 23, 22, ..., 0, join the strip of 2ⁿ levels to them and close the chain at the
empty queue; keep the strip if that buffer misses too. What is left is the largest buffer that misses, after as many
joins as it takes to evaluate one buffer.

The joins are those of `reduction.strips` (Bini and Meini 1996).
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...models.arrivals.gaps import packet_rate
from ...models.queue import Queue
from ...numerics.idioms import either
from ...numerics.scaled import Scaled
from ..driver import Method, solved
from ..families import embed
from ..families.family import FiniteQueue
from ..reduction import strips
from ..reduction.boundary import boundary, from_empty, unmoved
from ..reduction.levels import censor_levels

Measure = Literal["mean_time_to_overflow", "loss_ratio"]

SCANNED = 256
"""The search takes it that the buffers up to this one miss the target. One scan tells that sooner."""

# The most rows of a strip. A join costs their cube, and the search makes two dozen.
_WIDEST_STRIP = 512
# The search joins strips in another order than the measures do. A target that is a buffer's own value is still met.
_ROUNDING = 1e-11


class StripsTooWideError(Exception):
    """The queue's strips would cost more than scanning its levels."""


class Crossing(NamedTuple):
    """A buffer that misses a target, and a larger one that does not, with the log of the factor to spare at each.

    Past the largest buffer allowed, the margin is infinite.
    """

    low: Float[Array, ""]
    low_margin: Float[Array, ""]
    high: Float[Array, ""]
    high_margin: Float[Array, ""]


def crossing_in_strips(queue: Queue, measure: Measure, target: Float[Array, ""], band: int | None) -> Crossing:
    """The neighbouring buffers, from `SCANNED` up to that of `queue`, between which `measure` crosses `target`."""
    return solved(Method(_search), queue, target, static=(measure,), band=band)


def _search(queue: FiniteQueue, target: Array, measure: Measure) -> tuple[Crossing, Float[Array, " 1"]]:
    family = embed(queue)
    is_loss = measure == "loss_ratio"
    chain = family.chain("lost" if is_loss else "overflow").laid_out()
    entries = from_empty(chain)
    # This buffer has just the top levels, and those on which a busy period can begin.
    smallest = 1 + chain.top_levels + len(entries.flow)
    if chain.band * chain.states > _WIDEST_STRIP or smallest >= SCANNED:
        raise StripsTooWideError
    digits = queue.buffers.top.bit_length()
    censored = censor_levels(chain, jnp.asarray(chain.top_levels), chain.top_levels, 1)[0]
    ladder = strips.ladder(chain, digits)
    top = strips.below_the_cut(ladder, censored, unmoved(chain, jnp.zeros_like(chain.down[0])), has_entered=False)
    initial = family.home() if is_loss else family.states(queue.initial_phase())
    level = jnp.log(target) + (jnp.log(packet_rate(queue.D)) if is_loss else 0)

    def margin(above: strips.Strip, size: Array) -> Array:
        busy = strips.walk(ladder, above, entries).descent()
        empty = boundary(chain, size.astype(int), busy, unmoved(chain, initial[None]))
        rewards = empty.totals(*((initial, jnp.zeros(())) if is_loss else empty.exit_rates(chain.exit)))[0]
        time, rare = (Scaled(*(x[0, column] for x in rewards)) for column in range(2))
        return (level - rare.over(time).log() if is_loss else time.log() - level) + _ROUNDING

    def one_digit(state: tuple[strips.Strip, Crossing], rung: tuple[strips.Strip, Array]) -> tuple[tuple, None]:
        above, found = state
        strip, height = rung
        size = found.low + height
        deeper = strips.join(ladder, strip, height, above)
        spare = jnp.where(size <= queue.buffers.sizes[0], margin(deeper, size), np.inf)
        misses = deeper, found._replace(low=size, low_margin=spare)
        meets = above, found._replace(high=size, high_margin=spare)
        return either(spare < 0, misses, meets), None

    # The first margin is only a sign. It is replaced on the way, since the next buffer is known to miss as well.
    start = Crossing(*jnp.array([smallest, -1, smallest + 2**digits, np.inf]))
    above, found = lax.scan(one_digit, (top, start), (ladder.strips, 2.0 ** jnp.arange(digits)), reverse=True)[0]
    return Crossing(*(x[None] for x in found)), strips.band_error(chain, top, above, found.high - smallest)[None]
