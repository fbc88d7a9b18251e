"""The link or the pool of workers that the traffic meets, as a replay and as a queue."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import click
import jax
import numpy as np
from jaxtyping import Float

import fitting
import mmjax as mj
from fitting.sizing.bottleneck import warn_of_bottleneck

from ..models.buffers import MAX_BUFFER
from ..models.queue import options
from ..models.service import laws
from ..numerics import frozen
from ..solvers.band import band_for
from .commands import Arguments
from .console import Report
from .traffic import Traffic, shifted
from .units import CONFIDENCE, Capacity, show_bytes, show_count, show_number, show_rate, show_time

Measure = Callable[[mj.Queue], Any]
_LARGEST_WITH_INTERVAL = 5000  # phases³ × batch. An interval solves hundreds of models, which beyond that takes minutes
_MOST_STAGES = 16
_MOST_STATES = 70  # ways to spread the busy servers over the phases of service


@dataclass(frozen=True)
class Station:
    """Equal servers behind one buffer. With `by_durations`, a log's durations are the work, and not its sizes."""

    traffic: Traffic
    mean_service: float
    servers: int = 1
    by_durations: bool = False

    def load(self) -> float:
        return self.traffic.rate() * self.mean_service / self.capacity()

    def capacity(self) -> float:
        """The servers times their mean speed."""
        saved = self.traffic.queue
        return self.servers * (1.0 if saved is None or saved.speeds is None else float(saved.speeds.rate()))

    def speed(self) -> float | None:
        """In bit/s."""
        size = self.traffic.mean_size()
        return None if size is None or self.by_durations else 8 * (size + self.traffic.overhead) / self.mean_service

    def is_link(self) -> bool:
        """Whether this is one link, whose buffer a device could count in bytes."""
        saved = self.traffic.queue
        has_rules = saved is not None and not {"servers", "batches"}.issuperset(options(saved))
        return self.servers == 1 and not self.by_durations and not has_rules

    def packets_in(self, buffer: Capacity) -> int:
        """Bytes and times count as that many packets of the mean size, rounded down."""
        if buffer.unit == "bytes" and not self.is_link():
            raise click.UsageError("A --buffer in bytes is for one link; give the number of packets or requests.")
        sizes = {"packets": 1, "seconds": self.mean_service / self.capacity(), "bytes": self.traffic.mean_size()}
        if (a_packet := sizes[buffer.unit]) is None:
            raise click.UsageError("The file has no packet sizes, so a --buffer in bytes needs --packet-size.")
        packets = buffer.amount / a_packet * (1 + 1e-12)
        if not self.servers <= packets <= MAX_BUFFER + 0.5:
            raise click.UsageError(
                f"--buffer comes to {packets:.3g} packets, and must hold from {self.servers:,} to {MAX_BUFFER:,}, "
                "those in service included."
            )
        return math.floor(packets)

    def service_times(self) -> Float[np.ndarray, " packets"] | float:
        trace = self.traffic.on_the_wire()
        work = trace.durations if self.by_durations else trace.sizes
        return self.mean_service if work is None else work * (self.mean_service / work.mean())

    @cached_property
    def service(self) -> mj.ServiceLaw:
        """The model's law. A saved queue keeps its shape; otherwise the sizes give it, or it is constant."""
        traffic = self.traffic
        if self.by_durations:
            times = self.service_times()
            return phase_type_like(self.mean_service, float(np.var(times)) / self.mean_service**2, self.servers)
        sizes = shifted(traffic.sizes or mj.Deterministic(1.0), traffic.overhead)
        shape = traffic.queue.service if traffic.queue else sizes
        if self.servers > 1 and not laws.is_phase_type(shape):
            return phase_type_like(self.mean_service, _squared_variation(shape), self.servers)
        return shape.with_mean(self.mean_service)

    def with_model(self, given: Arguments) -> Station:
        """Several servers get the arrivals that fit one server as fast as them all."""
        if self.traffic.model is not None:
            return self
        if self.traffic.counters is not None:
            queue = (self.service, given.buffer and self.packets_in(given.buffer)) if self.is_link() else (None, None)
            return replace(self, traffic=self.traffic.fitted_to_counters(given, *queue))
        traffic = self.traffic.fitted_to_losses(self.load(), given, with_sizes=not self.by_durations)
        return replace(self, traffic=traffic)

    def queue(self, buffer: int | Sequence[int] | None = None) -> mj.Queue:
        saved = self.traffic.queue
        assert self.traffic.model is not None
        kept: Any = {} if saved is None else {option: getattr(saved, option) for option in options(saved)}
        return mj.Queue(self.traffic.model, self.service, buffer, **kept | {"servers": self.servers})

    def predict(self, measure: Measure, buffer: Sequence[int] | int | None) -> Float[np.ndarray, "3 *buffers"]:
        """A measure of the model's queue, and the two ends of its interval. Those are NaN if it has none."""
        queue, fit = self.queue(buffer), self.traffic.fit
        with self.suitable_band():
            if fit is not None and not self.why_no_interval():
                return np.array(fit.predict(lambda model: measure(frozen.replace(queue, arrivals=model)), CONFIDENCE))
            return np.multiply.outer([1, np.nan, np.nan], np.asarray(measure(queue)))

    def why_no_interval(self) -> str | None:
        fit = self.traffic.fit
        if not isinstance(fit, fitting.Fit):
            return "a saved model keeps no data"
        if fit.model.phases**3 * fit.model.max_batch > _LARGEST_WITH_INTERVAL:
            return "the model is too large; --phases 4 gives one"
        return None

    def in_bytes(self) -> tuple[mj.ArrivalProcess, mj.Deterministic | mj.Discrete, float]:
        """The arrivals, the sizes and the link of a `ByteQueue`. The overhead slows the link by its mean share."""
        model, sizes = self.traffic.model, self.traffic.sizes
        assert model is not None and sizes is not None
        return model, sizes, 8 * float(sizes.mean()) / self.mean_service

    def suitable_band(self) -> AbstractContextManager[object]:
        """A context in which the solvers know the model's bursts from the start, and so compile once."""
        model = self.traffic.model
        assert model is not None
        if not isinstance(self.service, mj.Deterministic | mj.Discrete):
            return nullcontext()
        longest = self.service.time if isinstance(self.service, mj.Deterministic) else np.max(self.service.times)
        return mj.default_band(band_for(model, 1.1 * float(longest)))

    def replay(self, buffer: int | Sequence[int]) -> mj.Replay:
        assert self.traffic.trace is not None
        return jax.device_get(mj.replay(self.traffic.trace.gaps, self.service_times(), buffer, servers=self.servers))

    def replay_bytes(self, buffer: float) -> mj.ByteReplay:
        trace = self.traffic.trace
        sizes = self.traffic.replayed_sizes()
        assert trace is not None and sizes is not None
        return jax.device_get(mj.replay(trace.gaps, self.service_times(), sizes=sizes, buffer_bytes=buffer))

    def describe(self, report: Report) -> None:
        self.traffic.describe(report)
        speed = self.speed()
        report.data["link"] = {"bits_per_second": speed, "load": self.load(), "mean_service": self.mean_service}
        report.data["link"] |= {"servers": self.servers, "overhead": self.traffic.overhead}
        pace = f"{show_time(self.mean_service)} a packet" if speed is None else show_rate(speed)
        if self.traffic.overhead:
            pace += f" with {show_bytes(self.traffic.overhead)} of overhead a packet"
        if self.by_durations or self.servers > 1:
            report.row("Servers", f"{self.servers:,} at {pace}, load {self.load():.3g}")
        else:
            report.row("Link", f"{pace}, load {self.load():.3g}")

    def describe_model(self, report: Report) -> None:
        self.traffic.describe_model(report)
        if self.by_durations or self.servers > 1:
            law = type(self.service).__name__
            variation = show_number(_squared_variation(self.service) ** 0.5)
            report.row("Service, model", f"{law}, with a coefficient of variation of {variation}")

    def describe_buffer(self, report: Report, buffer: int) -> None:
        size = self.traffic.mean_size()
        delay = buffer * self.mean_service / self.capacity()
        report.data |= {"buffer": buffer, "bytes": size and buffer * size, "delay": delay}
        waiting = f" ({buffer - self.servers:,} waiting)" if self.by_durations or self.servers > 1 else ""
        report.row("Buffer", f"{show_count(buffer, 'packet')}{waiting}, {show_time(delay)} of delay when full")

    def describe_bytes(self, report: Report, buffer: float, label: str) -> None:
        size = self.traffic.mean_size()
        assert size is not None
        delay = buffer / size * self.mean_service
        report.data["buffer_bytes"] = buffer
        report.row(label, f"{show_count(buffer, 'byte')}, {show_time(delay)} of delay when full")


