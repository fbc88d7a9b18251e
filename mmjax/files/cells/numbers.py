"""What a cell holds, and its value if that is a number or a length of time.

A number may have any decimal and thousands marks. A span carries its units: "12ms", "1h 2m 3.5s", "0:01:02.5" or
"2 days 00:00:01".
"""

import re
from collections.abc import Iterable
from functools import cache, lru_cache
from typing import Literal

import numpy as np
from jaxtyping import Float, Int

from ..packets.record import LARGEST_TIME, PARTS
from ..source import quoted
from .dates import DATE, MOMENT, UNKNOWN_DATE, has_year
from .shapes import LONGEST_CELL, THOUSANDS_SPACERS, Cells, Shape, ordinary, require, shape_of, shapes

CellKind = Literal["number", "moment", "date", "text", "empty"]
"""A moment is a time of day, with or without a date."""
VALUE_KINDS = ("number", "moment", "date")

_NUMBER = re.compile(
    rf"[+-]?(?:\d{{1,3}}(?: \d{{3}})+(?:[.,]\d+)?|\d[\d.,{THOUSANDS_SPACERS}]*|[.,]\d+)(?:[eE][+-]?\d+)?"
)
_MISSING = re.compile(r"[+-]?(?:nan|inf|infinity)|n/?a|nat|null|none|#(?:n/a|nv|[a-z/0]+[!?])|\*ref\*", re.IGNORECASE)
_ADDRESS = re.compile(r"\d{1,3}(?:\.\d{1,3}){3}(?:\.\d{1,5})?")
_DATE = re.compile(DATE)

_DECIMALS = 18  # the digits of PARTS
_TOO_LARGE = "is too large for a time"

_SECOND = 10**9
_NANOSECONDS = {
    "ns": 1,
    "[uμ]s": 10**3,
    "ms": 10**6,
    "s|secs?|seconds?": _SECOND,
    "m|mins?|minutes?": 60 * _SECOND,
    "h|hours?": 3600 * _SECOND,
    "d|days?": 86400 * _SECOND,
}
_AMOUNT = r"(?P<whole>\d{1,15})(?:[.,](?P<decimals>\d+))?"
# A clock's hours and minutes show what they are by the colons that follow them.
_TERM = re.compile(
    rf"{_AMOUNT}(?:\s*(?P<unit>{'|'.join(_NANOSECONDS)})(?![a-z]),?\s*|(?P<hours>:(?=\d\d:))|(?P<minutes>:)|$)"
)
_WITH_UNIT = rf"\d{{1,15}}(?:[.,]\d+)?\s*(?:{'|'.join(_NANOSECONDS)}),?\s*"
_SPAN = re.compile(rf"(?:{_WITH_UNIT})+|(?:{_WITH_UNIT})?\d{{1,6}}:\d\d:\d\d(?:[.,]\d+)?")
_BETWEEN_TRIES = re.compile(r", +| : |(?<=\.\d{3}),(?=\d+\.)")
_TIMERS = re.compile(r"-?\d+(?:(?:/[+-]?\d+){2}){1,2}")  # HAProxy's three or five, of which the last is the total


def kind_of(cell: str) -> CellKind:
    return "text" if len(cell) > LONGEST_CELL else _kind_of_shape(shape_of(cell))


@lru_cache(maxsize=4096)
def _kind_of_shape(shape: str) -> CellKind:
    if not shape:
        return "empty"
    if _DATE.fullmatch(shape):
        return "date"
    if _NUMBER.fullmatch(shape):
        return "text" if _ADDRESS.fullmatch(shape) else "number"
    moment = MOMENT.fullmatch(shape)
    # Only ctime puts the year last. Elsewhere four digits after the clock are another column.
    if moment and moment["year"]:
        return "moment" if shape[0].isalpha() and moment.start("date") > 0 and not has_year(moment["date"]) else "text"
    return "moment" if moment else "text"


def is_number(cell: str) -> bool:
    return kind_of(cell) == "number"


def is_value(cell: str) -> bool:
    return kind_of(cell) in VALUE_KINDS


def is_missing(cell: str) -> bool:
    """Whether a cell is what programs write in place of a number."""
    return bool(_MISSING.fullmatch(cell))


def is_blank(cell: str) -> bool:
    return cell in ("", "-") or is_missing(cell)


def looks_like_date(text: str) -> bool:
    """Whether text was meant as a date or a time, readable or not. Addresses have colons too."""
    if re.fullmatch(r"[\da-fA-F:\[\]]+|[\d.]+:\d+", text) and not re.fullmatch(r"\d+:\d\d(:\d\d)?", text):
        return False
    return bool(_DATE.fullmatch(text) or re.search(r"\d[:h]\d\d|\d[-/ ]\w+[-/ ]\d{4}|\d{4}[-/ ]\w+[-/ ]\d", text))


@cache
def _pattern(mark: str) -> re.Pattern[str]:
    between = f"[{',' if mark == '.' else '.'}{THOUSANDS_SPACERS} ]"
    return re.compile(
        rf"(?P<sign>[+-]?)"
        rf"(?P<whole>\d+|(?P<grouped>\d{{1,3}}(?P<between>{between})\d{{3}}(?:(?P=between)\d{{3}})*)|(?=[{mark}]\d))"
        rf"(?:[{mark}](?P<decimals>\d*))?(?:[eE](?P<exponent_sign>[+-]?)(?P<exponent>\d{{1,4}}))?"
    )


