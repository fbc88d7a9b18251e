"""A queue: its traffic, its servers, its buffer, and how it refuses packets."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import ClassVar, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from ..numerics.checks import StaticValueError, also_in_float32, guard, is_traced, real_array, whole_number
from ..numerics.frozen import replace, shown
from .arrivals.classes import class_names, position
from .arrivals.process import ArrivalProcess
from .base import Model, Rules, not_negative, require_type, stored
from .buffers import MAX_BUFFER, Packets, buffer_sizes, static_bound
from .fluid import MMRP
from .service.laws import ServiceLaw
from .service.phase_type import Exponential, PhaseTypeLaw

# The arguments of `Queue` that make it depend on its length. A solver names those that it supports.
Option = Literal["servers", "patience", "drop", "batches", "limits", "speeds"]
EVERY_OPTION: tuple[Option, ...] = get_args(Option)
# Those with which packets leave at a rate that depends on the length or on the time.
_OF_A_POOL = ("servers", "patience", "speeds")


class DropCurve(Model):
    """The chance `drop[n]` that an arrival which finds n packets held is refused."""

    drop: Float[Array, " buffer"]
    _ranks: ClassVar = {"drop": 1}

    def __init__(self, drop: ArrayLike) -> None:
        self._build(drop=drop)

    def _rules(self) -> Rules:
        yield ((self.drop >= 0) & (self.drop <= 1)).all(), "drop must hold probabilities from 0 to 1, with no NaN."


@also_in_float32
def linear_drop(buffer: int, low: ArrayLike, high: ArrayLike, top: ArrayLike = 1.0) -> Float[Array, " buffer"]:
    """The ramp of random early detection: 0 up to `low` packets held, rising to `top` at `high`, and 1 above.

    `low`, `high` and `top` are real, and have gradients. `high` may lie past the buffer. If it equals `low`, the curve
    is a step just after that length.

    Each packet is dropped by itself with the chance p on the curve. Linux's RED instead spaces its drops by counting
    packets, and so drops the share 2p / (1 + p): nearly twice as many for the same numbers.

    >>> print(mj.linear_drop(8, low=2, high=6, top=0.2))
    [0.   0.   0.   0.05 0.1  0.15 0.2  1.  ]
    """
    lengths = np.arange(whole_number("buffer", buffer, 1, MAX_BUFFER))
    low = real_array("low", low, 0)
    high = real_array("high", high, 0)
    top = real_array("top", top, 0)
    low = guard(low, (low >= 0) & (low < np.inf), "low must be a number of packets, finite and not negative.")
    top = guard(top, (top >= 0) & (top <= 1), "top must be a probability from 0 to 1.")
    # NumPy keeps a concrete curve concrete inside `jit`, where a `Queue` can then still check it.
    xp = jnp if is_traced((low, high, top)) else np
    rising = top * ((lengths - low) / xp.where(high > low, high - low, 1))
    curve = xp.where(lengths > high, 1.0, xp.where(lengths > low, rising, 0.0))
    in_order = (high >= low) & (high < np.inf) & (top == top)
    return stored(guard(curve, in_order, "high must be finite, and at least low."))


class Limit(Model):
    """The length from which a class is refused."""

    limit: Float[Array, ""]
    _ranks: ClassVar = {"limit": 0}

    def __init__(self, limit: ArrayLike) -> None:
        self._build(limit=limit)

    def _rules(self) -> Rules:
        yield not_negative("limits", self.limit)


class Queue(Model):
    """A line that takes `arrivals` in order, and serves each packet for a time with the law `service`.

    Args:
        arrivals: The arrival model.
        service: The law of a service time.
        buffer: The packets that the queue holds, those in service included, or None for no limit. A sequence of
            sizes is answered in one pass. A size may be traced. It may also be a real number b + w, with b whole
            and 0 ≤ w < 1: a figure f is then f(b)^(1 − w) f(b + 1)^w, which has a slope in the buffer.
        max_buffer: The static bound on a traced buffer, by default 1,024. An element above it, or below 1, is NaN.
            With `patience` and no buffer limit, it is the line that is allowed for under a trace.
        servers: The number of equal servers, at most the buffer. More than one needs phase-type service.
        patience: `Exponential(rate)`: a packet that is waiting leaves at that rate. It needs phase-type service.
        drop: `buffer` probabilities: an arrival that finds n packets held is refused with the chance `drop[n]`.
            With classes of traffic it may be a dict, with a curve for each class named.
        batches: "partial" accepts as much of a batch as fits, packet by packet. With "whole", a batch that does not
            fit is refused whole, and `drop` acts on the batch as a whole.
        limits: For each class named, its limit L + w, with L whole and 0 ≤ w < 1. Its packets are admitted while fewer
            than L packets of any class are held, and with the chance w at exactly L. So a limit has an exact slope; at
            a whole number it is that to the right. It acts as a `drop` curve does, and needs a finite buffer.
        speeds: An `MMRP`: phase-type service runs `rates[i]` times as fast while that chain is in its state i. A rate
            may be 0. The chain is independent of the arrivals, begins in its steady state, and acts on all servers.

    A measure that does not support one of the last six refuses it by name.

    >>> queue = mj.Queue(mj.Poisson(1.0), mj.Deterministic(0.5), buffer=[10, 20])
    >>> queue.buffer, float(queue.load())
    ((10, 20), 0.5)
    >>> loss = lambda b: mj.loss_ratio(mj.Queue(mj.Poisson(1.0), mj.Exponential(1.0), b, max_buffer=8))
    >>> print(jax.vmap(loss)(jnp.array([1, 3, 9])).round(6))
    [0.5  0.25  nan]
    """

    arrivals: ArrivalProcess
    service: ServiceLaw
    _buffer: Packets
    max_buffer: int | None
    _servers: Packets
    patience: Exponential | None
    _drop: DropCurve | dict[str, DropCurve] | None
    batches: Literal["partial", "whole"]
    _limits: dict[str, Limit] | None
    speeds: MMRP | None
    _static: ClassVar[tuple[str, ...]] = ("max_buffer", "batches")

    def __init__(
        self,
        arrivals: ArrivalProcess,
        service: ServiceLaw,
        buffer: ArrayLike | Iterable[float] | None = None,
        *,
        max_buffer: int | None = None,
        servers: int = 1,
        patience: Exponential | None = None,
        drop: ArrayLike | Mapping[str, ArrayLike] | None = None,
        batches: Literal["partial", "whole"] = "partial",
        limits: Mapping[str, ArrayLike] | None = None,
        speeds: MMRP | None = None,
    ) -> None:
        require_type("arrivals", arrivals, ArrivalProcess, "an arrival model, such as Poisson or MMPP")
        require_type("service", service, ServiceLaw, "a service law, such as Deterministic(time)")
        require_type("patience", patience, Exponential | None, "Exponential(rate) or None")
        if not isinstance(batches, str) or batches not in ("partial", "whole"):
            raise ValueError(f'batches must be "partial" or "whole", but got {batches!r}.')
        require_type("limits", limits, Mapping | None, 'a dict such as {"bulk": 60}')
        require_type("speeds", speeds, MMRP | None, "MMRP(Q, rates) or None")

        def for_classes(argument: str, kind: type, given: Mapping[str, ArrayLike]) -> dict | None:
            names = class_names(arrivals)
            return {names[position(names, argument, name)]: kind(value) for name, value in given.items()} or None

        curve = None if drop is None or isinstance(drop, Mapping) else DropCurve(drop)
        sizes = buffer_sizes(buffer)
        self._build(
            arrivals=arrivals,
            service=service,
            _buffer=sizes,
            max_buffer=static_bound(sizes, max_buffer),
            _servers=Packets(whole_number("servers", servers, 1, MAX_BUFFER)),
            patience=patience,
            _drop=for_classes("drop", DropCurve, drop) if isinstance(drop, Mapping) else curve,
            batches=batches,
            _limits=for_classes("limits", Limit, limits or {}),
            speeds=speeds,
        )

    def _check_shapes(self) -> None:
        for option in options(self):
            if option in _OF_A_POOL and not isinstance(self.service, PhaseTypeLaw):
                raise TypeError(
                    f"{option} needs phase-type service, but got {type(self.service).__name__}. Use Exponential, "
                    "Erlang, HyperExponential or PhaseType; Erlang with many stages is nearly constant."
                )
        if self.servers > 1 and self.buffer is not None and not is_traced(self.buffer):
            message = f"buffer counts the packets in service too, so it must be at least servers, {self.servers:,}."
            guard(None, np.asarray(self.buffer) >= self.servers, message)
        for curve in jax.tree.leaves(self.drop):
            if whole_buffer(self, "a queue with drop") != len(curve):
                raise ValueError(
                    f"drop must have one entry for each length below the buffer, but has {len(curve):,} entries "
                    f"with buffer={shown(self.buffer)}. Give one buffer size, and that many entries."
                )
        if self._limits and self.buffer is None:
            raise ValueError("limits needs a finite buffer, which is the limit of the other classes. Give one.")

    @property
    def buffer(self) -> int | tuple[int, ...] | Array | None:
        """An int or a tuple for concrete whole sizes, an array for real or traced ones, and None for no limit."""
        return self._buffer.value

    @property
    def servers(self) -> int:
        """The number of servers."""
        return self._servers.value

    @property
    def drop(self) -> Float[Array, " buffer"] | dict[str, Float[Array, " buffer"]] | None:
        """The chances of refusal at each queue length, for all packets or by class; None for tail drop."""
        if isinstance(self._drop, dict):
            return {name: curve.drop for name, curve in self._drop.items()}
        return None if self._drop is None else self._drop.drop

    @property
    def limits(self) -> dict[str, Float[Array, ""]] | None:
        """The limit of each class that has one."""
        return None if self._limits is None else {name: part.limit for name, part in self._limits.items()}

    def load(self) -> Float[Array, ""]:
        """The offered load of each server: packet rate times mean service time, over the servers and their mean speed.

        >>> print(mj.Queue(mj.Poisson(1.0), mj.Deterministic(0.5)).load())
        0.5
        """
        capacity = self.servers if self.speeds is None else self.servers * also_in_float32(self.speeds.rate)()
        return self.arrivals.rate() * self.service.mean() / capacity

    def __repr__(self) -> str:
        names = ["arrivals", "service", "buffer", *options(self)]
        return f"Queue({', '.join(f'{name}={shown(getattr(self, name))}' for name in names)})"


def options(queue: Queue) -> list[Option]:
    """The options that the queue sets."""
    is_set: dict[Option, bool] = {
        "servers": not isinstance(queue.servers, int) or queue.servers > 1,
        "patience": queue.patience is not None,
        "drop": queue.drop is not None,
        "batches": queue.batches == "whole",
        "limits": queue.limits is not None,
        "speeds": queue.speeds is not None,
    }
    return [option for option in is_set if is_set[option]]


def is_pool(queue: Queue) -> bool:
    """Whether packets leave at a rate that depends on the queue's length, or on the servers' speed."""
    return any(option in _OF_A_POOL for option in options(queue))


def has_curves(queue: Queue) -> bool:
    """Whether it may refuse a packet for which it has room."""
    return queue.drop is not None or queue.limits is not None


def curve_length(queue: Queue) -> int | None:
    """The buffer, if a `drop` fixes it."""
    return next((curve.shape[-1] for curve in jax.tree.leaves(queue.drop)), None)


def drop_curves(queue: Queue, top: int) -> Float[Array, "classes top"] | None:
    """Each class's chance of refusal at the lengths below `top`, by its `drop` and its limit; None for tail drop."""

    def of_class(name: str) -> Float[Array, " top"]:
        drop = queue.drop.get(name) if isinstance(queue.drop, dict) else queue.drop
        curve = jnp.zeros(top) if drop is None else jnp.pad(drop, (0, top - len(drop)))
        if (limit := (queue.limits or {}).get(name)) is None:
            return curve
        past = np.arange(top) - jnp.floor(lax.stop_gradient(limit))
        return curve + (1 - curve) * jnp.where(past == 0, np.arange(top) + 1 - limit, past > 0)

    return jnp.stack([of_class(name) for name in class_names(queue.arrivals) or [""]]) if has_curves(queue) else None


