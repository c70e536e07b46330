"""Speed that must hold up: from the kernel's caches, in small pieces, side by side, and at rest."""

import os
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from . import host, workloads
from .filesystem import stopwatch
from .host import KIB, MIB
from .probes import Operations, Probe, block_reads, block_writes, p99, quiet_span, span_of
from .report import Figure, at_least, at_most
from .store import Store
from .trial import Row, Trial


def _warm_ms(work: Callable[[], object]) -> float:
    """The median of five passes, after two that fill the caches."""
    passes = []
    for _ in range(7):
        with stopwatch() as timing:
            work()
        passes.append(timing.seconds * 1000)
    return statistics.median(passes[2:])


def _warm_scores(trial: Trial, root: Path, sync: Callable[[], None]) -> dict[str, float]:
    workloads.write_random(root / "large", trial.scaled(256) * MIB)
    paths = [str(path) for path in workloads.write_small_files(root / "small", trial.scaled(10_000, 100), 4 * KIB)]
    sync()
    return {
        "warm read of 256 MiB": _warm_ms(partial(workloads.read_file, root / "large")),
        "warm stat of 10,000 files": _warm_ms(lambda: [os.stat(path) for path in paths]),
        "warm `tar c` of 10,000 files": _warm_ms(partial(workloads.archive_to_pipe, root / "small")),
    }


def warm(trial: Trial) -> list[Figure]:
    """Reads and stats that the kernel's caches should answer."""
    scores = {}
    for name in ("moltfs", *trial.peers_among("ext4")):
        filesystem = trial.filesystem(name)
        scores[name] = _warm_scores(trial, filesystem.root, filesystem.sync)
        trial.discard(filesystem)
    return [
        Figure(what, value, "ms", at_most(1.2, "ext4"), {peer: scores[peer][what] for peer in scores})
        for what, value in scores.pop("moltfs").items()
    ]


def small_writes(trial: Trial) -> list[Figure]:
    """A file written in 4 KiB pieces, with one sync at the end."""
    source = trial.folder / "source"
    size_mib = trial.scaled(128)
    workloads.write_random(source, size_mib * MIB)
    timings = {}
    for name in ("moltfs", *trial.peers_among("btrfs", "ext4", "juicefs")):
        filesystem = trial.filesystem(name)
        with stopwatch(filesystem.daemon) as timings[name]:
            workloads.copy_file(source, filesystem.root / "file", workloads.BLOCK_BYTES)
            filesystem.sync()
        trial.discard(filesystem)
    own = timings.pop("moltfs")
    beside = {peer: size_mib / timing.seconds for peer, timing in timings.items()}
    return [Figure("4 KiB writes without fsync", size_mib / own.seconds, "MiB/s", None, beside, own.daemon_cpu_seconds)]


def _operations_a_second(trial: Trial, store: Store, forks: list[str]) -> float:
    for fork in forks:
        store.fsctl("fork", "create", fork)
    probes = [
        Probe(trial, operations, pause_seconds=0)
        for fork in map(store.fork_path, forks)
        for operations in (block_reads(fork / "shared"), block_writes(fork / "own"))
    ]
    start, end = quiet_span(trial.seconds(2))
    for probe in probes:
        probe.stop()
    store.sync()
    return sum(len(probe.latencies_ms(start, end)) for probe in probes) / (end - start)


def parallel(trial: Trial) -> list[Figure]:
    """Four writers and four readers in four forks, beside one of each."""
    store = trial.empty_store()
    workloads.write_random(store.root / "shared", trial.scaled(32) * MIB)
    alone = _operations_a_second(trial, store, ["alone"])
    with stopwatch(store.daemon) as timing:
        together = _operations_a_second(trial, store, [f"fork-{number}" for number in range(4)])
    what = "4 KiB operations of 4 writers and 4 readers in 4 forks"
    return [Figure(what, together, "/s", at_least(0.8, "one pair"), {"one pair": alone}, timing.daemon_cpu_seconds)]


def _synced_writes(path: Path) -> Operations:
    with path.open("wb", buffering=0) as file:
        while True:
            file.write(os.urandom(MIB))
            os.fsync(file.fileno())
            yield None


def stalls(trial: Trial) -> list[Figure]:
    """The latency of a cached 4 KiB read while others read cold data or fsync."""
    store = trial.empty_store()
    workloads.write_random(store.root / "cold", trial.scaled(512) * MIB)
    workloads.write_random(store.root / "hot", workloads.BLOCK_BYTES)
    trial.make_cold(store)
    probe = Probe(trial, block_reads(store.root / "hot"))
    quiet = quiet_span(trial.seconds(1))
    spans = {"a cold read": span_of(partial(workloads.read_file, store.root / "cold"), 0.1)}
    syncer = Probe(trial, _synced_writes(store.root / "synced"), pause_seconds=0)
    spans["fsyncs"] = quiet_span(trial.seconds(2))
    syncer.stop()
    probe.stop()
    alone = probe.latencies_ms(*quiet)
    figures = []
    for other, span in spans.items():
        busy = probe.latencies_ms(*span)
        figures += [
            Figure(f"p99 of a request beside {other}", p99(busy), "ms", None, {"alone": p99(alone)}),
            Figure(f"slowest request beside {other}", busy[-1], "ms", at_most(50), {"alone": alone[-1]}),
        ]
    return figures


def _stored_kib(trial: Trial, content: bytes, piece_bytes: int) -> float:
    store = trial.empty_store()
    store.reclaim()
    empty_bytes = store.status("live_bytes")
    with (store.root / "log").open("ab") as file:
        for offset in range(0, len(content), piece_bytes):
            file.write(content[offset : offset + piece_bytes])
            file.flush()
            os.fsync(file.fileno())
    store.reclaim()
    return (store.status("live_bytes") - empty_bytes) / KIB


def appends(trial: Trial) -> list[Figure]:
    """The stored size of a file that grew in small fsynced writes."""
    with trial.inputs.old.path.open("rb") as tarball:
        content = tarball.read(trial.scaled(4 * MIB, least=128 * KIB))
    beside = {"copied at once": _stored_kib(trial, content, len(content))}
    what = "stored size of 4 MiB of text appended in fsynced writes of 1,000 bytes"
    return [Figure(what, _stored_kib(trial, content, 1000), "KiB", at_most(1.2, "copied at once"), beside)]


def idle(trial: Trial) -> list[Figure]:
    """What a mount with nothing to do costs."""
    store = trial.empty_store()
    workloads.write_small_files(store.root, 100, 4 * KIB)
    store.reclaim()
    assert store.daemon
    counters = f"{store.daemon.pid}/io"
    # Longer than the commit interval, both to let the last work end and to catch a timer that keeps firing.
    time.sleep(trial.seconds(6))
    before = host.proc_number(counters, "rchar") + host.proc_number(counters, "wchar")
    with stopwatch(store.daemon) as timing:
        time.sleep(trial.seconds(6))
    moved_bytes = host.proc_number(counters, "rchar") + host.proc_number(counters, "wchar") - before
    share = 100 * (timing.daemon_cpu_seconds or 0) / timing.seconds
    return [
        Figure("CPU use of an idle mount", share, "%", at_most(0.01)),
        Figure("I/O of an idle mount", moved_bytes, "bytes", at_most(0)),
    ]


ROWS = (
    Row("warm", warm, peers=("ext4",)),
    Row("small-writes", small_writes, runs=3, peers=("btrfs", "ext4", "juicefs")),
    Row("parallel", parallel),
    Row("stalls", stalls, is_cold=True),
    Row("appends", appends),
    Row("idle", idle),
)
