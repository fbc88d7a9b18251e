"""Who talks to whom in a trace, and choosing its packets by address, port, interface and time."""

import ipaddress
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..source import quoted
from .options import LABEL_FILTERS, Options
from .record import ABSENT, UNKNOWN, FilePackets, Label, Origin, Role

_LEAST_RETURN_SHARE = 0.01
_LISTED = 4

_Network = ipaddress.IPv4Network | ipaddress.IPv6Network
_SUBJECTS: dict[str, tuple[str, tuple[Role, ...]]] = {
    "src": ("source addresses", ("src",)),
    "dst": ("destination addresses", ("dst",)),
    "host": ("addresses", ("src", "dst")),
    "port": ("ports", ("src_port", "dst_port")),
    "interface": ("interfaces", ("interface",)),
    "direction": ("directions", ("direction",)),
}
_NO_DIRECTIONS = "only Linux cooked captures and pcapng's flags do; set src= or dst=, or where= for a table"
_MEANT_AS_IP = re.compile(r"[\d.]*\.[\d.]*|[\da-fA-F:.]*(::[\da-fA-F:.]*|/\d*)")


class Share(NamedTuple):
    """The packets that have the same names in some roles. `bytes` is `None` where there are no sizes."""

    names: dict[str, str]
    packets: int
    bytes: int | None


class Contents(NamedTuple):
    """Each list has the most packets first. A direction is a source and a destination, or the one that a table has."""

    directions: list[Share]
    ports: list[Share]
    interfaces: list[Share]


def contents_of(labels: Mapping[Role, Label], sizes: Int[np.ndarray, " packets"] | None) -> Contents:
    directions = _shares(labels, ["src", "dst"], sizes)
    return Contents(directions, _port_shares(labels, sizes), _shares(labels, ["interface"], sizes))


def _shares(
    labels: Mapping[Role, Label], roles: Sequence[Role], sizes: Int[np.ndarray, " packets"] | None = None
) -> list[Share]:
    """The names that occur together in those of `roles` that the file has, with the most packets first."""
    roles = [role for role in roles if role in labels and set(labels[role].names) - {ABSENT, UNKNOWN}]
    columns = [labels[role] for role in roles]
    if not columns or not len(columns[0].codes):
        return []
    shape = [len(column.names) for column in columns]
    keys, which = np.unique(np.ravel_multi_index([column.codes for column in columns], shape), return_inverse=True)
    counts = np.bincount(which)
    volumes = None if sizes is None else np.bincount(which, sizes)
    codes = np.unravel_index(keys, shape)
    found = []
    for i in np.argsort(-counts, kind="stable").tolist():
        names: dict[str, str] = {role: labels[role].names[code[i]] for role, code in zip(roles, codes, strict=True)}
        if {ABSENT, UNKNOWN}.isdisjoint(names.values()):
            found.append(Share(names, int(counts[i]), None if volumes is None else int(volumes[i])))
    return found


def _port_shares(labels: Mapping[Role, Label], sizes: Int[np.ndarray, " packets"] | None) -> list[Share]:
    """The packets from or to each port."""
    counts: Counter[str] = Counter()
    volumes: Counter[str] = Counter()
    for share in _shares(labels, ["src_port", "dst_port"], sizes):
        counts.update(dict.fromkeys(share.names.values(), share.packets))
        volumes.update(dict.fromkeys(share.names.values(), share.bytes or 0))
    return [Share({"port": name}, n, None if sizes is None else volumes[name]) for name, n in counts.most_common()]


def _listing(found: Sequence[Share]) -> str:
    """The first few, for a message."""
    items = [
        f"{' to '.join(map(quoted, share.names.values()))} ({share.packets:,} packet{'s' * (share.packets > 1)})"
        for share in found[:_LISTED]
    ]
    return ", ".join(items) + (f" and {len(found) - _LISTED:,} more" if len(found) > _LISTED else "")


def mixture_notes(labels: Mapping[Role, Label], options: Options) -> list[str]:
    """Each direction of each interface has a queue of its own, which a trace of several runs together."""
    notes = []
    interfaces = sorted(share.names["interface"] for share in _shares(labels, ["interface"]))
    if len(interfaces) > 1 and options.interface is None:
        named = ", ".join(map(quoted, interfaces[:_LISTED])) + ", ..." * (len(interfaces) > _LISTED)
        notes.append(
            f"the packets of {len(interfaces)} interfaces were merged into one trace. Set interface= to one of {named}."
        )
    ways = [share.packets for share in _shares(labels, ["direction"])]
    if len(ways) > 1 and ways[1] >= _LEAST_RETURN_SHARE * sum(ways):
        notes.append(
            "the capture holds packets that came in and packets that went out, so one that was forwarded counts twice. "
            "Set direction='in' for what the machine received, or direction='out' for what it sent."
        )
    host = _two_way_host(labels) if options.src is None and options.dst is None else None
    if host is not None:
        notes.append(
            "the trace mixes two directions, though each has a queue of its own. "
            f"Set dst={quoted(host)} for what that host receives, or src={quoted(host)} for what it sends."
        )
    return notes


def _two_way_host(labels: Mapping[Role, Label]) -> str | None:
    """The host with the most traffic that is answered, if there is much of that; of a pair, the main receiver."""
    pairs = [share for share in _shares(labels, ["src", "dst"]) if len(share.names) == 2]
    counts = {(share.names["src"], share.names["dst"]): share.packets for share in pairs}
    answered: Counter[str] = Counter()
    returns = 0.0
    for (src, dst), count in counts.items():
        if src != dst and (dst, src) in counts:
            answered[dst] += count
            answered[src] += count
            returns += min(count, counts[dst, src]) / 2
    if not returns or returns < _LEAST_RETURN_SHARE * sum(counts.values()):
        return None
    return answered.most_common(1)[0][0]


