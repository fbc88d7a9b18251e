"""The level of a fluid queue in steady state."""

from __future__ import annotations

from jax import Array
from jaxtyping import Float

from ..distributions import arguments
from ..distributions.solved import StationaryAmount
from ..models.base import checked
from ..models.fluid import FluidQueue
from ..numerics import checks
from ..numerics.frozen import replace
from ..solvers.fluid import levels
from ..solvers.fluid.records import PhaseTypeAmount
from ..solvers.solution import evaluate


def fluid_level(fluid_queue: FluidQueue) -> FluidLevel:
    """The amount of fluid in the queue in steady state.

    With a finite buffer the load may be anything. A phase whose rate equals the capacity is allowed.

    >>> source = mj.MMRP([[-0.4, 0.4], [1.0, -1.0]], [0.0, 1.0])
    >>> print(mj.fluid_level(mj.FluidQueue(source, 0.5)).sf([0.0, 1.0]).round(6))
    [0.571429 0.172111]
    >>> print(mj.fluid_level(mj.FluidQueue(source, 0.5, buffer=1.0)).loss_ratio().round(6))
    0.102736
    """
    if not isinstance(fluid_queue, FluidQueue):
        raise TypeError(
            f"fluid_queue must be a FluidQueue(source, capacity), but got {type(fluid_queue).__name__}. "
            "For a queue of packets use workload or queue_length."
        )
    rates, drift, phase, load = levels.backwards(replace(fluid_queue, buffer=None))
    checks.answered(load, "The rates of this source are out of float64's range.", lambda: checked(fluid_queue))
    if fluid_queue.buffer is not None:
        buffer = checks.positive("buffer", checks.real_array("buffer", fluid_queue.buffer))
        return FluidLevel(levels.FiniteLevel(rates, drift, phase, load * fluid_queue.capacity, buffer))
    phase = arguments.stable(phase, load, "Raise the capacity, or give a finite buffer.")
    law = levels.highest_point(rates, drift, phase)
    failure = (
        "The doubling iteration did not converge: the time scales of this queue lie too many orders of magnitude "
        "apart. Merge or drop its fastest phases."
    )
    return FluidLevel(PhaseTypeAmount(checks.answered(law, failure)))


class FluidLevel(StationaryAmount):
    """The distribution of the level of a fluid queue. See `fluid_level`. A finite buffer adds an atom at its top."""

    def loss_ratio(self) -> Float[Array, "*buffers"]:
        """The share of the offered fluid that a finite buffer loses."""
        return self._when_full("loss_ratio")[..., 1]

    def full_probability(self) -> Float[Array, "*buffers"]:
        """The share of time in which a finite buffer is full."""
        return self._when_full("full_probability")[..., 0]

    def _when_full(self, method: str) -> Array:
        if not isinstance(self._solution, levels.FiniteLevel):
            raise ValueError(f"{method} needs a finite buffer, but the queue has buffer=None. Give it one, or use sf.")
        return evaluate(self._solution.when_full)