def decimal_mark(cells: Iterable[str], whole_cells: Iterable[str] = ()) -> str:
    """Tell "." from "," by the cells that can be read only one way. `whole_cells` are known to be whole numbers."""
    doubtful = None
    for column, whole in ((cells, False), (whole_cells, True)):
        for cell in filter(is_number, column):
            readings = [mark for mark in ".," if _can_be_read(cell, mark, whole)]
            if len(readings) == 1:
                return readings[0]
            if readings and "," in cell:
                doubtful = cell
    if doubtful:
        raise ValueError(f"the comma in {quoted(doubtful)} may mark decimals or thousands; set decimal=',' or '.'.")
    return "."


def _can_be_read(cell: str, mark: str, whole: bool) -> bool:
    match = _pattern(mark).fullmatch(ordinary(cell))
    if not match or (match["grouped"] or "").startswith("0"):
        return False
    return not whole or bool(match["exponent"]) or not (match["decimals"] or "").strip("0")


def floats(cells: Cells, mark: str) -> Float[np.ndarray, " rows"]:
    """The nearest floats, which must be finite."""
    values = np.empty(len(cells))
    for shape in shapes(cells):
        _match(shape, mark)
        plain = shape.octets[:, np.isin(shape.octets[0], list(f"0123456789+-eE{mark}".encode()))].copy()
        plain[:, plain[0] == ord(mark)] = ord(".")
        values[shape.rows] = plain.view(f"S{plain.shape[1]}")[:, 0].astype(float)
    require(np.isfinite(values), "is not a finite number")
    return values


def exact_numbers(cells: Cells, mark: str) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
    """Whole parts, rounded down, and what is left in `PARTS`."""
    whole = np.empty(len(cells), np.int64)
    fraction = np.empty(len(cells), np.int64)
    for shape in shapes(cells):
        match = _match(shape, mark)
        exponents = shape.field(match, "exponent") * (-1 if match["exponent_sign"] == "-" else 1)
        for exponent in np.unique(exponents).tolist() if match["exponent"] else [0]:
            alike = exponents == exponent
            part = shape if alike.all() else Shape(shape.text, shape.rows[alike], shape.octets[alike])
            whole[part.rows], fraction[part.rows] = _split_at_point(part, match, exponent)
    return whole, fraction


def has_decimals(cells: Cells, mark: str) -> bool:
    return any(mark in shape.text or "e-" in shape.text.lower() for shape in shapes(cells))


def _match(shape: Shape, mark: str) -> re.Match[str]:
    problem = f"is not a finite number with the decimal mark {mark!r}"
    match = _pattern(mark).fullmatch(shape.text)
    if not match:
        raise shape.refuse(UNKNOWN_DATE if looks_like_date(shape.text) else problem)
    if match["grouped"]:  # 0,250 is not 250
        shape.require(shape.integer(shape.places(match, "whole")[:1]) > 0, problem)
    return match


def _split_at_point(
    shape: Shape, match: re.Match[str], exponent: int
) -> tuple[Int[np.ndarray, " cells"], Int[np.ndarray, " cells"]]:
    integer = shape.places(match, "whole")
    digits = integer + shape.places(match, "decimals")
    point = len(integer) + exponent
    power_at = {place: point - 1 - position for position, place in enumerate(digits)}

    def digits_between(lowest: int, highest: int) -> np.ndarray:
        """The digits of these powers of ten, as a multiple of the lowest."""
        places = [place for place in digits if lowest <= power_at[place] <= highest]
        return shape.integer(places) * np.uint64(10 ** (power_at[places[-1]] - lowest) if places else 1)

    for place in digits:
        if power_at[place] > _DECIMALS:
            shape.require(shape.integer([place]) == 0, _TOO_LARGE)
    whole = digits_between(0, _DECIMALS)
    shape.require(whole < LARGEST_TIME, _TOO_LARGE)
    whole = whole.view(np.int64)
    fraction = digits_between(-_DECIMALS, -1).view(np.int64)
    if match["sign"] == "-":
        return -whole - (fraction > 0), -fraction % PARTS
    return whole, fraction


def is_span(text: str) -> bool:
    return bool(_SPAN.fullmatch(ordinary(text)))


def is_short_span(text: str) -> bool:
    """Whether it is like "3:45", which may be minutes or hours. `nanoseconds` takes it as minutes and seconds."""
    return bool(re.fullmatch(r"\d{1,6}:\d\d(?:[.,]\d+)?", text))


def tries_in(cell: str) -> list[str] | None:
    """The durations that a cell lists, of which "-" is none; or `None` if it is blank or negative."""
    if _TIMERS.fullmatch(cell):
        cell = cell.rpartition("/")[2]
    tries = [one for one in _BETWEEN_TRIES.split(cell) if one != "-"]
    return None if any(is_blank(one) or re.match(r"[-−][\d.,:]*[1-9]", one) for one in tries) else tries


def nanoseconds(cells: Cells) -> Int[np.ndarray, " rows"]:
    totals = np.zeros(len(cells), np.int64)
    for shape in shapes(cells):
        if not (is_span(shape.text) or is_short_span(shape.text)):
            raise shape.refuse("is not a length of time such as 12ms, 1m 2.5s or 0:01:02.5")
        for term in _TERM.finditer(shape.text):
            name = term["unit"] or ("h" if term["hours"] else "m" if term["minutes"] else "s")
            unit = next(size for names, size in _NANOSECONDS.items() if re.fullmatch(names, name))
            whole = shape.field(term, "whole")
            shape.require(whole < (LARGEST_TIME - totals[shape.rows]) / unit - 1, _TOO_LARGE)
            decimals = shape.places(term, "decimals")[:15]
            part = np.rint(shape.integer(decimals) * (unit / 10 ** len(decimals)))
            totals[shape.rows] += whole * unit + part.astype(np.int64)
    return totals
