"""The file that holds results and checkpoints: a header, slots for a snapshot, and rows of draws.

docs/storage.md gives the layout. A write fills the spare slot and appends rows, and only then
points the header at them, so the file is whole at every moment.
"""

import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import BinaryIO, NamedTuple

VERSION = 7
_MAGIC = b"\x89jaxmc\r\n"
_FIELDS = struct.Struct("<8sIBBBxQIIQI12x")
HEADER_SIZE = _FIELDS.size + 4
_PIECE = 2**23


class Header(NamedTuple):
    num_slots: int = 0  # 0 until the first commit
    active: int = 0
    spare_is_whole: int = 0
    slot_size: int = 0
    first_crc: int = 0
    second_crc: int = 0
    rows_size: int = 0
    rows_crc: int = 0

    def slot_start(self, slot: int) -> int:
        return HEADER_SIZE + slot * self.slot_size

    @property
    def rows_start(self) -> int:
        return self.slot_start(self.num_slots)


class Archive:
    """An unbuffered, open file in this format. An empty file counts as one with no commit."""

    def __init__(self, file: BinaryIO, name: str) -> None:
        self._file, self.name = file, name
        self.version = VERSION  # until a header says otherwise
        self.header = self.read_header()

    def read_header(self) -> Header:
        size = self._file.seek(0, os.SEEK_END)
        if size == 0:
            return Header()
        raw = self._read(0, min(size, HEADER_SIZE))
        if not _MAGIC.startswith(raw[: len(_MAGIC)]):
            raise self.error("is not a jaxmc result or checkpoint, or its start is corrupt")
        if size < HEADER_SIZE:
            raise self.error("is cut short")
        if zlib.crc32(raw[:-4]) != int.from_bytes(raw[-4:], "little"):
            raise self.error("is corrupt: its header fails its checksum")
        _, version, *fields = _FIELDS.unpack(raw[:-4])
        if version > VERSION:
            raise ValueError(
                f"{self.name} has format version {version}, which is newer than this library's "
                f"({VERSION}). Upgrade jaxmc to open it."
            )
        header, self.version = Header(*fields), version
        if size < (needed := header.rows_start + header.rows_size):
            raise self.error(f"is cut short: it has {size:,} of {needed:,} bytes")
        if header.num_slots > 2 or header.active > 1:
            raise self.error("is corrupt: its header is out of range")
        return header

    def read_snapshot(self) -> bytes:
        """The committed snapshot, padded with zeros."""
        header, slots = self.header, {}
        for slot, crc in enumerate((header.first_crc, header.second_crc)[: header.num_slots]):
            if slot == header.active or header.spare_is_whole:
                slots[slot] = self._read(header.slot_start(slot), header.slot_size)
                if zlib.crc32(slots[slot]) != crc:
                    raise self.error("is corrupt: its state fails its checksum")
        if header.active not in slots:
            raise self.error("is cut short: nothing has been saved in it")
        return slots[header.active]

    def read_rows(self, row_size: int) -> Iterator[bytes]:
        """The committed rows, a few at a time. The checksum is tested after the last."""
        header, crc, piece = self.header, 0, row_size * max(1, _PIECE // max(row_size, 1))
        for offset in range(0, header.rows_size, max(piece, 1)):
            data = self._read(header.rows_start + offset, min(piece, header.rows_size - offset))
            crc = zlib.crc32(data, crc)
            yield data
        if crc != header.rows_crc:
            raise self.error("is corrupt: its draws fail their checksum")

    def has_room(self, snapshot: bytes) -> bool:
        """Whether `commit` can put this snapshot in this file."""
        fits = self.header.num_slots == 0 or len(snapshot) <= self.header.slot_size
        return fits and self.version == VERSION

    def commit(self, snapshot: bytes, new_rows: Iterable[bytes], num_slots: int) -> None:
        """Replace the snapshot and append rows, all or nothing."""
        self._write_header(self.header._replace(spare_is_whole=0))
        header = self.header
        if header.num_slots == 0:
            header = Header(num_slots, slot_size=len(snapshot) + 256 * (num_slots - 1))
            slots = list(range(num_slots))  # taking all the space now, while there is some
        else:
            slots = [1 - header.active]
        assert len(snapshot) <= header.slot_size
        snapshot = snapshot.ljust(header.slot_size, b"\0")
        crcs = [header.first_crc, header.second_crc]
        for slot in slots:
            self._write(header.slot_start(slot), snapshot)
            crcs[slot] = zlib.crc32(snapshot)
        size, crc = header.rows_size, header.rows_crc
        for data in new_rows:
            self._write(header.rows_start + size, data)
            size, crc = size + len(data), zlib.crc32(data, crc)
        os.fsync(self._file.fileno())
        self._write_header(
            Header(header.num_slots, slots[0], 1, header.slot_size, crcs[0], crcs[1], size, crc)
        )

    def error(self, fault: str) -> ValueError:
        return ValueError(f"{self.name} {fault}. It was left as it is. Use a copy or another path.")

    def _write_header(self, header: Header) -> None:
        fields = _FIELDS.pack(_MAGIC, VERSION, *header)
        self._write(0, fields + zlib.crc32(fields).to_bytes(4, "little"))
        self.header = header
        os.fsync(self._file.fileno())

    def _read(self, offset: int, size: int) -> bytes:
        self._file.seek(offset)
        pieces = []
        while size and (piece := self._file.read(min(size, 2**30))):
            pieces.append(piece)
            size -= len(piece)
        return b"".join(pieces)

    def _write(self, offset: int, data: bytes) -> None:
        self._file.seek(offset)
        rest = memoryview(data)
        while rest:
            rest = rest[self._file.write(rest) :]


def sync_directory(path: str) -> None:
    """Make a file's name as durable as its contents."""
    if os.name == "posix":
        descriptor = os.open(os.path.dirname(os.path.abspath(path)), os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
