"""Snapshots and forks of the Linux tree, timed as whole commands."""

import os
import statistics
from collections.abc import Callable
from pathlib import Path

from .filesystem import stopwatch
from .host import MIB
from .process import Failure, run
from .report import Figure, at_most
from .store import Store
from .trial import Row, Trial

REPEATS = 9


def change_ten_files(tree: Path, text: str) -> list[Path]:
    """Appends a line to source files that lie far apart, and returns their paths from the top of the tree."""
    sources = sorted(run("find", ".", "-type", "f", "-name", "*.c", cwd=tree).splitlines())
    changed = [Path(name) for name in sources[:: len(sources) // 10][:10]]
    append_line(tree, changed, text)
    return changed


def append_line(tree: Path, paths: list[Path], text: str) -> None:
    for path in paths:
        with (tree / path).open("a") as file:
            file.write(f"/* {text} */\n")


def _median_ms(command: Callable[[int], object]) -> float:
    times = []
    for number in range(REPEATS):
        with stopwatch() as timing:
            command(number)
        times.append(timing.seconds * 1000)
    return statistics.median(times)


def _create_ms(store: Store, kind: str, prefix: str) -> float:
    return _median_ms(lambda number: store.fsctl(kind, "create", f"{prefix}-{kind}-{number}"))


def _btrfs_ms(trial: Trial) -> dict[str, float]:
    btrfs = trial.filesystem("btrfs")
    tree = btrfs.root / "tree"
    run("btrfs", "subvolume", "create", tree)
    trial.inputs.old.unpack(tree)
    btrfs.sync()
    snapshot = ("btrfs", "subvolume", "snapshot")
    times = {
        "snapshot": _median_ms(lambda number: run(*snapshot, "-r", tree, f"{tree}-snapshot-{number}")),
        "fork": _median_ms(lambda number: run(*snapshot, tree, f"{tree}-fork-{number}")),
    }
    trial.discard(btrfs)
    return times


def create(trial: Trial) -> list[Figure]:
    """Taking a snapshot and a fork, beside btrfs."""
    peers = {name: _btrfs_ms(trial) for name in trial.peers_among("btrfs")}
    store = trial.linux_store()
    return [
        Figure(kind, _create_ms(store, kind, "first"), "ms", at_most(20), {name: peers[name][kind] for name in peers})
        for kind in ("snapshot", "fork")
    ]


def many_snapshots(trial: Trial) -> list[Figure]:
    """The same with 10,000 snapshots present."""
    store = trial.linux_store()
    count = trial.scaled(10_000, least=10)
    for number in range(count):
        # Each differs from the last, as real ones do.
        (store.root / "counter").write_text(str(number))
        os.setxattr(store.root, "user.molt.snapshot", f"many-{number}".encode())
    if len(store.fsctl("snapshot", "list")) != count:
        raise Failure(f"`fsctl snapshot list` does not show the {count} snapshots that were made")
    return [
        Figure(f"{kind} with 10,000 snapshots present", _create_ms(store, kind, "late"), "ms", at_most(20))
        for kind in ("snapshot", "fork")
    ]


def diff(trial: Trial) -> list[Figure]:
    """Listing 10 changed files."""
    store = trial.linux_store()
    store.fsctl("snapshot", "create", "before")
    change_ten_files(store.root, "changed")
    store.sync()

    def compare(_: int) -> None:
        changes = store.fsctl("diff", "before", "main")
        if sum(change["change"] == "modified" for change in changes) != 10:
            raise Failure(f"`fsctl diff` does not list 10 modified files: {changes}")

    return [Figure("diff of 10 changed files", _median_ms(compare), "ms", at_most(50))]


def merge(trial: Trial) -> list[Figure]:
    """Merging a fork with 10 changed files into a tree that has moved on."""
    store = trial.linux_store()
    paths = change_ten_files(store.root, "before the forks")
    times = []
    for number in range(REPEATS):
        name = f"fork-{number}"
        store.fsctl("fork", "create", name)
        append_line(store.fork_path(name), paths, name)
        (store.root / "moved-on").write_text(name)
        store.sync()
        with stopwatch() as timing:
            store.fsctl("fork", "merge", name)
        times.append(timing.seconds * 1000)
        if not all((store.root / path).read_bytes().endswith(f"{name} */\n".encode()) for path in paths):
            raise Failure("the main tree lacks a change that was merged")
    return [Figure("merge of 10 changed files", statistics.median(times), "ms", at_most(50))]


def many_forks(trial: Trial) -> list[Figure]:
    """The space that 1,000 untouched forks take."""
    store = trial.linux_store()
    store.reclaim()
    before_bytes = store.content_bytes()
    for number in range(trial.scaled(1000, least=10)):
        os.setxattr(store.root, "user.molt.fork", f"fork-{number}".encode())
    store.reclaim()
    added_mib = (store.content_bytes() - before_bytes) / MIB
    return [Figure("1,000 untouched forks add, on disk", added_mib, "MiB", at_most(2))]


ROWS = (
    Row("create", create, peers=("btrfs",)),
    Row("many-snapshots", many_snapshots),
    Row("diff", diff),
    Row("merge", merge),
    Row("many-forks", many_forks),
)
