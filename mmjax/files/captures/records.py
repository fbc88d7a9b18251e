"""The packets that a capture has given so far, with the addresses and ports from their headers.

The headers of many frames are read at once.
Each step moves every frame's position past one header. In a tunnel the outer addresses count, as they do for the queue.
The link types are numbered as in tcpdump.org's list.
"""

import socket
from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int, UInt8
from numpy.lib.stride_tricks import sliding_window_view

from ..packets.options import Options
from ..packets.record import ABSENT, UNKNOWN, FilePackets, Growing, Label, Labeller, Role

Numbers = Int[np.ndarray, " frames"]

_ETHERNET = 1
_COOKED = 113
_COOKED_2 = 276
_RAW = (12, 14, 101, 228, 229)
_LOOPBACK = (0, 108)
LINKS_WITH_AN_MTU = (_ETHERNET, _COOKED, _COOKED_2, *_RAW)
LINK_TYPES = (*LINKS_WITH_AN_MTU, *_LOOPBACK)

_OUTGOING = 4  # a cooked header's packet type; those below it come in

_IPV4 = 0x0800
_IPV6 = 0x86DD
_VLAN_TAGS = (0x8100, 0x88A8, 0x9100)
_MPLS = (0x8847, 0x8848)
_LONGEST_802_3 = 1500
_SNAP = 0xAAAA03_000000
_PPPOE = 0x8864
_PPP_IP = (0x21, 0x57)
_MOST_HEADERS = 16  # tags, labels or extension headers, one after another

_FRAGMENT = 44
_AUTHENTICATION = 51
_EXTENSIONS = (0, 43, 60, _FRAGMENT, _AUTHENTICATION)  # the first three hold options and routes
_WITH_PORTS = (6, 17, 33, 132, 136)  # TCP, UDP, DCCP, SCTP and UDP-Lite

# In place of a field's value:
_UNSEEN = -1  # the capture does not show it
_NONE = -2  # the packet has no such field
_BY_VERSION = -3  # IP follows, and its first four bits say which

LONGEST_RECORD = 2**27  # Wireshark's own limit


class Frames(NamedTuple):
    octets: UInt8[np.ndarray, " bytes"]
    starts: Numbers
    ends: Numbers

    def field(self, at: Numbers, size: int) -> Numbers:
        """The big-endian number at each position, or `_UNSEEN` past the captured bytes."""
        value = self.octets.take(at, mode="clip").astype(np.int64)
        for offset in range(1, size):
            value = value << 8 | self.octets.take(at + offset, mode="clip")
        return np.where(at + size <= self.ends, value, _UNSEEN)


def read_labels(
    frames: Frames, link_types: Numbers, interface: Label, flags: Numbers, with_ports: bool
) -> dict[Role, Label]:
    version, at = _find_ip(frames, link_types)
    labels: dict[Role, Label] = {
        "src": _addresses(frames, version, at + np.where(version == 4, 12, 8)),
        "dst": _addresses(frames, version, at + np.where(version == 4, 16, 24)),
        "interface": _with_devices(frames, link_types, interface),
        "direction": _directions(frames, link_types, flags),
    }
    if with_ports:
        protocol, at = _find_transport(frames, version, at)
        lacking = np.where(protocol == _UNSEEN, _UNSEEN, _NONE)
        has_ports = _is_one_of(protocol, _WITH_PORTS)
        labels["src_port"] = _numbers(np.where(has_ports, frames.field(at, 2), lacking))
        labels["dst_port"] = _numbers(np.where(has_ports, frames.field(at + 2, 2), lacking))
    return labels


def _is_one_of(values: Numbers, choices: tuple[int, ...]) -> Bool[np.ndarray, " frames"]:
    """As `np.isin`, which takes several times as long on so few choices."""
    return np.logical_or.reduce([values == choice for choice in choices])


