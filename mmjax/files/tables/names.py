"""What the names of columns mean.

A name is matched in lower case, with single spaces between its words, with or without its unit. Each list of patterns
is in order of preference.
"""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from ..packets.record import TIME_UNITS, Role

_UNITS = {
    **{unit: spellings for unit, (_, spellings) in TIME_UNITS.items()},
    "bytes": "b|bytes?|octets?",
    "bits": "bits?",
    "kB": "ki?b|kbytes?|kilobytes?",
}
TIMESTAMPS = (
    "(layers (frame )?)?frame time epoch",
    "frame time relative",
    "(packet |pkt |arrival |unix |epoch )?(time ?stamps?|ts)|(unix|epoch|arrival|relative|absolute) ?times?"
    "|time (epoch|relative)|epoch|arrivals?|date ?time|zeitstempel",
    "frame time( utc)?",
)
TIMES = ("(ws col )?(cls )?times?|t|zeit|temps|tiempo|tempo|czas",)
"""Wireshark shows gaps under this heading too, when it is set to."""
GAPS = (
    "frame time delta displayed",
    "frame time delta",
    "(packet )?(gaps?|inter ?arrivals?( times?)?|iats?|intervals?)|inter ?packet (gap|time)s?"
    "|delta( ?t| ?time)?( displayed)?|time ?(delta|diff|gap)|dt",
)
STARTS = (
    "(interval )?start(ed)?( at| ?time(stamp)?| utc)?|(arrived|received|created|submitted) at|submit time"
    "|time (local|iso8601)|realtime timestamp",
)
START_WORDS = "start(?:ed)?|begin|began|entry|arriv(?:al|ed)"
END_WORDS = "end(?:ed)?|finish(?:ed)?|stop(?:ped)?|complet(?:ed|ion)|exit|depart(?:ure|ed)"
ENDS = (f"(.+ )?({END_WORDS})( at| ?(date ?)?time(stamp)?| ts| utc)?",)
NGINX_TIMES = ("time (local|iso8601)|msec",)
ARRIVALS = ("(arriv|submit|created|received|(en)?queued).*",)
METRICS = ("metric( name)?",)
MESSAGES = ("msg|message|event",)
DATES = ("date|day|datum|fecha|data",)
SIZES = (
    "(layers (frame )?)?frame len(gth)?|(wire|orig|original) ?len(gth)?",
    "(ws col )?(packet|pkt|frame)? ?(len|lengths?|sizes?)|länge|größe|taille|longueur|tamaño|longitud",
    "bytes|octets|bits",
)
RESPONSE_SIZES = ("(body )?bytes sent|sc bytes|(.+ )?response (body )?(size|bytes|len|length)|content length",)
OTHER_SIZES = ("(packet|pkt|frame|wire) bytes", *RESPONSE_SIZES)
DURATIONS_IN_SECONDS = ("(service|processing|execution|exec|run) ?time", "(.+ )?duration|dur|dauer|request time|rt")
DURATIONS = (*DURATIONS_IN_SECONDS, "(.+ )?latency|(response|resp) ?time|time taken|elapsed( time)?|took|service")
_COUNTED = (
    "(packet|pkt|frame|request|req|hit|event|arrival|call|querie|message|connection|session|invocation|visit)s"
    "|anzahl|pakete|anfragen"
)
COUNTS = (
    f"(.+ )?({_COUNTED})( .+)?|((packet|pkt|frame|request|event) )?(counts?|cnt)|n|[kmg]?[pqrt]ps",
    ".+ per (s|sec|second|min|minute|hour|interval|tick)|(req|bytes|[kmg]?bits?) s(ec)?",
)
LIKELY_COUNTS = ("(.+ )?(counts?|cnt|errors|total|rate|throughput|[kmg]?bps)( .+)?",)
ROW_NUMBERS = ("no|nr|frame number|index|id|seq|sequence( number)?|index level 0",)

_FROM = "(src|source|client|remote|sender|orig|quelle)"
_TO = "(dst|dest|destination|server|receiver|target|resp|ziel)"
_ADDRESS = "( ?(ip|ipv[46]))?( ?(addr|address|host))?"
_LAYER = "(layers )?(ip|ipv[46]|tcp|udp|sctp|l4|id|request|ws col( def| res| unres)?) "
LABELS: dict[Role, tuple[str, ...]] = {
    "src": (f"({_LAYER})?{_FROM}{_ADDRESS}|id orig h|c ip|saddr|sa|from", "ip|ip address|address|addr", "eth src"),
    "dst": (f"({_LAYER})?{_TO}{_ADDRESS}|id resp h|s ip|daddr|da|to", "host|host ?name", "eth dst"),
    "src_port": (f"({_LAYER})?{_FROM} ?(port|pt)|id orig p|c port|sport|sp",),
    "dst_port": (f"({_LAYER})?{_TO} ?(port|pt)|id resp p|s port|dport|dp", "((tcp|udp) )?port"),
    "interface": ("(frame )?interface name|if ?name", "(frame )?interface( id)?|iface|intf|if ?index|dev|device|nic"),
}


def words_of(name: str) -> list[str]:
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+", name.lower())


def unit_called(text: str) -> str | None:
    """The unit that a cell such as "[ms]" names."""
    word = " ".join(words_of(text))
    return next((unit for unit, pattern in _UNITS.items() if re.fullmatch(pattern, word)), None)


@lru_cache(maxsize=1024)
def name_and_unit(name: str) -> tuple[str, str | None]:
    """Split "Time (ms)" or "time_ms". Brackets that hold no known unit give the unit "?"."""
    words = words_of(name)
    unit = unit_called(words[-1]) if words and "\ufffds" not in name else None  # µ in an unknown code page
    if unit and len(words) > 1:
        return " ".join(words[:-2] if words[-2] == "in" else words[:-1]), unit
    bare = re.sub(r"[(\[].*", "", name)
    return " ".join(words_of(bare)), unit or (None if bare == name else "?")


@lru_cache(maxsize=4096)
def is_one_of(name: str, patterns: tuple[str, ...]) -> bool:
    spellings = (name_and_unit(name)[0], " ".join(words_of(name)))
    return any(re.fullmatch(pattern, spelling) for pattern in patterns for spelling in spellings)


def is_known_name(name: str) -> bool:
    return is_one_of(name, TIMESTAMPS + TIMES + GAPS + SIZES)


def has_known_name(cells: Iterable[str] | None) -> bool:
    return any(map(is_known_name, cells or ()))