def require_supported(queue: Queue, purpose: str, supported: Collection[Option] = ()) -> None:
    """Refuse a queue that sets any option but those which `purpose` supports."""
    for option in options(queue):
        if option not in supported:
            raise ValueError(f"{purpose} does not support a queue with {option}=. Build the queue without it.")


def with_buffer(queue: Queue, buffer: ArrayLike | Iterable[float] | None, max_buffer: int | None = None) -> Queue:
    sizes = buffer_sizes(buffer)
    return replace(queue, _buffer=sizes, max_buffer=static_bound(sizes, max_buffer))


def whole_buffer(queue: Queue, purpose: str) -> int | tuple[int, ...] | None:
    """The buffer, for a `purpose` that needs it concrete and whole."""
    if is_traced(queue.buffer):
        raise StaticValueError(f"buffer cannot be traced in {purpose}, since it shapes the work. Pass a Python int.")
    if not isinstance(queue.buffer, Array):
        return queue.buffer
    sizes = np.asarray(queue.buffer)
    if (sizes != sizes.round()).any():
        raise TypeError(f"buffer must be a whole number in {purpose}, but got {shown(sizes)}.")
    return buffer_sizes(sizes.astype(int)).whole


def with_whole_buffer(queue: Queue, purpose: str, supported: Collection[Option] = ()) -> Queue:
    """The same queue, for a `purpose` that needs its buffer as a Python value and supports these options."""
    require_supported(queue, purpose, supported)
    return with_buffer(queue, whole_buffer(queue, purpose))
