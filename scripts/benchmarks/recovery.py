"""How long a large store takes to mount: after an unmount, after a crash, and with no index."""

import statistics

from . import workloads
from .filesystem import stopwatch
from .host import KIB, MIB
from .process import Failure
from .report import Figure, at_least, at_most
from .store import Store
from .trial import CACHE_OPTION, MEMORY_MIB_MAX, Row, Trial


def _mount_seconds(store: Store, rebuilds: bool = False) -> float:
    with stopwatch() as timing:
        store.mount()
    if rebuilds and not store.status("index_rebuilt"):
        raise Failure("a mount with no index does not report a rebuild")
    return timing.seconds


def _after_unmount(store: Store) -> float:
    store.unmount()
    return _mount_seconds(store)


def _after_crash(trial: Trial, store: Store, number: int) -> float:
    """The crash leaves synced work that the index has yet to see, and unsynced work after it."""
    folder = store.root / f"crash-{number}"
    workloads.write_small_files(folder / "synced", trial.scaled(2000, least=10), 4 * KIB)
    workloads.write_random(folder / "large", trial.scaled(64) * MIB)
    workloads.write_small_files(folder / "unsynced", trial.scaled(2000, least=10), 4 * KIB)
    store.abandon()
    seconds = _mount_seconds(store)
    if (folder / "large").stat().st_size != trial.scaled(64) * MIB:
        raise Failure("a crash lost part of a file that was fsynced")
    return seconds


def mounts(trial: Trial) -> list[Figure]:
    """Mounting a store of a million entries."""
    store = trial.filled_store(trial.scaled(1_000_000, least=100), CACHE_OPTION)
    store.mount()
    entries = store.status("entries")
    clean = statistics.median(_after_unmount(store) for _ in range(3))

    store.unmount()
    store.index_file.unlink()
    workloads.read_file(store.data_file)
    store.watches_memory = True
    rebuild = _mount_seconds(store, rebuilds=True)
    store.watches_memory = False

    store.unmount()
    peak_mib = store.memory_peak_bytes / MIB
    store.index_file.unlink()
    trial.drop_caches()
    with stopwatch() as reading:
        workloads.read_file(store.data_file)
    trial.drop_caches()
    cold_rebuild = _mount_seconds(store, rebuilds=True)

    store.unmount()
    trial.drop_caches()
    cold_clean = _mount_seconds(store)
    crashed = statistics.median(_after_crash(trial, store, number) for number in range(3))
    return [
        Figure("mount 1 million entries after an unmount", clean, "s", at_most(0.2)),
        Figure("the same, cold", cold_clean, "s"),
        Figure("mount after `kill -9`", crashed, "s", at_most(1)),
        Figure("rebuild the index", entries / rebuild, "entries/s", at_least(500_000)),
        Figure("the same, cold", entries / cold_rebuild, "entries/s", None, {"the disk": entries / reading.seconds}),
        Figure("peak anonymous memory of the rebuild", peak_mib, "MiB", at_most(MEMORY_MIB_MAX)),
    ]


ROWS = (Row("mounts", mounts, needs_fill=True, is_cold=True),)
