"""The machine: its mounts, its caches and what a process or file costs on it."""

import ctypes
import os
import platform
import re
import time
from pathlib import Path

from .process import Failure, run

KIB = 1024
MIB = 1024 * KIB
GIB = 1024 * MIB


def mount_points() -> list[Path]:
    """Read from /proc, because stat would block or fail on the mount of a stuck or dead daemon."""
    fields = (line.split(b" ")[4] for line in Path("/proc/self/mountinfo").read_bytes().splitlines())
    return [Path(os.fsdecode(re.sub(rb"\\(\d{3})", lambda code: bytes([int(code[1], 8)]), f))) for f in fields]


def detach(mount_point: Path) -> None:
    """Removes a mount, if there is one, however busy or dead."""
    if mount_point in mount_points():
        command = ("umount", "--lazy", "--no-canonicalize") if os.geteuid() == 0 else ("fusermount3", "-uz")
        run(*command, mount_point, seconds_max=60)


def remove_folder(folder: Path) -> None:
    for mount_point in reversed(mount_points()):
        if mount_point.is_relative_to(folder):
            detach(mount_point)
    run("rm", "-rf", "--one-file-system", folder)


def sync_filesystem(path: Path) -> None:
    run("sync", "--file-system", path)


def drop_caches() -> None:
    Path("/proc/sys/vm/drop_caches").write_text("3")


def allocated_bytes(path: Path) -> int:
    return path.stat().st_blocks * 512


def tree_allocated_bytes(path: Path) -> int:
    return int(run("du", "--summarize", "--block-size=1", path).split()[0])


def cpu_seconds(pid: int) -> float:
    """The CPU time of all threads, to the nanosecond: /proc counts only ticks."""
    clock = ctypes.c_int()
    if ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)) != 0:
        raise Failure(f"process {pid} is gone")
    return time.clock_gettime(clock.value)


def proc_number(file: str, key: str) -> int:
    """The number after `key:` in a file under /proc, or 0 where the line is absent, as for a process that ended."""
    found = re.search(rf"^{key}:\s*(\d+)", Path("/proc", file).read_text(), re.MULTILINE)
    return int(found[1]) if found else 0


def describe(folder: Path) -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    filesystem = run("findmnt", "--noheadings", "--output", "FSTYPE", "--target", folder).split()[-1]
    return (
        f"{len(os.sched_getaffinity(0))} cores ({model[1] if model else platform.machine()}), "
        f"{proc_number('meminfo', 'MemTotal') * KIB / GIB:.0f} GiB of memory, "
        f"Linux {platform.release()}, files on {filesystem}"
    )
