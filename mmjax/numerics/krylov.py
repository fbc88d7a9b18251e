"""Linear systems known only through products, for well-preconditioned Jacobians."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .checks import poison

Product = Callable[[Array], Array]

_DIRECTIONS = 32
_REDUCTION = 1e-5
_RESTARTS = 12


def reduce_residual(product: Product, rhs: Array) -> Array:
    """An x that leaves little of `rhs − product(x)`: one cycle of GMRES, with the images kept orthonormal.

    `jax.scipy.sparse.linalg.gmres` would do, but it compiles `product` several times over.
    """
    length = jnp.abs(rhs).max()
    target = (rhs / jnp.where(length > 0, length, 1)).ravel()
    room = min(_DIRECTIONS, rhs.size)

    def extend(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        directions, images, direction, residual, count = carry
        image = product(direction.reshape(rhs.shape)).ravel()
        overlap = images @ image
        direction, image = direction - overlap @ directions, image - overlap @ images
        norm = jnp.linalg.norm(image)
        direction, image = (jnp.where(norm > 0, vector / norm, 0) for vector in (direction, image))
        residual = residual - (image @ residual) * image
        return directions.at[count].set(direction), images.at[count].set(image), image, residual, count + 1

    def unfinished(carry: tuple[Any, ...]) -> Array:
        return (jnp.linalg.norm(carry[3]) > _REDUCTION) & (carry[4] < room)

    empty = jnp.zeros((room, rhs.size))
    first: tuple[Any, ...] = empty, empty, target, target, jnp.asarray(0)
    directions, images, *_ = lax.while_loop(unfinished, extend, first)
    return length * (images @ target @ directions).reshape(rhs.shape)


def _solve(product: Product, rhs: Array) -> Array:
    def restart(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, _, count = carry
        step = reduce_residual(product, rhs - product(x))
        return x + step, jnp.abs(step).max() / (jnp.abs(x + step).max() + 1e-300), count + 1

    first: tuple[Any, ...] = jnp.zeros_like(rhs), jnp.asarray(np.inf), jnp.asarray(0)
    x, change, _ = lax.while_loop(lambda carry: (carry[1] > 1e-11) & (carry[2] < _RESTARTS), restart, first)
    return poison(x, change <= 1e-8)


def solve(product: Product, rhs: Array) -> Array:
    """The x with `product(x) = rhs`, differentiable in both modes. NaN if it is not found."""
    return lax.custom_linear_solve(product, rhs, _solve, _solve)
