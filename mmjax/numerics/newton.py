"""Newton's method for a matrix equation: run to the rounding of its steps, then differentiated implicitly.

The caller makes the step X ← X − F′(X)⁻¹ F(X). At the root, dX = −F′(X)⁻¹ ∂F for a change ∂F from the parameters.
That system is known only through products, and is solved by GMRES (Saad and Schultz 1986). Precondition it well.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from .checks import poison

Iterate = TypeVar("Iterate")

TOLERANCE = 1e-9

Product = Callable[[Array], Array]

_DIRECTIONS = 32
_REDUCTION = 1e-5
_RESTARTS = 12


class Stopping(NamedTuple):
    """When to stop: at a change below `settled`, or after `max_steps`, or when only rounding is left.

    That is after `patience` steps in a row whose change is under TOLERANCE, but over `gain` times the last good one.
    """

    settled: float
    gain: float
    patience: int
    max_steps: int


class _Convergence(NamedTuple):
    change: Float[Array, ""]  # of the last step that gained
    stalled: Array
    steps: Array


def converge(
    step: Callable[[Iterate], tuple[Iterate, Float[Array, ""]]], first: Iterate, stopping: Stopping
) -> tuple[Iterate, Bool[Array, ""]]:
    """The last iterate, and whether it has converged. `step` gives the next one and its relative change.

    A change of NaN ends the iteration as a failure. There are no derivatives: pass the result to `implicit`.
    """

    def advance(carry: tuple[Iterate, _Convergence]) -> tuple[Iterate, _Convergence]:
        iterate, old = carry
        iterate, change = step(iterate)
        stalls = (change <= TOLERANCE) & (change >= stopping.gain * old.change)
        stalled = jnp.where(stalls, old.stalled + 1, 0)
        return iterate, _Convergence(jnp.where(stalls, old.change, change), stalled, old.steps + 1)

    def unfinished(carry: tuple[Iterate, _Convergence]) -> Array:
        change, stalled, steps = carry[1]
        return (change > stopping.settled) & (stalled < stopping.patience) & (steps < stopping.max_steps)

    start = _Convergence(jnp.asarray(jnp.inf), jnp.asarray(0), jnp.asarray(0))
    last, progress = lax.while_loop(unfinished, advance, (first, start))
    return last, (progress.change <= TOLERANCE) & (progress.steps < stopping.max_steps)


def implicit(residual: Callable[[Array], Array], root: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`root`, with the derivatives that keep `residual` at 0 there. Its Jacobian should be near minus the identity."""
    gmres = functools.partial(lax.custom_linear_solve, solve=_restarted, transpose_solve=_restarted)
    return lax.custom_root(residual, root, lambda _, found: found, gmres)


class _Basis(NamedTuple):
    """The first `size` rows of `images` are orthonormal, and are the products of those of `directions`."""

    directions: Array
    images: Array
    next_direction: Array
    residual: Array
    size: Array


def reduce_residual(product: Product, rhs: Array) -> Array:
    """An x that leaves little of `rhs − product(x)`: one cycle of GMRES, with the images kept orthonormal.

    `jax.scipy.sparse.linalg.gmres` would do, but it compiles `product` several times over.
    """
    length = jnp.abs(rhs).max()
    target = (rhs / jnp.where(length > 0, length, 1)).ravel()
    room = min(_DIRECTIONS, rhs.size)

    def extend(basis: _Basis) -> _Basis:
        image = product(basis.next_direction.reshape(rhs.shape)).ravel()
        overlap = basis.images @ image
        direction = basis.next_direction - overlap @ basis.directions
        image = image - overlap @ basis.images
        norm = jnp.linalg.norm(image)
        direction, image = (jnp.where(norm > 0, vector / norm, 0) for vector in (direction, image))
        return _Basis(
            directions=basis.directions.at[basis.size].set(direction),
            images=basis.images.at[basis.size].set(image),
            next_direction=image,
            residual=basis.residual - (image @ basis.residual) * image,
            size=basis.size + 1,
        )

    def unfinished(basis: _Basis) -> Array:
        return (jnp.linalg.norm(basis.residual) > _REDUCTION) & (basis.size < room)

    empty = jnp.zeros((room, rhs.size))
    basis = lax.while_loop(unfinished, extend, _Basis(empty, empty, target, target, jnp.asarray(0)))
    return length * (basis.images @ target @ basis.directions).reshape(rhs.shape)


def _restarted(product: Product, rhs: Array) -> Array:
    """The x with `product(x) = rhs`. NaN if it is not found."""

    def restart(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = carry
        step = reduce_residual(product, rhs - product(x))
        return x + step, jnp.abs(step).max() / (jnp.abs(x + step).max() + 1e-300), count + 1

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        _, change, count = carry
        return (change > 1e-11) & (count < _RESTARTS)

    x, change, _ = lax.while_loop(unfinished, restart, (jnp.zeros_like(rhs), jnp.asarray(np.inf), jnp.asarray(0)))
    return poison(x, change <= 1e-8)
