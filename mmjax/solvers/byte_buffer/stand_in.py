"""A queue that is small enough for `departures`, and that fills its buffer as the given one does.

A long buffer is cut by whole packets of the main size, so that the same bytes are left over at its top. Long bursts
are cut with it, and many phases are lumped into a few.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, nn
from jaxtyping import Float

from ...numerics.compiling import tuned_jit
from ...numerics.counting import Series
from ...numerics.gth import off_diagonal, solve_transient, stationary, with_diagonal
from .packets import TINY, PacketMix

# The levels of memory, by the number of phases that are kept. The time grows with the cube of their product.
LEVELS = {1: 192, 2: 132, 3: 104}


class StandIn(NamedTuple):
    mix: PacketMix
    buffer: Float[Array, ""]
    levels: Float[Array, ""]  # the most that it may use
    D: Series  # the same arrivals, written with as many phases as the given ones
    lumping: Float[Array, ""]  # how much that changed the logarithm of the work's variance


@tuned_jit()
def stand_in(mix: PacketMix, buffer: Float[Array, ""], fineness: Float[Array, ""]) -> StandIn:
    """With a `fineness` below 1 it has that share of the levels, and so a shorter buffer."""
    phases = mix.D.shape[-1]
    levels = jnp.round(fineness * LEVELS[min(phases, 3)])
    cut = _cut(mix, buffer, levels)
    into = out_of = jnp.eye(phases)
    if phases not in LEVELS:
        phase = stationary(mix.D.sum(0)) + TINY
        into = _groups(*lax.stop_gradient((mix, phase, cut)))
        out_of = (into.T + TINY) * phase
        out_of = out_of / out_of.sum(1, keepdims=True)
    few = mix._replace(D=_mapped(mix.D, out_of, into))
    lumping = jnp.abs(jnp.log(_variance(few, cut) / _variance(mix, cut))) if phases not in LEVELS else jnp.zeros(())

    # A burst still lasts for a third of the buffer, if it did before.
    Q = few.D.sum(0)
    leaving = -Q.diagonal()[jnp.argmax(few.phase_loads())]
    speed = jnp.clip(3 / (cut * jnp.maximum(leaving, 1e-30)), 1, buffer / cut)
    D = few.D.at[0].add((speed - 1) * Q)
    return StandIn(mix._replace(D=D), cut, levels, _mapped(D, into, out_of), lumping)


def _mapped(D: Series, left: Array, right: Array) -> Series:
    """The arrivals whose phases act as the mixtures `left` of these, and go on by `right`."""
    rates = left @ D.at[0].set(off_diagonal(D[0])) @ right
    return rates.at[0].set(with_diagonal(rates[0], rates[1:].sum((0, 2))))


def _cut(mix: PacketMix, buffer: Array, levels: Array) -> Float[Array, ""]:
    """A level stays small beside the packet that a typical byte is in, but a few of the largest must fit."""
    largest = mix.memory.max()
    main = _main_memory(mix)
    longest = jnp.maximum(levels * mix.typical_memory() / 10, (2 + levels / 48) * largest)
    in_cells = (levels - 2) * mix.cell  # a level of at most one cell rounds nothing
    longest = jnp.where(in_cells > 4 * largest, jnp.minimum(longest, in_cells), longest)
    return buffer - main * jnp.maximum(jnp.ceil((buffer - longest) / main), 0)


def _main_memory(mix: PacketMix) -> Float[Array, ""]:
    """That of the size which fills a long buffer most easily.

    A size with the load ρ_i takes up the link's spare speed once e^{θ memory} is about 1 + (1 − ρ) / ρ_i.
    """
    load = mix.phase_loads().max()
    loads = load * mix.probs * mix.sizes / (mix.probs @ mix.sizes)
    theta = jnp.log1p(jnp.maximum(1 - load, 0.05) / loads) / mix.memory
    return mix.memory[jnp.argmin(theta)]


def _groups(mix: PacketMix, phase: Float[Array, " m"], cut: Array) -> Float[Array, "m 3"]:
    """The split of the phases by their coming load that leaves the least variance within the groups.

    A phase counts by its time, and as much by its losses.
    """
    load = _coming_loads(mix, cut)
    losses = phase * load * nn.softplus(jnp.maximum((load - 1) * cut / mix.memory.max(), -100))
    weights = phase + losses / losses.sum()
    bounds = load[np.array(np.triu_indices(len(load)))]
    splits = nn.one_hot((load > bounds[:, :, None]).sum(0), 3)
    return splits[jnp.argmax((((weights * load) @ splits) ** 2 / (weights @ splits + TINY)).sum(1))]


def _coming_loads(mix: PacketMix, cut: Array) -> Float[Array, " m"]:
    """The mean load from each phase, over an exponential time in which a quarter of the buffer is sent."""
    return solve_transient(mix.D.sum(0) * cut / 4, jnp.ones(mix.D.shape[-1]), mix.phase_loads())


def _variance(mix: PacketMix, cut: Array) -> Float[Array, ""]:
    """That of the work which arrives in such a time, for each byte sent."""
    n = np.arange(len(mix.D))
    mean, phase = mix.probs @ mix.sizes, stationary(mix.D.sum(0))
    squares = (n * (mix.probs @ mix.sizes**2) + n * (n - 1) * mean**2) @ mix.D.sum(2)
    after_a_packet = phase @ jnp.tensordot(n * mean, mix.D, 1)
    return phase @ squares + cut / 2 * after_a_packet @ (_coming_loads(mix, cut) - after_a_packet.sum())
