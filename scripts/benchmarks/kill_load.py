"""The work that a mount is doing when it is killed. Each method makes one change, and enters it in the ledger."""

import os
import random
from collections.abc import Callable
from functools import partial
from pathlib import Path

from .host import KIB, MIB
from .ledger import Ledger
from .process import run
from .store import Store
from .workloads import BLOCK_BYTES

SIDE_FORK = "side"
# A record never crosses a page, so the kernel sends it as one write, which is all there or not at all.
RECORD_BYTES = 512
LOG_BYTES_MAX = 512 * KIB
FILE_SIZES = (0, 100, 3 * KIB, 40 * KIB, 300 * KIB, 2 * MIB)

# Makes one change, and returns what kind it was.
Action = Callable[[random.Random], str]


def _content(chance: random.Random) -> bytes:
    """Half are drawn from a few seeds, so that writes deduplicate against entries that are dying."""
    source = random.Random(chance.randrange(24)) if chance.random() < 0.5 else chance
    content = source.randbytes(source.choice(FILE_SIZES))
    return content if source.random() < 0.5 else content[: len(content) // 2].hex().encode()


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class Load:
    def __init__(self, store: Store, ledger: Ledger, chance: random.Random) -> None:
        self._store = store
        self._ledger = ledger
        store.fsctl("fork", "create", SIDE_FORK)
        self._trees = (store.root, store.fork_path(SIDE_FORK))
        for tree in self._trees:
            self._replace(tree / "log", b"")
            self._replace(tree / "blocks", chance.randbytes(MIB))

    def actions(self) -> list[Action]:
        """One for each thread."""
        writers = [self._append, self._overwrite, self._replace_or_delete]
        return [*(partial(self._in_any_tree, writer) for writer in writers), self._branch, self._churn, self._collect]

    def _in_any_tree(self, writer: Callable[[Path, random.Random], str], chance: random.Random) -> str:
        return writer(chance.choice(self._trees), chance)

    def _fsctl(self, *words: str) -> None:
        """Always through the mount. After the kill, a command on the data file would succeed without unsynced writes."""
        run(self._store.programs / "fsctl", "-C", self._store.root, *words)

    def _replace(self, path: Path, content: bytes) -> None:
        draft = path.with_name("draft")
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with self._ledger.change(path, content):
            draft.rename(path)
            _sync_folder(path.parent)

    def _write_at(self, path: Path, offset: int, piece: bytes) -> None:
        old = self._ledger.content(path) or b""
        new = old[:offset] + piece + old[offset + len(piece) :]
        with path.open("r+b", buffering=0) as file, self._ledger.change(path, new):
            os.pwrite(file.fileno(), piece, offset)
            os.fdatasync(file.fileno())

    def _append(self, tree: Path, chance: random.Random) -> str:
        log = self._ledger.content(tree / "log") or b""
        if len(log) < LOG_BYTES_MAX:
            self._write_at(tree / "log", len(log), chance.randbytes(RECORD_BYTES))
            return "appends"
        kept_bytes = chance.randrange(0, len(log), RECORD_BYTES)
        with (tree / "log").open("r+b", buffering=0) as file, self._ledger.change(tree / "log", log[:kept_bytes]):
            file.truncate(kept_bytes)
            os.fsync(file.fileno())
        return "truncations"

    def _overwrite(self, tree: Path, chance: random.Random) -> str:
        self._write_at(tree / "blocks", chance.randrange(0, MIB, BLOCK_BYTES), chance.randbytes(BLOCK_BYTES))
        return "overwrites"

    def _replace_or_delete(self, tree: Path, chance: random.Random) -> str:
        path = tree / f"file-{chance.randrange(16)}"
        if self._ledger.content(path) is None or chance.random() < 0.7:
            self._replace(path, _content(chance))
            return "replacements"
        with self._ledger.change(path, None):
            path.unlink()
            _sync_folder(tree)
        return "deletions"

    def _branch(self, chance: random.Random) -> str:
        """A snapshot or fork is known by its marker, which is never fsynced: the snapshot itself must keep it."""
        kind = chance.choice(("snapshot", "fork"))
        name = f"{kind}-{chance.randrange(3)}"
        marker = (self._store.snapshot_path(name) if kind == "snapshot" else self._store.fork_path(name)) / "marker"
        if self._ledger.content(marker) is None:
            content = _content(chance)
            (self._store.root / "marker").write_bytes(content)
            with self._ledger.change(marker, content):
                if chance.random() < 0.5:
                    self._fsctl(kind, "create", name)
                else:
                    os.setxattr(self._store.root, f"user.molt.{kind}", name.encode())
            return f"{kind}s"
        if kind == "fork" and chance.random() < 0.5:
            self._replace(marker, _content(chance))
            return "replacements"
        with self._ledger.change(marker, None):
            self._fsctl(kind, "delete", name)
        return f"deleted {kind}s"

    def _churn(self, chance: random.Random) -> str:
        """Promises nothing, but keeps unsynced data in flight and makes garbage."""
        (self._store.root / f"churn-{chance.randrange(8)}").write_bytes(_content(chance))
        return "unsynced writes"

    def _collect(self, chance: random.Random) -> str:
        if chance.random() < 0.25:
            self._fsctl("compact")
            return "compactions"
        self._fsctl("gc", "--mode", chance.choice(("mark-sweep", "refcount", "conservative")))
        return "collections"
