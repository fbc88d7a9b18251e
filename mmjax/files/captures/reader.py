"""Times and wire lengths from pcap and pcapng.

dpkt's readers give one packet at a time, round its time to a float and drop its length on the wire. So the headers are
read here, a block of the file at once.
"""

import struct
from collections import Counter

import numpy as np
from jaxtyping import Int

from ..packets.options import Options
from ..packets.record import LARGEST_TIME, PARTS, FilePackets
from ..source import Source
from .records import LONGEST_RECORD, CaptureRecords, Interface, RecordBlock, words

MAX_BYTES = 256 * 2**30

# Each magic number's ticks in a second, and the bytes of a packet's header. The last is of an old patch for Linux.
_FLAVOURS = {0xA1B2C3D4: (10**6, 16), 0xA1B23C4D: (10**9, 16), 0xA1B2CD34: (10**6, 24)}
_MAGIC = {struct.pack(order + "I", magic): (order, *rest) for magic, rest in _FLAVOURS.items() for order in "<>"}
_FILE_HEADER = 24

_SECTION = 0x0A0D0D0A
_INTERFACE, _OBSOLETE_PACKET, _SIMPLE_PACKET, _STATISTICS, _PACKET = 1, 2, 3, 5, 6  # the other kinds of block
_PACKET_BLOCKS = (_PACKET, _OBSOLETE_PACKET)
_BYTE_ORDERS = {struct.pack(order + "I", 0x1A2B3C4D): order for order in "<>"}
_PACKET_HEADER = 28
_EMPTY_PACKET = _PACKET_HEADER + 4  # every block ends with its size again
_EMPTY_BLOCK = 12
_NAME, _RESOLUTION, _OFFSET = 2, 9, 14  # options of an interface
_FLAGS, _DROPS_SINCE_LAST = 2, 4  # options of a packet
_INTERFACE_DROPS, _SYSTEM_DROPS = 5, 7  # options of the statistics, counted from the capture's start
_MOST_OPTIONS = 64  # of a packet


def is_capture(head: bytes) -> bool:
    return head[:4] in _MAGIC or is_pcapng(head)


def read_capture(source: Source, options: Options) -> FilePackets:
    columns = (options.column, options.size_column, options.duration_column, options.end_column)
    if options.kind == "gaps" or options.unit not in (None, "s") or any(name not in (None, "none") for name in columns):
        raise ValueError("a capture says itself what its times are; leave out kind=, unit= and the names of columns.")
    if options.where or options.stamps == "end":
        raise ValueError("a capture has no columns or durations; leave out where= and stamps=.")
    source.limit(MAX_BYTES, f"the capture is larger than {MAX_BYTES >> 30} GiB; cut it with editcap -s 64 or -c.")
    reader = Pcapng(options) if is_pcapng(source.head) else Pcap(source, options)
    rest = b""
    while block := source.read():
        rest += block
        rest = rest[reader.take(rest) :]
        options.check_count(len(reader.records))
    packets = reader.records.done()
    if rest or source.cut_off:
        packets.notes.append(f"the capture is cut off after {len(packets):,} whole packets; those were read.")
    return packets