class Filter(NamedTuple):
    """One of the options `src` to `direction`, and whether it accepts a name."""

    option: str
    values: list[str]
    accepts: Callable[[str], bool]

    def __str__(self) -> str:
        shown = [value if value.isdecimal() else repr(value) for value in self.values]
        return f"{self.option}={' or '.join(shown)}"


def filters_of(options: Options) -> list[Filter]:
    filters = []
    for option in LABEL_FILTERS:
        given = getattr(options, option)
        if given is None:
            continue
        several = isinstance(given, Iterable) and not isinstance(given, str | _Network)
        values = [str(value).strip() for value in (given if several else [given])]
        if not values or not all(values):
            raise ValueError(f"{option} is empty; leave it out to keep every packet.")
        filters.append(Filter(option, values, _test(option, values)))
    return filters


def _test(option: str, values: list[str]) -> Callable[[str], bool]:
    if option == "interface":
        # A capture's interface is called "0 (eth0)", and either part will do.
        return lambda name: name in values or any(part in values for part in re.split(r"^(\d+) \((.*)\)$", name))
    if option == "port":
        for value in values:
            if not (value.isdecimal() and int(value) < 2**16):
                raise ValueError(f"port must be a whole number from 0 to 65535, not {value!r}.")
        ports = {str(int(value)) for value in values}
        return lambda name: not ports.isdisjoint(name.split(","))
    networks = [_network(option, value) for value in values if _is_meant_as_ip(value)]
    return partial(_is_among, {value.casefold() for value in values}, networks)


def _is_meant_as_ip(text: str) -> bool:
    return bool(_MEANT_AS_IP.fullmatch(text)) or (text.count(":") == 7 and len(text) != len("00:" * 8) - 1)


def _network(option: str, text: str) -> _Network:
    try:
        return ipaddress.ip_network(text, strict=False)
    except ValueError:
        raise ValueError(
            f"{option} must be an address such as '10.0.0.1' or a network such as '10.0.0.0/8', not {text!r}."
        ) from None


def _is_among(names: set[str], networks: list[_Network], name: str) -> bool:
    """Tables may hold host names and hardware addresses too, which match as text."""
    if name.casefold() in names:
        return True
    try:
        address = ipaddress.ip_address(name)
    except ValueError:
        return False
    mapped = getattr(address, "ipv4_mapped", None)  # as servers that listen on both families log
    return any(address in network or (mapped is not None and mapped in network) for network in networks)


def select(packets: FilePackets, filters: list[Filter], options: Options) -> FilePackets:
    """The packets that pass every filter."""
    elapsed = packets.elapsed()
    keep = elapsed >= (options.start or 0)
    if options.stop is not None:
        keep &= elapsed < options.stop
    possible = keep.copy()
    for one in filters:
        matches, unknown = _judge(packets, one)
        keep &= matches
        possible &= matches | unknown
    rows = np.flatnonzero(keep)
    if len(rows) < 2:
        window = [f"{name}={value:.12g}" for name in ("start", "stop") if (value := getattr(options, name)) is not None]
        asked = " and ".join([*map(str, filters), *window])
        found = "only one packet matches" if len(rows) else "no packet matches"
        raise ValueError(f"{found} {asked}. {_holdings(packets)}")
    if doubtful := np.count_nonzero(possible) - len(rows):
        packets.notes.append(
            f"{doubtful:,} packets were left out because they do not show what the filter asks for: they are later "
            "fragments, were captured too short, or are of an unknown link type."
        )
    chosen = packets.chosen(rows)
    chosen.origin = Origin(rows, float(elapsed[rows].min()), float(np.diff(np.sort(elapsed, kind="stable")).max()))
    return chosen


def _judge(packets: FilePackets, one: Filter) -> tuple[np.ndarray, np.ndarray]:
    """Which packets match, and of which it cannot be told."""
    subject, roles = _SUBJECTS[one.option]
    labels = [packets.labels[role] for role in roles if role in packets.labels]
    if all(name in (ABSENT, UNKNOWN) for label in labels for name in label.names):
        why = _NO_DIRECTIONS if one.option == "direction" else packets.why_unlabelled
        raise ValueError(f"{one} cannot be applied, since the file shows no {subject}: {why}. {_holdings(packets)}")
    matches = np.zeros(len(packets), bool)
    unknown = np.zeros(len(packets), bool)
    for codes, names in labels:
        matches |= np.array([one.accepts(name) for name in names])[codes]
        unknown |= np.array([name == UNKNOWN for name in names])[codes]
    return matches, unknown


def _holdings(packets: FilePackets) -> str:
    found = zip(("Addresses", "Ports", "Interfaces"), contents_of(packets.labels, None), strict=True)
    listed = "".join(f" {title}: {_listing(items)}." for title, items in found if items)
    return f"The file holds {len(packets):,} packets over {packets.elapsed().max():.6g} s.{listed}"


def drop_notes(packets: FilePackets, filters: list[Filter]) -> list[str]:
    """Warn of the packets that a capture missed on the chosen interfaces."""
    names = packets.labels["interface"].names if packets.dropped else []
    # A cooked capture's devices share the one count of drops, under a name that is none of theirs.
    others = {name for one in filters if one.option == "interface" for name in names if not one.accepts(name)}
    counts = [count for name, count in packets.dropped if name not in others]
    if not counts:
        return []
    return [
        f"the capture says that it dropped {sum(counts):,} packets, which the trace lacks. Drops come in the bursts, "
        "so a buffer comes out too small. Capture again with a larger buffer and fewer bytes: dumpcap -B 256 -s 96."
    ]
