"""An MMPP or a MAP as one array of rates, and as unconstrained parameters.

`rates[0]` holds the rates of phase changes without an arrival and has a zero diagonal; `rates[1]` is D1.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import mmjax as mj
from fitting import inputs
from mmjax.numerics.checks import Numbers, is_traced
from mmjax.numerics.gth import with_diagonal

FEWEST_JUMPS = 0.01  # in all the data; a rate this low is as good as 0, and its logarithm still has a slope

# A name among "Q", "rates", "D0" and "D1", several of them, or a dict of them to masks.
Fixed = str | Iterable[str] | Mapping[str, Numbers]
Rates = Float[np.ndarray, "models 2 m m"]


def free_entries(phases: int, family: str) -> Bool[np.ndarray, "2 m m"]:
    eye = np.eye(phases, dtype=bool)
    return np.stack([~eye, eye | (family == "map")])


def build(rates: Float[Array | np.ndarray, "2 m m"], family: str) -> mj.MMPP | mj.MAP:
    hidden, D1 = cast(Array, rates)
    if family == "mmpp":
        return mj.MMPP(with_diagonal(hidden), D1.diagonal())
    return mj.MAP(with_diagonal(hidden, D1.sum(axis=1)), D1)


def family_of(model: mj.ArrivalProcess) -> str:
    inputs.require_arrivals("initial", model)
    return "map" if np.any(np.asarray(model.D1)[~np.eye(model.phases, dtype=bool)]) else "mmpp"


def rates_of(model: mj.ArrivalProcess, phases: int, family: str) -> Float[np.ndarray, "2 m m"]:
    """The rates of the model that a caller passed as `initial`."""
    if family_of(model) == "map" != family:
        raise ValueError('initial changes phase at arrivals, so it is no MMPP; pass family="map".')
    if len(model.D) > 2:
        raise TypeError("initial sends batches, but the fits are of an MMPP or a MAP.")
    if model.phases != phases:
        raise ValueError(f"initial has {model.phases} phases, but phases is {phases}.")
    return np.where(free_entries(phases, family), np.asarray(model.D), 0.0)


def fixed_entries(fixed: Fixed, phases: int) -> Bool[np.ndarray, "2 m m"]:
    """The mask of the rates that `fixed` names."""
    if not isinstance(fixed, Mapping):
        fixed = dict.fromkeys([fixed] if isinstance(fixed, str) else fixed, True)
    held = np.zeros((2, phases, phases), bool)
    for name, value in fixed.items():
        if name not in ("Q", "rates", "D0", "D1"):
            raise ValueError(f'fixed can name "Q", "rates", "D0" and "D1", not {name!r}.')
        mask = np.asarray(value)
        shape = (phases,) if name == "rates" else (phases, phases)
        if mask.dtype != bool or mask.shape not in ((), shape):
            raise ValueError(
                f"fixed[{name!r}] must be True, or booleans of shape {shape}; the values come from initial."
            )
        mask = np.broadcast_to(mask, shape)
        held[int(name in ("rates", "D1"))] |= np.diag(mask) if name == "rates" else mask
    return held


class Parameters(NamedTuple):
    """The logs of the `free` rates are the parameters; the others keep their values in `base`."""

    family: str
    base: Float[np.ndarray, "2 m m"]
    free: Bool[np.ndarray, "2 m m"]

    @classmethod
    def checked(cls, phases: int, family: str | None, initial: mj.ArrivalProcess | None, fixed: Fixed) -> "Parameters":
        phases = inputs.whole("phases", phases, 1, inputs.MAX_PHASES)
        if family is None:
            family = "mmpp" if initial is None else family_of(initial)
        inputs.require_family(family)
        held = fixed_entries(fixed, phases)
        if initial is None:
            if held.any():
                raise ValueError("fixed needs initial, a model that holds the values to keep.")
            return cls(family, np.zeros((2, phases, phases)), free_entries(phases, family))
        rates = rates_of(initial, phases, family)
        if not np.any((rates > 0) & ~held):
            raise ValueError("fixed holds every positive rate of initial, so nothing is left to fit.")
        return cls(family, rates, (rates > 0) & ~held)

    def point(self, rates: Float[np.ndarray, "*points 2 m m"]) -> Float[np.ndarray, "*points parameters"]:
        return np.log(rates[..., self.free])

    def model(self, point: Float[Array | np.ndarray, " parameters"]) -> mj.MMPP | mj.MAP:
        if is_traced(point):
            return build(jnp.asarray(self.base).at[np.nonzero(self.free)].set(jnp.exp(point)), self.family)
        return build(self.rates(np.asarray(point)), self.family)

    def rates(self, points: Float[np.ndarray, "*points parameters"]) -> Float[np.ndarray, "*points 2 m m"]:
        rates = np.broadcast_to(self.base, (*points.shape[:-1], *self.base.shape)).copy()
        rates[..., self.free] = np.exp(points)
        return rates

    def scattered(self, random: np.random.Generator, count: int) -> Float[np.ndarray, "count parameters"]:
        """Random points, near to `base` and far from it."""
        centre = self.point(self.base)
        return centre + random.normal(0, 1, (count, centre.size)) * random.uniform(0.2, 2, (count, 1))

    def random(self, random: np.random.Generator, count: int) -> Float[np.ndarray, "count parameters"]:
        """Random models of rate 1."""
        return self.point(np.stack([random_rates(random, self.base.shape[-1], self.family) for _ in range(count)]))


def generator(rates: Rates) -> Float[np.ndarray, "models m m"]:
    Q = rates.sum(axis=1) * ~np.eye(rates.shape[-1], dtype=bool)
    return Q - Q.sum(axis=2, keepdims=True) * np.eye(Q.shape[-1])


def stationary_phases(Q: Float[np.ndarray, "*models m m"]) -> Float[np.ndarray, "*models m"]:
    """π, by GTH elimination as in `numerics.gth`, but with nothing to compile. The diagonal of Q is ignored."""
    Q = Q + 1e-100 * np.abs(Q).max(axis=(-2, -1), keepdims=True)  # so that every phase can be left
    for last in range(Q.shape[-1] - 1, 0, -1):
        Q[..., :last, last] /= Q[..., last, :last].sum(axis=-1, keepdims=True)
        Q[..., :last, :last] += Q[..., :last, last, None] * Q[..., last, None, :last]
    weights = np.ones(Q.shape[:-1])
    for last in range(1, Q.shape[-1]):
        weights[..., last] = np.sum(weights[..., :last] * Q[..., :last, last], axis=-1)
    return weights / weights.sum(axis=-1, keepdims=True)


def mean_rate(rates: Float[np.ndarray, "*models 2 m m"]) -> Float[np.ndarray, "*models"]:
    """The arrival rate π D1 1, without the cost of building a model."""
    return np.sum(stationary_phases(rates.sum(axis=-3)) * rates[..., 1, :, :].sum(axis=-1), axis=-1)


def random_rates(random: np.random.Generator, phases: int, family: str) -> Float[np.ndarray, "2 m m"]:
    """A model of rate 1 whose phases last from one packet to a hundred thousand."""
    free = free_entries(phases, family)
    if family == "map" and random.random() < 0.5:
        rates = np.exp(random.normal(0, 2.0, free.shape))  # also smooth and negatively correlated traffic
    else:
        levels = np.exp(np.sort(random.normal(0, random.uniform(0.2, 1.5), phases)))
        leaving = 10 ** (random.uniform(-4, 0) + random.normal(0, 0.6, (phases, 1)))
        rates = leaving * np.exp(random.normal(0, 0.7, free.shape)) / phases
        rates[1] = 0.1 * rates[1] + np.diag(levels)
    return rates * free / mean_rate(rates * free)
