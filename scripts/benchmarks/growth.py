"""The cost of an operation, and the daemon's memory, at ten times the files and ten times the bytes."""

import os
import random
from pathlib import Path

from . import workloads
from .filesystem import Timing, stopwatch
from .host import MIB
from .process import run
from .report import Figure, at_most
from .store import Store
from .trial import CACHE_OPTION, MEMORY_MIB_MAX, SMALL_ENTRY_BYTES, Row, Trial

# For each kind of work: its timing, and the number of operations in it.
Costs = dict[str, tuple[Timing, int]]


def _file_costs(trial: Trial, files: int) -> tuple[Costs, Store]:
    store = trial.filled_store(files, CACHE_OPTION)
    store.watches_memory = True
    trial.drop_caches()
    store.mount()
    with stopwatch(store.daemon) as listing:
        listed = run("find", store.root, "-type", "f", "-printf", "%s %p\n")
    lines = random.Random(files).sample(listed.splitlines(), min(files, trial.scaled(5000, least=50)))
    paths = [Path(line.split(" ", 1)[1]) for line in lines]
    # The host's cache stays warm: a sample of fixed size would otherwise find more of a small store already read.
    store.unmount()
    workloads.read_file(store.data_file)
    store.mount()
    with stopwatch(store.daemon) as reading:
        for path in paths:
            path.read_bytes()
    with stopwatch(store.daemon) as creating:
        for path in paths:
            path.with_name(f"{path.name}.new").write_bytes(os.urandom(SMALL_ENTRY_BYTES))
        store.sync()
    with stopwatch(store.daemon) as deleting:
        for path in paths:
            path.unlink()
        store.sync()
    costs = {
        "cold `find`, per file": (listing, files),
        "read a random file after a remount": (reading, len(paths)),
        "create a file in a random directory": (creating, len(paths)),
        "delete a random file": (deleting, len(paths)),
    }
    trial.discard(store)
    return costs, store


def _byte_costs(trial: Trial, size_mib: int) -> tuple[Costs, Store]:
    store = trial.empty_store(CACHE_OPTION)
    store.watches_memory = True
    trial.make_cold(store)
    path = store.root / "large"
    block = bytearray(os.urandom(MIB))
    with stopwatch(store.daemon) as writing, path.open("wb") as file:
        for _ in range(size_mib):
            # A few new bytes in every page defeat deduplication, at a fraction of the cost of all new bytes.
            for lane in range(4):
                block[lane :: workloads.BLOCK_BYTES] = os.urandom(MIB // workloads.BLOCK_BYTES)
            file.write(block)
        file.flush()
        store.sync()
    trial.make_cold(store)
    with stopwatch(store.daemon) as reading:
        workloads.read_file(path)
    offsets = workloads.random_offsets(path, trial.scaled(2000, least=20))
    trial.make_cold(store)
    with stopwatch(store.daemon) as seeking:
        workloads.read_blocks(path, offsets)
    costs = {
        "write 1 MiB": (writing, size_mib),
        "cold read of 1 MiB": (reading, size_mib),
        "cold random 4 KiB read": (seeking, len(offsets)),
    }
    trial.discard(store)
    return costs, store


def _directory_costs(trial: Trial, directories: int, entries: int) -> tuple[Costs, Store]:
    store = trial.empty_store(CACHE_OPTION)
    store.watches_memory = True
    folders = [store.root / str(number) for number in range(directories)]
    with stopwatch(store.daemon) as creating:
        for folder in folders:
            folder.mkdir()
            for number in range(entries):
                os.mknod(f"{folder}/entry-{number}")
        store.sync()
    trial.make_cold(store)
    with stopwatch(store.daemon) as listing:
        listed = sum(len(os.listdir(folder)) for folder in folders)
    chance = random.Random(entries)
    paths = [f"{chance.choice(folders)}/entry-{chance.randrange(entries)}" for _ in range(trial.scaled(20_000, 50))]
    store.unmount()
    store.mount()
    with stopwatch(store.daemon) as looking:
        for path in paths:
            os.stat(path)
    costs = {
        "create an entry": (creating, listed),
        "cold listing, per entry": (listing, listed),
        "look up a random name after a remount": (looking, len(paths)),
    }
    trial.discard(store)
    return costs, store


def _figures(size: str, small: tuple[Costs, Store], large: tuple[Costs, Store], other: str = "a tenth") -> list[Figure]:
    (small_costs, small_store), (large_costs, large_store) = small, large
    figures = []
    for what, (timing, count) in large_costs.items():
        small_timing, small_count = small_costs[what]
        beside = {other: small_timing.seconds / small_count * 1e6}
        cost = timing.seconds / count * 1e6
        figures.append(Figure(f"{size}: {what}", cost, "µs", at_most(1.5, other), beside, timing.daemon_cpu_seconds))
    what = f"{size}: peak anonymous memory with `{CACHE_OPTION}`"
    beside = {other: small_store.memory_peak_bytes / MIB}
    return [*figures, Figure(what, large_store.memory_peak_bytes / MIB, "MiB", at_most(MEMORY_MIB_MAX), beside)]


def many_files(trial: Trial) -> list[Figure]:
    """A million files beside 100,000."""
    files = trial.scaled(100_000, least=100)
    return _figures("1 million files", _file_costs(trial, files), _file_costs(trial, 10 * files))


def many_bytes(trial: Trial) -> list[Figure]:
    """A file of 10 GiB beside one of 1 GiB."""
    size_mib = trial.scaled(1024)
    return _figures("10 GiB", _byte_costs(trial, size_mib), _byte_costs(trial, 10 * size_mib))


def big_directory(trial: Trial) -> list[Figure]:
    """A directory of a million entries beside a thousand of a thousand each."""
    count = trial.scaled(1000, least=10)
    small, large = _directory_costs(trial, count, count), _directory_costs(trial, 1, count * count)
    return _figures("a directory of 1 million", small, large, "small ones")


ROWS = (
    Row("many-files", many_files, needs_fill=True, is_cold=True),
    Row("many-bytes", many_bytes, is_cold=True),
    Row("big-directory", big_directory, is_cold=True),
)