def _find_ip(frames: Frames, link_types: Numbers) -> tuple[Numbers, Numbers]:
    """The version of IP, or `_NONE` or `_UNSEEN`; and where its header begins."""
    ether_type = np.full(len(link_types), _UNSEEN)
    at = frames.starts.copy()
    for links, type_at, length in [
        ((_ETHERNET,), 12, 14),
        ((_COOKED,), 14, 16),
        ((_COOKED_2,), 0, 20),
        (_LOOPBACK, None, 4),
        (_RAW, None, 0),
    ]:
        here = _is_one_of(link_types, links)
        if here.any():
            ether_type = np.where(here, _BY_VERSION if type_at is None else frames.field(at + type_at, 2), ether_type)
            at += length * here
    for _ in range(_MOST_HEADERS):
        tagged = _is_one_of(ether_type, _VLAN_TAGS)
        labelled = _is_one_of(ether_type, _MPLS)
        is_length = (ether_type >= 0) & (ether_type <= _LONGEST_802_3)
        if not (tagged.any() or labelled.any() or is_length.any()):
            break
        if is_length.any():
            ether_type = np.where(is_length, _snap_type(frames, at), ether_type)
            at += 8 * is_length
        rest = frames.field(at + 2, 2)
        bottom_of_stack = labelled & (rest & 0x100 != 0)
        ether_type = np.select([tagged, bottom_of_stack], [rest, _BY_VERSION], ether_type)
        at += 4 * (tagged | labelled)
    if (session := ether_type == _PPPOE).any():
        carried = frames.field(at + 6, 2)
        ether_type = np.where(session & _is_one_of(carried, (*_PPP_IP, _UNSEEN)), _BY_VERSION, ether_type)
        at += 8 * session
    version = frames.field(at, 1) >> 4
    is_ip = _is_one_of(ether_type, (_IPV4, _IPV6, _BY_VERSION)) & _is_one_of(version, (4, 6, _UNSEEN))
    return np.where(is_ip, version, np.where(ether_type == _UNSEEN, _UNSEEN, _NONE)), at


def _snap_type(frames: Frames, at: Numbers) -> Numbers:
    """An IEEE 802.3 frame has its length in the place of the type, which a SNAP header then gives (RFC 1042)."""
    header = frames.field(at, 6)
    return np.select([header == _SNAP, header == _UNSEEN], [frames.field(at + 6, 2), _UNSEEN], _NONE)


def _find_transport(frames: Frames, version: Numbers, at: Numbers) -> tuple[Numbers, Numbers]:
    """The protocol that IP carries, or `_NONE` or `_UNSEEN`; and where its header begins."""
    ipv4 = version == 4
    protocol = np.select([ipv4, version == 6], [frames.field(at + 9, 1), frames.field(at + 6, 1)], version)
    later_fragment = ipv4 & (frames.field(at + 6, 2) & 0x1FFF != 0)
    at = at + np.where(ipv4, 4 * (frames.field(at, 1) & 0xF), 40)
    for _ in range(_MOST_HEADERS):
        extension = _is_one_of(protocol, _EXTENSIONS) & (~ipv4 | (protocol == _AUTHENTICATION)) & ~later_fragment
        if not extension.any():
            break
        fragment = extension & (protocol == _FRAGMENT)
        later_fragment |= fragment & (frames.field(at + 2, 2) >> 3 != 0)
        stated = frames.field(at + 1, 1)
        length = np.select([fragment, protocol == _AUTHENTICATION], [8, 4 * (stated + 2)], 8 * (stated + 1))
        protocol = np.where(extension, np.where(stated == _UNSEEN, _UNSEEN, frames.field(at, 1)), protocol)
        at += length * extension
    return np.where(later_fragment & _is_one_of(protocol, _WITH_PORTS), _UNSEEN, protocol), at


def _addresses(frames: Frames, version: Numbers, at: Numbers) -> Label:
    names = [ABSENT, UNKNOWN]
    codes = (version != _NONE).astype(np.intp)
    for number, family, size in [(4, socket.AF_INET, 4), (6, socket.AF_INET6, 16)]:
        rows = np.flatnonzero((version == number) & (at + size <= frames.ends))
        if len(rows):
            packed = frames.octets[at[rows, None] + np.arange(size)]
            different, which = np.unique(packed.view(np.uint32 if size == 4 else "V16")[:, 0], return_inverse=True)
            codes[rows] = len(names) + which
            names += [socket.inet_ntop(family, address) for address in different.view(f"V{size}").tolist()]
    return Label(codes, names)


def _numbers(values: Numbers) -> Label:
    different, codes = np.unique(values, return_inverse=True)
    special = {_NONE: ABSENT, _UNSEEN: UNKNOWN}
    return Label(codes, [special.get(value, str(value)) for value in different.tolist()])


def _with_devices(frames: Frames, link_types: Numbers, interface: Label) -> Label:
    """A cooked capture of all devices has one interface, but gives each packet's device by its index in Linux."""
    if len(interface.names) > 1 or link_types[0] != _COOKED_2:
        return interface
    return _numbers(frames.field(frames.starts + 4, 4))


