"""Text files: whether one is a log or a table, and which separator makes the most sense of its first lines."""

import io
import re
from dataclasses import replace
from itertools import chain, islice

from ..cells.dates import COMMA_IN_DATE, UNKNOWN_DATE
from ..cells.numbers import is_value, kind_of, looks_like_date
from ..packets.options import Options, Where
from ..source import TRACE_FORMATS, Source, quoted
from .layout import NO_SEPARATOR, SPACES, Layout, lay_out, split
from .logs import is_tcpdump, open_fields, open_log, open_tcpdump
from .names import has_known_name, words_of
from .rows import REMEDY
from .separated import open_separated
from .table import SAMPLE_ROWS, Table

MAX_BYTES = 16 * 2**30

_MARKS = ("\t", ";", "|", ",")  # in order of preference
_BY_POSITION = "In any other log, set column= to the position of the time among a line's fields, from 0."


def open_text(source: Source, options: Options, notes: list[str]) -> Table:
    source.limit(MAX_BYTES, f"the file is larger than {MAX_BYTES >> 30} GiB; keep only its times and sizes, or cut it.")
    blocks = source.blocks(TRACE_FORMATS)
    start = ""
    while start.count("\n") < SAMPLE_ROWS and (block := next(blocks, "")):
        start += block
    if not start.strip():
        raise ValueError("the file is empty.")
    head = list(islice(io.StringIO(start), SAMPLE_ROWS))
    whole = chain([start], blocks)
    if is_tcpdump(head):
        return open_tcpdump(head, whole, options, notes)
    if log := open_log(head, whole, options):
        return log
    if re.match(r'\s*(\{\s*"|\[\s*[\[{]|<[?!a-zA-Z])', start):
        raise ValueError(
            f"the file is JSON or markup, not a table; JSON is read with one object a line. {TRACE_FORMATS}"
        )
    if any(re.match(r"\|\s*IO Statistics", line) for line in head):
        raise ValueError(f"the file has tshark's counts for each interval, not packets. {REMEDY}.")
    try:
        layout = find_layout(head, options.decimal, options.rows)
    except ValueError as error:
        are_fields = [column.isdecimal() or f" {column}=" in start for column in options.named_columns]
        if not (any(are_fields) and str(error).startswith("found no rows")):
            raise
        layout = None
    if layout is None or _hides_fields(layout, options.named_columns):
        return open_fields(head, whole, options)
    notes += layout.notes
    data = chain([start[sum(map(len, head[: layout.lines_above])) :]], blocks)
    table = open_separated(layout, data, options.rows, notes)
    return replace(table, by_a_server=any(line.startswith("#Fields:") for line in head))  # the W3C's format


def _hides_fields(layout: Layout, columns: list[str]) -> bool:
    """Whether the lines are those of a log, in which the layout has cut off or torn the fields that are asked for."""
    # A line of other words at the top of a log passes for a header.
    is_named = any(words_of(name) == words_of(column) for name in layout.header or [] for column in columns)
    has_header = is_named or has_known_name(layout.header)
    if not columns or has_header or (layout.header and not layout.free_text) or layout.separator != SPACES:
        return False
    torn = any(cell.startswith("[") and "]" not in cell for row in layout.sample for cell in row)
    width = layout.free_text[0] if layout.free_text else layout.width
    return torn or not all(column.isdecimal() and int(column) < width for column in columns)


def find_layout(lines: list[str], decimal: str | None, where: Where) -> Layout:
    text = "".join(lines)
    found: dict[str, Layout] = {}
    for separator in (*_MARKS, NO_SEPARATOR, SPACES):
        if separator in _MARKS and separator not in text:
            continue
        if separator == "," and COMMA_IN_DATE.search(text):
            layout = lay_out([COMMA_IN_DATE.sub(" ", line) for line in lines], separator, where)
            layout = layout and replace(layout, commas_in_dates=True)
        else:
            layout = lay_out(lines, separator, where)
        if layout and (_is_one_column(layout) if separator == NO_SEPARATOR else layout.width > 1 or layout.free_text):
            found[separator] = layout
            if has_known_name(layout.header) and len(layout.sample) > len(lines) / 2:  # beyond doubt
                return layout
    if not found and where:  # the rows that it chooses may come later
        return find_layout(lines, decimal, Where(None))
    if not found:
        last = next(line.strip() for line in reversed(lines) if line.strip())
        if looks_like_date(last) and len(last) < 100:
            raise ValueError(f"found no rows of times: {quoted(last)} {UNKNOWN_DATE}.")
        raise ValueError(f"found no rows of times in the first {len(lines):,} lines. {TRACE_FORMATS} {_BY_POSITION}")
    most = max(len(layout.sample) for layout in found.values())
    likely = [layout for layout in found.values() if len(layout.sample) > most / 2]
    # A mark inside a text cell may seem to separate, but then the date before it is torn from its cell.
    best = max(likely, key=lambda layout: layout.separator in _MARKS and "moment" in map(kind_of, layout.sample[0]))
    if best.separator == ",":
        return _commas_or_decimals(best, found, lines, decimal)
    if best.separator == "\t" and SPACES in found and _is_all_values(found[SPACES]) and not best.header:
        return found[SPACES]  # columns lined up with any number of tabs
    return best


def _is_one_column(layout: Layout) -> bool:
    """With nothing else to separate them, "12 345" is two numbers."""
    return not any(" " in row[0] and kind_of(row[0]) == "number" for row in layout.sample)


def _is_all_values(layout: Layout) -> bool:
    return not layout.free_text and all(is_value(cell) for row in layout.sample for cell in row if cell)


def _commas_or_decimals(commas: Layout, found: dict[str, Layout], lines: list[str], decimal: str | None) -> Layout:
    """Is "12,5" two columns, or one?"""
    if has_known_name(commas.header):
        return commas
    single = found.get(NO_SEPARATOR)
    if single is None or len(single.sample) <= len(commas.sample) / 2:
        data = [COMMA_IN_DATE.sub(" ", line) for line in lines[commas.lines_above :]]
        data = [line for line in data if "," in line]
        within_values = sum(map(_first_comma_is_in_a_value, data)) > 0.9 * len(data)
        return found[SPACES] if SPACES in found and within_values else commas
    if not _is_all_values(commas):
        return single
    if commas.header or any("." in cell and kind_of(cell) == "number" for row in commas.sample for cell in row):
        return commas
    if decimal is not None:
        return single if decimal == "," else commas
    ends = [row[-1] for row in commas.sample]
    if has_known_name(single.header) or any(re.match(r"0\d|\d{6}", end) for end in ends):
        return single
    if kind_of(commas.sample[0][0]) == "moment" and len(set(map(len, ends))) > 1:  # a clock has fixed decimals
        return commas
    raise ValueError(
        f"{quoted(single.sample[0][0])} may be one number or two columns; "
        "set decimal=',' for one or decimal='.' for two."
    )


def _first_comma_is_in_a_value(line: str) -> bool:
    word = next(word for word in split(line, SPACES) if "," in word)
    if kind_of(word) == "number":
        return bool(re.fullmatch(r"[+-]?(\d+(\.\d{3})*,\d+([eE][+-]?\d+)?|\d{1,3}(,\d{3})+(\.\d+)?)", word))
    return is_value(word)
