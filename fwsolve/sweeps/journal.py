"""A sweep's finished points on disk, so that it can resume.

The first line is JSON that says whose points they are. Each further line is a checksum and one
point. Lines are only ever added, so a kill at any moment spoils at most the last, and a spoilt
line costs only its own point.
"""

import json
import os
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import IO, Any

from fwsolve.errors import InputError
from fwsolve.files import write_atomically
from fwsolve.sweeps.point import REVISION, Outcome

FORMAT = 1
_KIND = "fwsolve sweep journal"
_VERSION_KEY = "version of fwsolve"
_LONGEST_HEADER = 10_000  # bytes, so that a large foreign file is not read whole

Header = dict[str, Any]  # as JSON gives it


@dataclass(frozen=True)
class Outdated:
    """The points of a journal that was written before some results were corrected."""

    version: str
    points: dict[int, Outcome]


class Journal:
    """An open journal. Its `finished` points need not be solved again.

    If it is `outdated`, none counts as finished, and the file stays as it is until `upgrade`.

    Args:
        path: the file, which is made if it does not exist.
        identity: all that the results depend on, under names that a user would recognise.
        restart: discard the points in the file.
        reread: names in `identity` that may differ in an outdated journal with no change by the
            user, because the files behind them are now read differently.
    """

    def __init__(
        self,
        path: Path,
        identity: Mapping[str, object],
        *,
        restart: bool,
        reread: Collection[str] = (),
    ) -> None:
        self.path = path
        self.finished: dict[int, Outcome] = {}
        self.outdated: Outdated | None = None
        self._identity = identity
        self._header: Header = {
            "kind": _KIND,
            "format": FORMAT,
            "revision": REVISION,
            "identity": {**identity, _VERSION_KEY: _installed_version()},
        }
        if path.exists() and not path.is_file():
            raise InputError(f"Cannot use {path} as a journal: it is not a regular file.")
        if not (path.exists() and self._resume(restart, reread)):
            self._rewrite()

    def add(self, point: int, outcome: Outcome) -> None:
        """Append a point, and return once it is on the disk."""
        with self._open("ab") as file:
            file.write(self._record(point, outcome))
            file.flush()
            os.fsync(file.fileno())

    def upgrade(self, kept: Mapping[int, Outcome]) -> Path | None:
        """Go on from the outdated points in `kept`.

        If any is dropped, the old file is copied first, and the path of the copy is returned.
        """
        copy = None
        if self.outdated and len(kept) < len(self.outdated.points):
            with self._open("rb") as file:
                content = file.read()
            # Named by its content, so that it never replaces the copy of another journal.
            copy = self.path.with_name(f"{self.path.name}.{zlib.crc32(content):08x}.old")
            write_atomically(copy, content)
        self.finished, self.outdated = dict(kept), None
        self._rewrite()
        return copy

    def _resume(self, restart: bool, reread: Collection[str]) -> bool:
        """Read the points in the file. Return False if it is to be started anew."""
        with self._open("rb") as file:
            first_line = file.readline(_LONGEST_HEADER)
            if not first_line:
                return False
            header = self._parse_header(first_line)
            if restart:
                return False
            if problem := self._mismatch(header, reread):
                if not file.read(2):  # it has no points to lose
                    return False
                raise InputError(
                    f"Will not resume from {self.path}: {problem}. Undo the change, name another "
                    "journal, or discard its points with --restart (restart=True in Python)."
                )
            points = dict(_read_points(file, header))
        if _revision(header) == REVISION:
            self._header, self.finished = header, points
        else:
            self.outdated = Outdated(f"{header['identity'].get(_VERSION_KEY)!s:.20}", points)
        return bool(points)

    def _parse_header(self, line: bytes) -> Header:
        try:
            header = json.loads(line)
        except (ValueError, RecursionError):
            header = None
        if not isinstance(header, dict) or header.get("kind") != _KIND:
            raise InputError(f"{self.path} exists and is not a sweep's journal. Name another file.")
        return header

    def _mismatch(self, header: Header, reread: Collection[str]) -> str | None:
        """Say why a journal with this header does not belong to this sweep."""
        if header.get("format") != FORMAT:
            return f"it has format {header.get('format')!r:.20}, and this fwsolve reads {FORMAT}"
        stored, revision = header.get("identity"), _revision(header)
        if not isinstance(stored, dict) or not isinstance(revision, int):
            return "its first line is damaged"
        if revision > REVISION:
            return f"a later fwsolve wrote it, version {stored.get(_VERSION_KEY)!s:.20}"
        changed = [name for name, value in self._identity.items() if stored.get(name) != value]
        if revision < REVISION:
            changed = [name for name in changed if name not in reread]
        return f"the {' and the '.join(changed)} changed since it was written" if changed else None

    def _rewrite(self) -> None:
        records = b"".join(self._record(*item) for item in self.finished.items())
        write_atomically(self.path, json.dumps(self._header).encode() + b"\n" + records)

    def _record(self, point: int, outcome: Outcome) -> bytes:
        text = json.dumps([point, *outcome], separators=(",", ":")).encode()
        # The newline comes first, to end a line that a killed run left half written.
        return b"\n" + _checksum(self._header, text) + b" " + text

    @contextmanager
    def _open(self, mode: str) -> Iterator[IO[bytes]]:
        try:
            with self.path.open(mode) as file:
                yield file
        except OSError as error:
            raise InputError(f"Cannot use the journal {self.path}: {error.strerror}.") from None


def _read_points(file: IO[bytes], header: Header) -> Iterator[tuple[int, Outcome]]:
    for line in file:
        checksum, _, text = line.rstrip(b"\r\n").partition(b" ")
        if text and checksum == _checksum(header, text):
            point, *fields = json.loads(text)
            yield point, Outcome(*fields)


def _checksum(header: Header, text: bytes) -> bytes:
    """The header is part of it, so that a line from another sweep never passes for one of this."""
    return b"%08x" % zlib.crc32(text, zlib.crc32(json.dumps(header).encode()))


def _revision(header: Header) -> object:
    return header.get("revision", 1)  # version 0.1.0 wrote none


def _installed_version() -> str:
    try:
        return version("fwsolve")
    except PackageNotFoundError:  # run from a checkout
        return "unknown"
