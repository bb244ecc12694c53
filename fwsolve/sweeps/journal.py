"""A sweep's finished points on disk, so that it can resume.

The first line is JSON that says whose points they are. Each further line is a checksum and one
point. Lines are only ever added, so a kill at any moment spoils at most the last, and a spoilt
line costs only its own point.
"""

import json
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fwsolve.errors import InputError
from fwsolve.files import write_atomically
from fwsolve.sweeps.point import Outcome

FORMAT = 1
_KIND = "fwsolve sweep journal"
_LONGEST_HEAD = 10_000


class Journal:
    """`identity` holds all that the results depend on, under names that a user would recognise."""

    def __init__(self, path: Path, identity: Mapping[str, Any], *, restart: bool) -> None:
        self.path = path
        self._head = {"kind": _KIND, "format": FORMAT, "identity": dict(identity)}
        # In every checksum, so that a line from another sweep never passes for one of this.
        self._seed = zlib.crc32(json.dumps(self._head).encode())
        self.finished: dict[int, Outcome] = {}
        if path.exists() and not path.is_file():
            raise InputError(f"Cannot use {path} as a journal: it is not a regular file.")
        if not (path.exists() and self._resume(restart)):
            write_atomically(path, json.dumps(self._head) + "\n")

    def add(self, point: int, outcome: Outcome) -> None:
        text = json.dumps([point, *outcome], separators=(",", ":")).encode()
        with self._open("ab") as file:
            # The newline comes first, to end a line that a killed run left half written.
            file.write(b"\n" + self._checksum(text) + b" " + text)
            file.flush()
            os.fsync(file.fileno())

    def _resume(self, restart: bool) -> bool:
        """Read the finished points. False if the file is to be started anew."""
        with self._open("rb") as file:
            if not (first := file.readline(_LONGEST_HEAD)):
                return False
            head = self._parsed_head(first)
            if restart:
                return False
            if head != self._head:
                if file.read(2):
                    raise self._refusal(head)
                return False
            for line in file:
                checksum, _, text = line.rstrip(b"\r\n").partition(b" ")
                if text and checksum == self._checksum(text):
                    point, *outcome = json.loads(text)
                    self.finished[point] = Outcome(*outcome)
        return True

    def _parsed_head(self, line: bytes) -> dict[str, Any]:
        try:
            head = json.loads(line)
        except (ValueError, RecursionError):
            head = None
        if not isinstance(head, dict) or head.get("kind") != _KIND:
            raise InputError(f"{self.path} exists and is not a sweep's journal. Name another file.")
        return head

    def _refusal(self, head: dict[str, Any]) -> InputError:
        problem = f"it has format {head.get('format')!r:.20}, and this fwsolve reads {FORMAT}"
        if head.get("format") == FORMAT and isinstance(old := head.get("identity"), dict):
            new: Any = self._head["identity"]
            changed = [name for name in new if old.get(name) != new[name]] or ["header"]
            problem = f"the {' and the '.join(changed)} changed since it was written"
        return InputError(
            f"Will not resume from {self.path}: {problem}. Undo the change, name another journal, "
            "or discard its points with --restart (restart=True in Python)."
        )

    def _checksum(self, text: bytes) -> bytes:
        return b"%08x" % zlib.crc32(text, self._seed)

    @contextmanager
    def _open(self, mode: str) -> Iterator[Any]:
        try:
            with self.path.open(mode) as file:
                yield file
        except OSError as error:
            raise InputError(f"Cannot use the journal {self.path}: {error.strerror}.") from None