def _directions(frames: Frames, link_types: Numbers, flags: Numbers) -> Label:
    """From a cooked header's packet type, or else from the two lowest bits of pcapng's flags."""
    types = [frames.field(frames.starts, 2), frames.field(frames.starts + 10, 1)]
    packet_type = np.select([link_types == _COOKED, link_types == _COOKED_2], types, _UNSEEN)
    codes = np.select([packet_type == _OUTGOING, (packet_type >= 0) & (packet_type < _OUTGOING)], [2, 1], flags & 3)
    different, codes = np.unique(codes, return_inverse=True)
    return Label(codes, [(UNKNOWN, "in", "out", UNKNOWN)[code] for code in different.tolist()])


class Interface(NamedTuple):
    name: str
    link_type: int
    ticks_a_second: int = 1
    offset: int = 0
    section: int = 0


class RecordBlock(NamedTuple):
    """The packets of some bytes of a capture. `starts` and `captured` say where in `data` their frames are."""

    data: bytes
    seconds: Int[np.ndarray, " packets"]
    fraction: Int[np.ndarray, " packets"]
    on_wire: Int[np.ndarray, " packets"]
    starts: Int[np.ndarray, " packets"]
    captured: Int[np.ndarray, " packets"]
    interface: Int[np.ndarray, " packets"]
    flags: Int[np.ndarray, " packets"]


def words(data: bytes, starts: Int[np.ndarray, " records"], count: int, order: str) -> Int[np.ndarray, "count records"]:
    """The first `count` 32-bit words of each record, one row a word."""
    records = sliding_window_view(np.frombuffer(data, np.uint8), 4 * count).view(f"V{4 * count}")[:, 0][starts]
    return records.view(order + "u4").reshape(-1, count).T.astype(np.int64, order="C")


class CaptureRecords:
    def __init__(self, options: Options) -> None:
        self._seconds = Growing(np.int64)
        self._fraction = Growing(np.int64)
        self._sizes = Growing(np.uint32)
        self._labeller = Labeller(options.labels_all)
        self._needs_ports = options.described or options.port is not None
        self._used: set[Interface] = set()
        self.drops_by_packets: Counter[Interface] = Counter()
        self.drops_by_statistics: Counter[Interface] = Counter()

    def __len__(self) -> int:
        return len(self._sizes)

    def damaged(self, unsaved: int = 0) -> ValueError:
        whole = len(self) + unsaved
        return ValueError(
            f"the capture is damaged after packet {whole:,}; keep the sound part with editcap -r IN OUT 1-{whole}."
        )

    def extend(self, block: RecordBlock, interfaces: list[Interface]) -> None:
        self._seconds.extend(block.seconds)
        self._fraction.extend(block.fraction)
        self._sizes.extend(block.on_wire)
        rows = self._labeller.rows_to_label(len(block.starts))
        for index in np.flatnonzero(np.bincount(block.interface)):
            if interfaces[index] not in self._used:  # a sample must show every interface
                self._used.add(interfaces[index])
                rows = np.union1d(rows, [np.argmax(block.interface == index)])
        if not len(rows):
            return
        interface = Label(block.interface[rows], [one.name for one in interfaces])
        link_types = np.array([one.link_type for one in interfaces])[interface.codes]
        starts = block.starts[rows]
        frames = Frames(np.frombuffer(block.data, np.uint8), starts, starts + block.captured[rows])
        self._labeller.extend(read_labels(frames, link_types, interface, block.flags[rows], self._needs_ports))

    def done(self) -> FilePackets:
        link_types = {interface.link_type for interface in self._used}
        why = "its packets have no such headers, or were captured too short to hold them"
        if link_types and link_types.isdisjoint(LINK_TYPES):
            why = (
                f"its link type is {min(link_types)}, and only Ethernet, Linux cooked, raw IP and loopback headers are "
                "read; filter it with tshark -Y"
            )
        drops = self.drops_by_packets | self.drops_by_statistics  # both tell of the same, so the larger holds
        return FilePackets(
            "timestamps",
            "s",
            self._seconds.done(),
            self._fraction.done(),
            self._sizes.done(),
            labels=self._labeller.done(),
            why_unlabelled=why,
            frames=not link_types.isdisjoint(LINKS_WITH_AN_MTU),
            dropped=[(one.name, count) for one, count in drops.items()],
        )
