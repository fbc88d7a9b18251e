"""Text with one record a line: JSON Lines, servers' logs, and what tshark and tcpdump print."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

from ..cells.dates import DATE
from ..packets.options import Options
from ..source import TRACE_FORMATS, quoted
from .layout import is_remark
from .names import has_known_name
from .table import MEND, Batch, Table, Wanted, batch_of

Record = dict[str, str]
Parser = Callable[[str], Record | None]

# What tshark and tcpdump say before and after their packets.
_CHATTER = re.compile(
    r"\s*(?:\^C)?(?:\x1a?\s*$|Capturing on |Running as |listening on |reading from |dropped privs|t(?:shark|cpdump): "
    r"|\*\* |\$ |\d+ packets?\b)"
)

_JSON = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)  # as text, numbers keep their digits
# The line before each record in Elasticsearch's bulk format, which `tshark -T ek` writes.
_BULK_ACTION = re.compile(r'\{\s*"index"\s*:\s*\{\s*"_index"')
_QUOTED = r'"[^"\\]*(?:\\.[^"\\]*)*"'
_ACCESS = re.compile(
    r"(?:[^\s,]+ (?=[^\s-]\S* - ))?(?P<client>[^\s,]+)(?:, \S+)* \S+ [^\[]+ "
    r'\[(?P<time>[^\]]+)\] ".*?" (?P<status>\d{3}|-) '
    rf"(?P<bytes>\d+|-)(?!\S)(?: {_QUOTED} {_QUOTED})?"
)
_SQUID = re.compile(r"(?P<time>\d+\.\d{3}) +(?P<duration_ms>-?\d+) (?P<client>\S+) [A-Z_]+/\d{3} (?P<bytes>\d+) ")
_TRIES = r'[\d-][^\s",]*+(?:(?:, | : )[\d-][^\s",=]*+(?!=))+'  # as nginx lists them
_VALUE = rf'(?>{_QUOTED}|\[[^\]]*\][^\s"]*|{_TRIES}|[^\s"]+)'
_FIELD = re.compile(rf"(?:([\w.@-]+)=)?({_VALUE})")
_PAIRS = re.compile(rf"\s*(?:[\w.@-]+={_VALUE}?(?:\s+|$)){{2,}}")
# Three fields, of which the first stands for all.
_SYSLOG = re.compile(r"[A-Z][a-z]{2} +\d\d? \d\d:\d\d:\d\d(?:\.\d+)?")
_TSHARK = re.compile(
    r" *\d+ +(?P<Time>\*REF\*|\d[\d.,:/-]*Z?(?: [\d.,:]+Z?)?) +(?:\S+ +)*?"
    r"(?P<Source>\S*+) *(?:→|->) +(?P<Destination>\S+) +(?P<Protocol>\S++)(?: +\S++)*? +(?P<Length>\d+)(?:\s|$)"
)

_TCPDUMP_PACKET = re.compile(
    r"(?:^|\s)(?:IP6? (?:\S+ > \S+:|\((?:tos|class|flowlabel|hlim) )"
    r"|ARP, (?:Request|Reply|Ethernet)|ethertype \w+ \(0x)"
)
_TCPDUMP = re.compile(
    rf" {{0,4}}(?:\d+  +)?(?P<time>\d+\.\d{{6,9}}|(?:(?:{DATE}) )??\d\d:\d\d:\d\d\.\d+)\s+(?=\S)"
    r"(?:.*?IP6? (?P<src>\S+) > (?P<dst>\S+):)?"
)
_SAVE_A_CAPTURE = (
    "the file is tcpdump's text, whose lengths are those of payloads and not those on the wire{}. "
    "Save a capture with tcpdump -w trace.pcap, and read that instead."
)


class _Format(NamedTuple):
    """`parse` gives `None` for a line that is not `what`."""

    what: str
    parse: Parser
    first_keys: tuple[str, ...] = ()
    by_a_server: bool = False


def _open_records(form: _Format, sample: list[Record], blocks: Iterable[str], excused: Callable[[str], bool]) -> Table:
    """The columns are the keys in `sample`, the first records of `blocks`. Other lines are errors unless `excused`."""
    header = list(dict.fromkeys([*form.first_keys, *(key for record in sample for key in record)]))

    def cell(record: Record, index: int) -> str:
        return record.get(header[index], "")

    def batches(_: Wanted) -> Iterator[Batch]:
        number = 0
        for block in blocks:
            records = {}
            for line in block.removesuffix("\n").split("\n"):
                number += 1
                if record := form.parse(line):
                    records[number] = record
                elif not (excused(line) or _CHATTER.match(line)):
                    raise ValueError(f"line {number}, {quoted(line)}, is not {form.what}; {MEND}.")
            yield batch_of(list(records), list(records.values()), cell)

    rows = [[cell(record, index) for index in range(len(header))] for record in sample]
    return Table(header, rows, batches, by_a_server=form.by_a_server)


def open_log(head: list[str], blocks: Iterable[str], options: Options) -> Table | None:
    """The log whose first lines are `head`, or `None` if they are not those of a log."""
    lines = _lines_to_judge(head, options)
    positions = [int(column) for column in options.named_columns if column.isdecimal()]
    for form in [
        _Format("a JSON object", _json_record),
        _Format("a line of an access log", partial(_with_fields, _access_record, positions), ("time", "bytes"), True),
        _Format("a line of Squid's log", partial(_with_fields, _squid_record, positions), ("time", "bytes"), True),
        _Format("tshark's summary of a packet", _tshark_record, ("Time", "Length")),
        _Format("a line of key=value pairs", _pairs_record),
    ]:
        records = list(filter(None, map(form.parse, lines))) if any(map(form.parse, lines[:20])) else []
        if len(records) > max(len(lines) / 2, 1):
            return _open_records(form, records, blocks, partial(_is_passed_over, options))
    return None


def open_fields(head: list[str], blocks: Iterable[str], options: Options) -> Table:
    """Any other log, as the fields of its lines."""
    records = list(filter(None, map(_fields_record, _lines_to_judge(head, options))))
    if max(map(len, records), default=0) < 2:
        raise ValueError(f"found no rows of times in the first {len(head):,} lines. {TRACE_FORMATS}")
    form = _Format("a line of fields", _fields_record)
    return _open_records(form, records, blocks, partial(_is_passed_over, options))


def _lines_to_judge(head: list[str], options: Options) -> list[str]:
    lines = [line for line in head if line.strip() and not _holds_no_record(line)]
    chosen = list(filter(options.rows.may_match_line, lines))
    return chosen if len(chosen) > 1 else lines


def _is_passed_over(options: Options, line: str) -> bool:
    return _holds_no_record(line) or not options.rows.may_match_line(line)


def _fields(line: str, start: int = 0) -> list[tuple[str, str]]:
    """Each field's key, if it has one, and its value without quotes or brackets."""
    found = _FIELD.findall(line, start)
    return [(key, value[1:-1] if value[0] + value[-1] in ('""', "[]") else value) for key, value in found]


