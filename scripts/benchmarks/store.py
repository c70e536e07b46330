"""A moltfs store, driven through `moltfs` and `fsctl` alone."""

import json
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from . import host
from .filesystem import Filesystem
from .process import Child, Word, note, run


class Store(Filesystem):
    def __init__(self, programs: Path, folder: Path, options: str = "") -> None:
        super().__init__(folder)
        self.programs = programs
        self.options = options
        self.data_file = folder / "data.molt"
        self.index_file = folder / "data.molt.kv"
        # Off unless asked for, since sampling takes a little time from the work being timed.
        self.watches_memory = False
        self.memory_peak_bytes = 0

    def start_daemon(self) -> Child:
        """In the foreground, so that the daemon is our child: its pid, log and exit status are certain."""
        options = ("-o", self.options) if self.options else ()
        self.daemon = Child(self.programs / "moltfs", "mount", self.data_file, self.root, "-f", *options)
        if self.watches_memory:
            threading.Thread(target=self._watch_memory, args=(self.daemon,), daemon=True).start()
        return self.daemon

    def mount(self) -> None:
        self._await_mount(self.start_daemon())

    def unmount(self) -> None:
        run(self.programs / "moltfs", "unmount", self.root)
        self._await_exit()

    def abandon(self) -> None:
        if self.daemon and self.daemon.wait(0) is not None:
            note(f"the daemon ended with status {self.daemon.wait(0)}:\n{self.daemon.log()}")
        super().abandon()

    def crash(self) -> None:
        """`kill -9`. The dead mount stays until `abandon`, so that no writer reaches the folder beneath it."""
        if self.daemon:
            self.daemon.kill()
            self.daemon = None

    def fsctl(self, *words: Word, env: dict[str, str] | None = None) -> Any:
        """Runs a command on the mount, or on the data file when there is none, and returns its JSON."""
        target = self.root if self.daemon else self.data_file
        return json.loads(run(self.programs / "fsctl", "-C", target, *words, "--json", env=env))

    def status(self, key: str) -> int:
        return int(self.fsctl("status")[key])

    def sync(self) -> None:
        # sync(2) and syncfs(2) never reach a FUSE daemon.
        self.fsctl("sync")

    def reclaim(self) -> None:
        self.sync()
        self.fsctl("gc")

    def data_bytes(self) -> int:
        """What `du` says of the data file."""
        return host.allocated_bytes(self.data_file)

    def content_bytes(self) -> int:
        """The same without the full-disk reserve, which moves by a few MiB from one moment to the next."""
        return self.data_bytes() - self.status("reserve_bytes")

    def used_bytes(self) -> int:
        """The data file, with its full-disk reserve, and the index."""
        return self.data_bytes() + (host.allocated_bytes(self.index_file) if self.index_file.exists() else 0)

    def snapshot_path(self, name: str) -> Path:
        return self.root / ".molt/snapshots" / name

    def fork_path(self, name: str) -> Path:
        return self.root / ".molt/forks" / name

    def _watch_memory(self, daemon: Child) -> None:
        """Samples, because the kernel's own peak also counts the mapped index."""
        with suppress(OSError):
            while self.daemon is daemon:
                anonymous_bytes = host.proc_number(f"{daemon.pid}/status", "RssAnon") * host.KIB
                self.memory_peak_bytes = max(self.memory_peak_bytes, anonymous_bytes)
                time.sleep(0.02)
