"""Quantities as people write them, to and from base units: bits a second, seconds and bytes."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import click

CONFIDENCE = 0.9
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "ki": 2.0**10, "mi": 2.0**20, "gi": 2.0**30}
_PREFIXES |= {"kilo": 1e3, "mega": 1e6, "giga": 1e9, "tera": 1e12}
_PREFIX = f"(?i:({'|'.join(_PREFIXES)}))"
_DAY = 86400
_TIMES = {
    "ns|nanoseconds?": 1e-9,
    "[uµμ]s|microseconds?": 1e-6,
    "ms|msecs?|milliseconds?": 1e-3,
    "|s|secs?|seconds?": 1,
    "mins?|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": _DAY,
    "w|weeks?": 7 * _DAY,
    "months?": 365.25 * _DAY / 12,
    "y|yrs?|years?": 365.25 * _DAY,
}


class Capacity(NamedTuple):
    amount: float
    unit: str  # "packets", "bytes" or "seconds"


def _split(text: str) -> tuple[float, str]:
    match = re.fullmatch(r"\s*((?:\d[\d_]*(?:[.,]\d*)?|\.\d+)(?:[eE][+-]?\d+)?)\s*(\D*?)\s*", text)
    # "1,500" is a thousand times more in one country than in another.
    if not match or re.fullmatch(r"[1-9]\d{0,2},\d{3}", match[1]):
        raise ValueError
    return float(match[1].replace(",", ".")), match[2]


def _bit_rate(text: str) -> float:
    number, unit = _split(text)
    match = re.fullmatch(_PREFIX + r"((?i:bits?|bytes?)|[bB]|)(?i:/s|/sec|ps)?", unit)
    if not match:
        raise ValueError
    return number * _PREFIXES[match[1].lower()] * (8 if match[2] == "B" or "y" in match[2].lower() else 1)


def _seconds(text: str) -> float:
    number, unit = _split(text)
    for names, seconds in _TIMES.items():
        if re.fullmatch(names, unit.lower()):
            return number * seconds
    raise ValueError


def _bytes(text: str) -> float:
    number, unit = _split(text)
    match = re.fullmatch(_PREFIX + r"(B|(?i:bytes?|bits?))", unit or "B")
    if not match:
        raise ValueError
    return number * _PREFIXES[match[1].lower()] / (8 if "bit" in match[2].lower() else 1)


def _share(text: str) -> float:
    if "/" in text:
        (above, first_unit), (below, second_unit) = map(_split, text.split("/", 1))
        if first_unit or second_unit or not below:
            raise ValueError
        return above / below
    number, unit = _split(re.sub(r"^10\^", "1e", text))
    if unit not in ("", "%", "ppm"):
        raise ValueError
    return number / {"": 1, "%": 100, "ppm": 1e6}[unit]


def _buffer(text: str) -> Capacity:
    number, unit = _split(text)
    if unit.lower() in ("", "p", "pkt", "pkts", "packet", "packets"):
        if not number.is_integer():
            raise ValueError
        return Capacity(number, "packets")
    try:
        return Capacity(_bytes(text), "bytes")
    except ValueError:
        return Capacity(_seconds(text), "seconds")


@dataclass(eq=False)
class Quantity(click.ParamType):
    """An amount with a unit, between `above` and `limit`."""

    name: str
    parse: Callable[[str], Any]
    expected: str
    limit: float = math.inf
    above: float = 0

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            quantity = self.parse(value) if isinstance(value, str) else value
            if not self.above < getattr(quantity, "amount", quantity) < self.limit:
                raise ValueError
        except ValueError:
            self.fail(f"{value!r} is not {self.expected}.", param, ctx)
        return quantity


RATE = Quantity("rate", _bit_rate, "a rate such as 2Mbit/s, 1.5Gbps or 250kB/s")
TIME = Quantity("time", _seconds, "a time such as 20ms, 5min, 1h or 30days")
INSTANT = Quantity("time", _seconds, "a time such as 0, 90s or 5min", above=-math.inf)
SIZE = Quantity("size", _bytes, "a size such as 1500, 850B or 9kB")
OVERHEAD = Quantity("size", _bytes, "a size such as 24B", limit=65_536, above=-math.inf)
LOAD = Quantity("load", _share, "a load such as 0.8 or 80%", limit=10)
PROBABILITY = Quantity("probability", _share, "a probability below 1, such as 1e-3, 0.1% or 1/1000", limit=1)
BUFFER = Quantity("buffer", _buffer, "a buffer such as 24 (packets), 64KiB or 20ms")


def _scaled(value: float, units: dict[str, float]) -> str:
    name = next((name for name, size in reversed(units.items()) if value >= 0.9995 * size), next(iter(units)))
    return f"{show_number(value / units[name])} {name}"


def show_number(value: float) -> str:
    return f"{value:,.0f}" if 999.5 <= value < 1e7 else f"{value:.3g}"


def show_count(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'s' * bool(count != 1)}"


def show_interval(low: float, high: float, show: Callable[[float], str] = "{:,.0f}".format) -> str:
    upper = f"to {show(high)}" if math.isfinite(high) else "or more"
    return f"{CONFIDENCE:.0%} interval: {show(low)} {upper}"


def show_time(seconds: float) -> str:
    if math.isinf(seconds):
        return "over 1e308 s"
    units = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "days": _DAY, "years": 365.25 * _DAY}
    return _scaled(seconds, units) if seconds else "0 s"


def show_bytes(size: float) -> str:
    return _scaled(size, {"B": 1, "kB": 1e3, "MB": 1e6, "GB": 1e9})


def show_rate(rate: float) -> str:
    return _scaled(rate, {"bit/s": 1, "kbit/s": 1e3, "Mbit/s": 1e6, "Gbit/s": 1e9, "Tbit/s": 1e12})