def _fields_record(line: str) -> Record | None:
    fields = [] if is_remark(line) else _fields(line)
    by_position = {f"field {n}": value for n, (_, value) in enumerate(fields)}
    if date := _SYSLOG.match(line):
        by_position["field 0"] = date[0]
    return by_position | {key: value for key, value in fields if key} or None


def _with_fields(parse: Parser, positions: list[int], line: str) -> Record | None:
    record = parse(line)
    if not (record and positions):
        return record
    return record | {f"field {n}": value for n, (_, value) in enumerate(_fields(line)) if n in positions}


def _holds_no_record(line: str) -> bool:
    return is_remark(line) or bool(_BULK_ACTION.match(line))


def _json_record(line: str) -> Record | None:
    if _BULK_ACTION.match(line):
        return None
    try:
        value = _JSON.decode(line.lstrip("\x1e"))
        return _flattened(value, "") if isinstance(value, dict) else None
    except (ValueError, RecursionError):
        return None


def _flattened(value: dict[str, object], prefix: str) -> Record:
    record = {}
    for key, item in value.items():
        if isinstance(item, list) and item:  # tshark lists a field's values, with the outermost header's first
            item = item[0]
        if isinstance(item, str):
            record[prefix + key] = item
        elif isinstance(item, bool):
            record[prefix + key] = str(item).lower()
        elif isinstance(item, dict):
            record |= _flattened(item, f"{prefix}{key}.")
    return record


def _access_record(line: str) -> Record | None:
    """The common or the combined format. Fields that follow it go by their keys, or as "extra 1" and so on."""
    if not (match := _ACCESS.match(line)):
        return None
    extras = enumerate(_fields(line, match.end()), 1)
    return {key or f"extra {n}": value for n, (key, value) in extras} | match.groupdict()


def _squid_record(line: str) -> Record | None:
    return match.groupdict() if (match := _SQUID.match(line)) else None


def _pairs_record(line: str) -> Record | None:
    return {key: value for key, value in _fields(line) if key} if _PAIRS.fullmatch(line) else None


def _tshark_record(line: str) -> Record | None:
    match = ("→" in line or "->" in line) and _TSHARK.match(line.replace("\t", " "))
    return match.groupdict() if match else None


def is_tcpdump(head: list[str]) -> bool:
    lines = [line for line in head if line.strip() and not _is_continuation(line)]
    has_header = any(has_known_name(re.split(r"[,;|\t]", line)) for line in lines[:1])
    return not has_header and sum(bool(_TCPDUMP_PACKET.search(line)) for line in lines) > len(lines) / 10


def open_tcpdump(head: list[str], blocks: Iterable[str], options: Options, notes: list[str]) -> Table:
    """It has times and addresses, but no sizes that a queue could use."""
    records = list(filter(None, map(_tcpdump_record, head)))
    if not records or options.size_column not in (None, "none"):
        raise ValueError(_SAVE_A_CAPTURE.format("" if records else ", and no line begins with a time"))
    times = [record["time"] for record in records]
    if times[0].startswith("00:00:00.000000") and times != sorted(times) and options.kind != "gaps":  # -ttt
        raise ValueError(_SAVE_A_CAPTURE.format(", and whose times are gaps here") + " Or set kind='gaps'.")
    if options.size_column is None:
        notes.append(_SAVE_A_CAPTURE.format(", so no sizes were read"))
    form = _Format("a line of tcpdump's with a time", _tcpdump_record, ("time",))
    return _open_records(form, records, blocks, _is_detail)


def _is_continuation(line: str) -> bool:
    return line.startswith(("\t", "    "))


def _is_detail(line: str) -> bool:
    """Whether a line tells more of the packet above, as with -v, -x and -A."""
    return _is_continuation(line) or not _TCPDUMP_PACKET.search(line)


def _tcpdump_record(line: str) -> Record | None:
    return match.groupdict("") if (match := _TCPDUMP.match(line)) else None