def connect(traffic: Traffic, given: Arguments) -> Station:
    """The station that the options describe."""
    link, load, servers = given.link, given.load, given.servers
    durations = None if traffic.trace is None else traffic.trace.durations
    by_durations = durations is not None and link is None and (servers is not None or load is None)
    if durations is not None and by_durations and not durations.any():
        raise ValueError("All durations are 0; check --duration-column.")
    if by_durations and traffic.overhead:
        raise click.UsageError("--overhead is for packets on a link, but this log is served by its durations.")
    count = servers or (1 if traffic.queue is None else traffic.queue.servers)
    if link is not None:
        size = traffic.mean_size()
        if size is None:
            raise click.UsageError("The file has no packet sizes, so --link needs --packet-size; or give --load.")
        mean = 8 * (size + traffic.overhead) / link
    elif load is not None:
        traffic.require_steady_clock("--load would give far too slow a link")
        mean = load / Station(traffic, 1.0, count).load()
    elif durations is not None:
        mean = float(durations.mean())
    elif traffic.queue is not None:
        mean = float(traffic.queue.service.mean())
    elif servers is not None:
        raise click.UsageError("--servers needs the time that each request takes: give --duration-column, or --load.")
    else:
        raise click.UsageError("Give the link: --link 2Mbit/s, or --load 0.8.")
    station = Station(traffic, mean, count, by_durations)
    if traffic.trace is not None and count == 1:
        warn_of_bottleneck(traffic.trace.gaps, station.service_times())
    return station


def _squared_variation(law: mj.ServiceLaw) -> float:
    """The variance over the squared mean."""
    return max(float(law.moment(2) / law.mean() ** 2) - 1, 0.0)


def phase_type_like(mean: float, scv: float, servers: int) -> mj.ServiceLaw:
    """A law of this mean, as near to the squared coefficient of variation as this many servers allow.

    Above 1 it is the hyperexponential law with balanced means (Whitt 1982), and below it is an Erlang law.
    """
    phases = 2 if scv > 1.1 else round(1 / max(scv, 1 / _MOST_STAGES))
    while phases > 1 and math.comb(servers + phases - 1, servers) > _MOST_STATES:
        phases -= 1
    if phases <= 1:
        return mj.Exponential(1 / mean)
    if scv < 1:
        return mj.Erlang(phases, phases / mean)
    p = (1 + math.sqrt((scv - 1) / (scv + 1))) / 2
    return mj.HyperExponential([p, 1 - p], [2 * p / mean, 2 * (1 - p) / mean])
