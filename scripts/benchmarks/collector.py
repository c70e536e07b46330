"""The collector: how long it takes, what it does to other users, and how much space it gives back."""

import math
import os
import random
import statistics
import time
from dataclasses import dataclass

from . import workloads
from .backup_programs import Borg, Restic
from .filesystem import Timing, stopwatch
from .host import KIB, MIB
from .probes import Probe, block_reads, block_writes, p99, quiet_span, span_of
from .process import Failure, run
from .report import Figure, at_most
from .store import Store
from .trial import Row, Trial
from .workloads import BLOCK_BYTES

DEAD_ONE_IN = 5
UNASKED_SECONDS_MAX = 30


@dataclass(frozen=True)
class Collected:
    """How the collector did on one store of small entries."""

    files: int
    mark_sweep: Timing
    mark_seconds: float
    sweep_seconds: float
    mark_bytes_an_entry: float
    refcount_ms: float
    unasked_seconds: float


# By run: the smaller store is a row of its own and the baseline of the larger, and is measured once for both.
_million_by_run: dict[int, Collected] = {}


def _refcount_ms(store: Store, size_bytes: int) -> float:
    collect = ("gc", "--mode", "refcount", "--no-compact")
    workloads.write_random(store.root / "doomed", size_bytes)
    store.fsctl(*collect)
    (store.root / "doomed").unlink()
    # The file stays alive until the kernel says that it has forgotten it, which comes after unlink returns.
    time.sleep(0.1)
    store.sync()
    with stopwatch() as timing:
        result = store.fsctl(*collect)
    if result["reclaimed_bytes"] < 0.95 * size_bytes:
        raise Failure(f"refcount mode did not free a deleted file of {size_bytes} bytes: {result}")
    return timing.seconds * 1000


def _unasked_seconds(store: Store, size_bytes: int) -> float:
    """From `rm` until the host has nine tenths of the space again; infinite if it never does."""
    workloads.write_random(store.root / "doomed", size_bytes)
    goal_bytes = store.data_bytes() - 0.9 * size_bytes
    start = time.monotonic()
    (store.root / "doomed").unlink()
    while store.data_bytes() > goal_bytes:
        if time.monotonic() - start > UNASKED_SECONDS_MAX:
            return math.inf
        time.sleep(0.02)
    return time.monotonic() - start


def _collect_small_entries(trial: Trial, files: int) -> Collected:
    store = trial.filled_store(files, delete_every=DEAD_ONE_IN)
    automatic = store.options
    store.options = f"{automatic},gc=manual".lstrip(",")
    workloads.read_file(store.data_file)
    workloads.read_file(store.index_file)
    store.mount()
    entries = store.status("entries")
    with stopwatch(store.daemon) as mark_sweep:
        result = store.fsctl("gc", "--mode", "mark-sweep", "--no-compact")
    if result["garbage_entries"] < files // DEAD_ONE_IN:
        raise Failure(f"the collector missed some of {files // DEAD_ONE_IN} dead files: {result}")
    size_bytes = trial.scaled(100, least=8) * MIB
    refcount_ms = statistics.median(_refcount_ms(store, size_bytes) for _ in range(3))
    store.unmount()
    store.options = automatic
    store.mount()
    unasked_seconds = _unasked_seconds(store, size_bytes)
    trial.discard(store)
    return Collected(
        files=files,
        mark_sweep=mark_sweep,
        mark_seconds=result["mark_ms"] / 1000,
        sweep_seconds=result["sweep_ms"] / 1000,
        mark_bytes_an_entry=result["mark_memory_bytes"] / entries,
        refcount_ms=refcount_ms,
        unasked_seconds=unasked_seconds,
    )


def _million(trial: Trial) -> Collected:
    if trial.number not in _million_by_run:
        _million_by_run[trial.number] = _collect_small_entries(trial, trial.scaled(1_000_000, least=100))
    return _million_by_run[trial.number]


def _details(size: str, collected: Collected) -> list[Figure]:
    return [
        Figure(f"{size}: the mark alone", collected.mark_seconds, "s"),
        Figure(f"{size}: the sweep alone", collected.sweep_seconds, "s"),
        Figure(f"{size}: memory for marks, an entry", collected.mark_bytes_an_entry, "bytes", at_most(2)),
        Figure(f"{size}: the host has a deleted 100 MiB back, unasked", collected.unasked_seconds, "s", at_most(10)),
    ]


def million(trial: Trial) -> list[Figure]:
    """A million small entries, a fifth of them dead and scattered."""
    collected = _million(trial)
    timing = collected.mark_sweep
    return [
        Figure("1 million entries: mark and sweep", timing.seconds, "s", at_most(3), {}, timing.daemon_cpu_seconds),
        *_details("1 million entries", collected),
        Figure("1 million entries: refcount mode frees 100 MiB", collected.refcount_ms, "ms"),
    ]


def ten_million(trial: Trial) -> list[Figure]:
    """The same with ten million, beside one million."""
    small = _million(trial)
    large = _collect_small_entries(trial, 10 * small.files)
    return [
        Figure(
            "10 million entries: mark and sweep, an entry",
            large.mark_sweep.seconds / large.files * 1e6,
            "µs",
            at_most(1.5, "1 million"),
            {"1 million": small.mark_sweep.seconds / small.files * 1e6},
            large.mark_sweep.daemon_cpu_seconds,
        ),
        *_details("10 million entries", large),
        Figure(
            "10 million entries: refcount mode frees 100 MiB",
            large.refcount_ms,
            "ms",
            at_most(2, "1 million"),
            {"1 million": small.refcount_ms},
        ),
    ]


