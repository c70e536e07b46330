"""What a benchmark needs from any filesystem, and how work on one is timed."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from . import host
from .process import Child, Failure


@dataclass
class Timing:
    seconds: float = 0.0
    daemon_cpu_seconds: float | None = None


@contextmanager
def stopwatch(daemon: Child | None = None) -> Iterator[Timing]:
    timing = Timing()
    cpu_before = host.cpu_seconds(daemon.pid) if daemon else 0.0
    start = time.perf_counter()
    yield timing
    timing.seconds = time.perf_counter() - start
    if daemon:
        timing.daemon_cpu_seconds = host.cpu_seconds(daemon.pid) - cpu_before


class Filesystem(ABC):
    """Keeps all its files in `folder`, and shows its tree at `root`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.root = folder / "mnt"
        self.root.mkdir(parents=True)
        self.daemon: Child | None = None

    @abstractmethod
    def mount(self) -> None:
        """Mounts, and makes the filesystem first if it is new."""

    @abstractmethod
    def unmount(self) -> None:
        """Returns once everything is written."""

    @abstractmethod
    def used_bytes(self) -> int:
        """The disk space that the content takes."""

    def sync(self) -> None:
        """Makes all finished work durable."""
        host.sync_filesystem(self.root)

    def reclaim(self) -> None:
        """Makes deletions durable, and their space free."""
        self.sync()

    def abandon(self) -> None:
        """Lets go of the mount and all behind it, from any state, with no care for unwritten data."""
        if self.daemon:
            self.daemon.kill()
            self.daemon = None
        host.detach(self.root)

    def _await_mount(self, daemon: Child) -> None:
        while self.root not in host.mount_points():
            if daemon.wait(0.002) is not None:
                raise Failure(f"`{daemon.command}` ended without mounting\n{daemon.log()}")
        # The first request returns once the daemon serves.
        self.root.stat()

    def _await_exit(self) -> None:
        if self.daemon and self.daemon.wait(120) != 0:
            raise Failure(f"`{self.daemon.command}` did not end cleanly after the unmount\n{self.daemon.log()}")
        self.daemon = None