class Pcap:
    def __init__(self, source: Source, options: Options) -> None:
        self.records = CaptureRecords(options)
        header = source.read(_FILE_HEADER)
        if len(header) < _FILE_HEADER:
            raise ValueError("the capture ends inside its header, so it holds no packets.")
        self._order, self._ticks, self._header_size = _MAGIC[header[:4]]
        (link_type,) = struct.unpack(self._order + "20xI", header)
        self._interface = Interface("0", link_type & 0xFFFF)  # the upper bits tell of the checksum

    def take(self, data: bytes) -> int:
        """Keep the whole packets at the start of `data`, and return how many bytes they were."""
        captured_at = struct.Struct(self._order + "8xI").unpack_from
        header_size = self._header_size
        last_header = len(data) - header_size
        found = []
        at = 0
        while at <= last_header:
            found.append(at)
            at += header_size + captured_at(data, at)[0]
        if not found:
            return 0
        starts = np.array(found)
        header = words(data, starts, 4, self._order)
        _, ticks, captured, on_wire = header
        # Some writers round up to a full second's worth of ticks; more than that is not a time.
        sound = (captured <= LONGEST_RECORD) & (on_wire > 0) & (on_wire <= LONGEST_RECORD) & (ticks <= self._ticks)
        if not sound.all():
            raise self.records.damaged(int(np.argmin(sound)))
        whole = len(found) - (at > len(data))
        seconds, ticks, captured, on_wire = header[:, :whole]
        carry = ticks == self._ticks
        fraction = np.where(carry, 0, ticks) * (PARTS // self._ticks)
        frames = starts[:whole] + header_size
        zeros = np.zeros(whole, np.intp)
        block = RecordBlock(data, seconds + carry, fraction, on_wire, frames, captured, interface=zeros, flags=zeros)
        self.records.extend(block, [self._interface])
        return at if whole == len(found) else found[-1]


def is_pcapng(head: bytes) -> bool:
    return head[:4] == _SECTION.to_bytes(4) and head[8:12] in _BYTE_ORDERS


class Pcapng:
    def __init__(self, options: Options) -> None:
        self.records = CaptureRecords(options)
        self._order = "<"
        self._section = 0
        self._interfaces: list[Interface] = []

    def take(self, data: bytes) -> int:
        """Keep the packets in the whole blocks at the start of `data`, and return how many bytes those were."""
        header = struct.Struct(self._order + "II").unpack_from
        end = len(data)
        last_header = end - _EMPTY_BLOCK
        packets: list[int] = []
        at = 0
        while at <= last_header:
            kind, size = header(data, at)
            if kind in _PACKET_BLOCKS and _EMPTY_PACKET <= size <= end - at:
                packets.append(at)
                at += size
                continue
            if kind == _SECTION:
                self._keep(data, packets)
                self._begin_section(data[at + 8 : at + 12])
                header = struct.Struct(self._order + "II").unpack_from
                _, size = header(data, at)
            least = _EMPTY_PACKET if kind in _PACKET_BLOCKS else _EMPTY_BLOCK
            sound = size % 4 == 0 and least <= size <= LONGEST_RECORD
            if sound and at + size > end:
                break
            if not sound or data[at + 4 : at + 8] != data[at + size - 4 : at + size]:
                self._keep(data, packets)
                raise self.records.damaged()
            if kind == _INTERFACE:
                self._keep(data, packets)
                self._add_interface(data[at : at + size])
            elif kind == _STATISTICS:
                self._add_statistics(data[at : at + size])
            elif kind == _SIMPLE_PACKET:
                raise ValueError("the capture holds simple packet blocks, which have no times; capture it again.")
            at += size
        self._keep(data, packets)
        return at

    def _begin_section(self, byte_order: bytes) -> None:
        if byte_order not in _BYTE_ORDERS:
            raise self.records.damaged()
        self._order = _BYTE_ORDERS[byte_order]
        self._section += 1
        self._interfaces = []

    def _add_interface(self, block: bytes) -> None:
        options = self._options(block[16:-4])
        try:
            (link_type,) = struct.unpack_from(self._order + "8xH10x", block)
            (resolution,) = options.get(_RESOLUTION, b"\x06")
            (offset,) = struct.unpack(self._order + "q", options.get(_OFFSET, bytes(8)))
        except (struct.error, ValueError):
            raise self.records.damaged() from None
        ticks = 2 ** (resolution & 0x7F) if resolution & 0x80 else 10**resolution
        if ticks > PARTS or abs(offset) > LARGEST_TIME // 2:
            raise self.records.damaged()
        name = options.get(_NAME, b"").rstrip(b"\0").decode(errors="replace")
        label = str(len(self._interfaces)) + f" ({name})" * bool(name)
        self._interfaces.append(Interface(label, link_type, ticks, offset, self._section))

    def _add_statistics(self, block: bytes) -> None:
        (index,) = struct.unpack_from(self._order + "8xI", block)
        options = self._options(block[20:-4])
        counts = [options.get(code, b"") for code in (_INTERFACE_DROPS, _SYSTEM_DROPS)]
        drops = [struct.unpack(self._order + "q", count)[0] for count in counts if len(count) == 8]
        if index < len(self._interfaces):  # a count of all ones is unknown
            self.records.drops_by_statistics |= Counter({self._interfaces[index]: sum(n for n in drops if n > 0)})

    def _options(self, data: bytes) -> dict[int, bytes]:
        options = {}
        at = 0
        while at + 4 <= len(data):
            code, length = struct.unpack_from(self._order + "HH", data, at)
            if not code:
                break
            options[code] = data[at + 4 : at + 4 + length]
            at += 4 + length + -length % 4
        return options

    def _flags_and_drops(
        self, data: bytes, starts: Int[np.ndarray, " packets"], ends: Int[np.ndarray, " packets"]
    ) -> Int[np.ndarray, "2 packets"]:
        """Two of the options that stand between `starts` and `ends`. Each step reads one option of every packet."""
        flags, drops = found = np.zeros((2, len(starts)), np.int64)
        rows = np.arange(len(starts))
        for _ in range(_MOST_OPTIONS):
            has_room = starts + 8 <= ends[rows]
            rows, starts = rows[has_room], starts[has_room]
            if not len(rows):
                break
            head, first, second = words(data, starts, 3, self._order)
            code, length = self._halves(head)
            low, high = (first, second) if self._order == "<" else (second, first)
            flags[rows] |= first * (code == _FLAGS)
            drops[rows] += low * ((code == _DROPS_SINCE_LAST) & (length == 8) & (high == 0))
            starts = np.where(code == 0, len(data), starts + 4 + length + -length % 4)
        return found

    def _halves(self, word: Int[np.ndarray, " n"]) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
        """The two 16-bit fields of a word, in the order of the file."""
        return (word & 0xFFFF, word >> 16) if self._order == "<" else (word >> 16, word & 0xFFFF)

    def _keep(self, data: bytes, packets: list[int]) -> None:
        """Move the packets that begin at these places in `data` to the records, and empty the list."""
        if not packets:
            return
        starts = np.array(packets)
        packets.clear()
        kind, size, interface, high, low, captured, on_wire = words(data, starts, 7, self._order)
        # The obsolete packet block shares the interface's word with a count of drops.
        half_word, obsolete_drops = self._halves(interface)
        interface = np.where(kind == _OBSOLETE_PACKET, half_word, interface)
        (size_again,) = words(data, starts + size - 4, 1, self._order)
        sound = (size % 4 == 0) & (size == size_again) & (interface < len(self._interfaces))
        if not sound.all():
            raise self.records.damaged(int(np.argmin(sound)))
        captured = np.minimum(captured, size - _EMPTY_PACKET)
        frames = starts + _PACKET_HEADER
        flags, drops = self._flags_and_drops(data, frames + captured + -captured % 4, starts + size - 4)
        drops += obsolete_drops * ((kind == _OBSOLETE_PACKET) & (obsolete_drops != 0xFFFF))
        stamp = (high.astype(np.uint64) << np.uint64(32)) | low.astype(np.uint64)
        seconds = np.empty_like(low)
        fraction = np.empty_like(low)
        for index in np.flatnonzero(np.bincount(interface)).tolist():
            one = self._interfaces[index]
            ticks = one.ticks_a_second
            here = interface == index
            whole, part = (x.astype(np.int64) for x in np.divmod(stamp[here], np.uint64(ticks)))
            seconds[here] = whole + one.offset
            fraction[here] = part * (PARTS // ticks) + (part * (PARTS % ticks / ticks)).astype(np.int64)
            self.records.drops_by_packets[one] += int(drops[here].sum())
        block = RecordBlock(data, seconds, fraction, on_wire, frames, captured, interface, flags)
        self.records.extend(block, self._interfaces)