def latency(trial: Trial) -> list[Figure]:
    """A reader and a writer beside the collection and compaction of a million entries."""
    store = trial.filled_store(trial.scaled(1_000_000, least=100), "gc=manual", delete_every=DEAD_ONE_IN)
    store.mount()
    workloads.write_random(store.root / "read", trial.scaled(32) * MIB)
    workloads.read_file(store.root / "read")
    probes = {
        "reader": Probe(trial, block_reads(store.root / "read")),
        "writer": Probe(trial, block_writes(store.root / "written")),
    }
    # Long enough to hold a periodic commit, as the collection's span may.
    quiet = quiet_span(trial.seconds(6))
    collecting = span_of(lambda: store.fsctl("gc", "--mode", "mark-sweep"), 0.1)
    for probe in probes.values():
        probe.stop()
    figures = []
    for who, probe in probes.items():
        alone, busy = probe.latencies_ms(*quiet), probe.latencies_ms(*collecting)
        figures += [
            Figure(f"a {who}'s p99 beside a collection", p99(busy), "ms", at_most(2, "alone"), {"alone": p99(alone)}),
            Figure(f"a {who}'s slowest request beside it", busy[-1], "ms", at_most(50), {"alone": alone[-1]}),
        ]
    return figures


def scattered(trial: Trial) -> list[Figure]:
    """The data file after three of every four 256 KiB files are deleted."""
    store = trial.empty_store("gc=manual")
    paths = workloads.write_small_files(store.root, 4 * trial.scaled(1024, least=8), 256 * KIB)
    store.sync()
    for number, path in enumerate(paths):
        if number % 4:
            path.unlink()
    with stopwatch(store.daemon) as timing:
        store.reclaim()
    status = store.fsctl("status")
    live_mib = status["live_bytes"] / MIB
    on_disk_mib = store.content_bytes() / MIB
    length_mib = (store.data_file.stat().st_size - status["reserve_bytes"]) / MIB
    allowed = {"allowed": 1.1 * live_mib + 2 * status["segment_bytes"] / MIB}
    return [
        Figure("3 of 4 files deleted from 1 GiB: collect", timing.seconds, "s", None, {}, timing.daemon_cpu_seconds),
        Figure("then on disk, less the reserve", on_disk_mib, "MiB", at_most(1.1, "live"), {"live": live_mib}),
        Figure("then in length, less the reserve", length_mib, "MiB", at_most(1, "allowed"), allowed),
    ]


def overwrites(trial: Trial) -> list[Figure]:
    """The store's size under random 4 KiB overwrites of a 256 MiB file, twenty times its size in all."""
    store = trial.empty_store()
    size_mib = trial.scaled(256)
    workloads.write_random(store.root / "file", size_mib * MIB)
    chance = random.Random(size_mib)
    sizes_mib = []
    with stopwatch(store.daemon) as timing, (store.root / "file").open("r+b", buffering=0) as file:
        for _ in range(20 * size_mib):
            for _ in range(MIB // BLOCK_BYTES):
                os.pwrite(file.fileno(), os.urandom(BLOCK_BYTES), chance.randrange(0, size_mib * MIB, BLOCK_BYTES))
            sizes_mib.append(store.used_bytes() / MIB)
        store.sync()
    rate = 20 * size_mib * MIB / BLOCK_BYTES / timing.seconds
    peak_mib = max(sizes_mib[len(sizes_mib) // 2 :])
    return [
        Figure("random 4 KiB overwrites, 5 GiB in all", rate, "/s", None, {}, timing.daemon_cpu_seconds),
        Figure("the store's peak in their second half", peak_mib, "MiB", at_most(2.5, "file"), {"file": size_mib}),
    ]


def drop_tree(trial: Trial) -> list[Figure]:
    """Dropping Linux 6.1 from a store that also holds 6.12, beside restic and borg."""
    old, new = trial.inputs.old, trial.inputs.new
    store = trial.linux_store("gc=manual")
    store.fsctl("snapshot", "create", "old")
    run("rm", "-rf", store.root / old.top)
    new.unpack(store.root)
    store.reclaim()
    before_bytes = store.content_bytes()
    with stopwatch(store.daemon) as timing:
        store.fsctl("snapshot", "delete", "old")
        store.fsctl("gc")
    freed_mib = (before_bytes - store.content_bytes()) / MIB
    trial.discard(store)
    beside = {}
    for name in trial.peers_among("restic", "borg"):
        peer = Restic(trial.folder / name) if name == "restic" else Borg(trial.folder / name)
        for tarball in (old, new):
            peer.back_up(trial.inputs.unpacked(tarball))
        with stopwatch() as peer_timing:
            peer.drop_all_but_latest()
        beside[name] = peer_timing.seconds
    what = "drop 6.1 and keep 6.12, compaction included"
    return [
        Figure(what, timing.seconds, "s", at_most(1, "borg"), beside, timing.daemon_cpu_seconds),
        Figure("the space that the host got back", freed_mib, "MiB"),
    ]


ROWS = (
    Row("million", million, needs_fill=True),
    Row("ten-million", ten_million, needs_fill=True),
    Row("latency", latency, needs_fill=True),
    Row("scattered", scattered),
    Row("overwrites", overwrites),
    Row("drop-tree", drop_tree, peers=("restic", "borg")),
)
