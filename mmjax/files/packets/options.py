"""The keyword arguments of `read_trace`, checked."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from numbers import Real
from typing import Any

from .record import Kind, seconds_in

Address = str | IPv4Address | IPv6Address | IPv4Network | IPv6Network
MAX_PACKETS = 100_000_000
LABEL_FILTERS = ("src", "dst", "host", "port", "interface", "direction")

_LONGEST_VALUE = 127  # bytes; longer cells are cut


def plain(value: object) -> str:
    """One spelling for the same value: 200.0 as 200, True as true, and accents composed."""
    text = re.sub(r"^(-?\d+)\.0+$", r"\1", unicodedata.normalize("NFC", str(value).strip()))
    return text.lower() if text.lower() in ("true", "false") else text


class Where:
    """`values` has the cells that are accepted in each column. With none, every row matches."""

    def __init__(self, given: object) -> None:
        if not isinstance(given, Mapping | None):
            raise ValueError(f"where must map columns to values, as where={{'label': 'cart'}} does, not {given!r}.")
        self._given = given
        self.values: dict[str | int, set[str]] = {}
        for column, accepted in (given or {}).items():
            several = isinstance(accepted, Iterable) and not isinstance(accepted, str)
            self.values[column] = values = set(map(plain, accepted if several else [accepted]))
            if not values or max(len(value.encode()) for value in values) > _LONGEST_VALUE:
                raise ValueError(f"where needs one or more values for {column!r}, of up to {_LONGEST_VALUE} bytes.")

    def __bool__(self) -> bool:
        return bool(self.values)

    def __str__(self) -> str:
        return f"where={self._given!r}"

    def may_match(self, cells: Iterable[str]) -> bool:
        """Whether a row has the values in any of its cells, for when its columns are not known."""
        found = set(map(plain, cells)) if self else set()
        return all(found & values for values in self.values.values())

    def may_match_line(self, line: str) -> bool:
        """The same for a line that is not even split."""
        return all(any(value.lower() in line.lower() for value in values) for values in self.values.values())


@dataclass
class Options:
    """`described` asks for the labels of every packet, as a filter does."""

    kind: Kind | None = None
    unit: str | None = None
    column: str | int | None = None
    size_column: str | int | None = None
    duration_column: str | int | None = None
    duration_unit: str | None = None
    end_column: str | int | None = None
    stamps: str | None = None
    where: Mapping[Any, object] | None = None
    decimal: str | None = None
    day_first: bool | None = None
    max_packets: int = MAX_PACKETS
    src: Address | Iterable[Address] | None = None
    dst: Address | Iterable[Address] | None = None
    host: Address | Iterable[Address] | None = None
    port: int | Iterable[int] | None = None
    interface: str | int | Iterable[str | int] | None = None
    direction: str | None = None
    start: float | None = None
    stop: float | None = None
    described: bool = False

    def __post_init__(self) -> None:
        for name in ("unit", "duration_unit"):
            value = getattr(self, name)
            if value is not None and seconds_in(value) is None:
                raise ValueError(
                    f"{name} must be one of 'ns', 'us', 'ms', 's', 'min', 'h', 'day', or a length of time such as "
                    f"'100ns', not {value!r}."
                )
        for name, choices in [
            ("kind", ("timestamps", "gaps")),
            ("stamps", ("start", "end")),
            ("direction", ("in", "out")),
            ("decimal", (".", ",")),
            ("day_first", (True, False)),
        ]:
            value = getattr(self, name)
            if value is not None and value not in choices:
                raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
        for name in ("start", "stop"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 <= float(value) <= math.inf):
                raise ValueError(f"{name} must be a number of seconds from the first packet, 0 or more, not {value!r}.")
        if self.stop is not None and self.stop <= (self.start or 0):
            raise ValueError(f"stop must be later than start, but start={self.start or 0} and stop={self.stop}.")
        if self.end_column not in (None, "none") and self.duration_column not in (None, "none"):
            raise ValueError("end_column= and duration_column= both give the durations; leave one out.")

    @cached_property
    def rows(self) -> Where:
        return Where(self.where)

    @property
    def named_columns(self) -> list[str]:
        """Every column that an option names, with positions as digits."""
        given = (self.column, self.size_column, self.duration_column, self.end_column, *self.rows.values)
        return [re.sub(r"^field (?=\d+$)", "", str(column)) for column in given if column not in (None, "none")]

    @property
    def needs_durations(self) -> bool:
        given = (self.duration_column, self.duration_unit, self.end_column)
        return self.stamps == "end" or any(option not in (None, "none") for option in given)

    @property
    def is_filtered(self) -> bool:
        return any(getattr(self, name) is not None for name in (*LABEL_FILTERS, "start", "stop"))

    @property
    def labels_all(self) -> bool:
        return self.described or self.is_filtered

    def check_count(self, packets: int) -> None:
        if packets > self.max_packets:
            raise ValueError(
                f"the trace has more than {self.max_packets:,} packets; cut it, or raise max_packets= if you have "
                "60 bytes of memory for each."
            )
