"""Takes the Linux 6.1 and 6.12 sources through one store, and checks each step:

1. Unpack 6.1 into a mount, snapshot it and fork it.
2. Replace the main tree with 6.12.
3. Kill the daemon, delete the index, mount again, and compare all three trees with their tarballs.
4. Delete the snapshot and the fork, and collect: first as a dry run, then for real.
5. Throughout, watch the daemon's anonymous memory.

Wrong data stops the run. The exit status is also 1 if a figure misses its target.
"""

import argparse
import hashlib

from . import host, report
from .filesystem import stopwatch
from .host import MIB
from .inputs import Inputs, add_input_options
from .process import Failure, deadline, note, require, run
from .report import Figure, at_least, at_most
from .store import Store
from .workspace import Workspace, option_parser, run_script

SNAPSHOT = "old"
FORK = "experiment"


def _unpack_and_branch(store: Store, inputs: Inputs) -> list[Figure]:
    store.mount()
    with stopwatch() as unpacking:
        inputs.old.unpack(store.root)
        store.sync()
    figures = [Figure("1. unpack 6.1 and sync", unpacking.seconds, "s")]
    for kind, name in (("snapshot", SNAPSHOT), ("fork", FORK)):
        with stopwatch() as timing:
            run("setfattr", "-n", f"user.molt.{kind}", "-v", name, store.root)
        figures.append(Figure(f"1. {kind} with setfattr", timing.seconds * 1000, "ms", at_most(100)))
    return figures


def _replace(store: Store, inputs: Inputs) -> list[Figure]:
    with stopwatch() as timing:
        run("rm", "-rf", store.root / inputs.old.top)
        inputs.new.unpack(store.root)
        store.sync()
    return [
        Figure("2. replace it with 6.12", timing.seconds, "s"),
        Figure("2. both trees on disk, with the index", store.used_bytes() / MIB, "MiB", at_most(600)),
    ]


def _crash_and_rebuild(store: Store, inputs: Inputs) -> list[Figure]:
    store.abandon()
    store.index_file.unlink(missing_ok=True)
    # Or the daemon would free the next step's garbage before the dry run could count it.
    store.options = "gc=manual"
    with stopwatch() as mounting:
        store.mount()
    if not store.status("index_rebuilt"):
        raise Failure("a mount with no index does not report a rebuild")
    with stopwatch() as comparing:
        inputs.old.verify(store.snapshot_path(SNAPSHOT))
        inputs.old.verify(store.fork_path(FORK))
        inputs.new.verify(store.root)
    if (store.root / inputs.old.top).exists():
        raise Failure("the tree that was removed from main is back")
    return [
        Figure("3. mount after `kill -9`, with no index", mounting.seconds, "s"),
        Figure("3. snapshot, fork and main match their tarballs", comparing.seconds, "s"),
    ]


def _digests(store: Store) -> list[bytes]:
    digests = []
    for path in (store.data_file, store.index_file):
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").digest())
    return digests


def _content_bytes_of_new_tree_alone(store: Store, inputs: Inputs) -> int:
    """From a store that never held 6.1, so that the collector is not checked against its own count."""
    reference = Store(store.programs, store.folder / "reference")
    reference.mount()
    inputs.new.unpack(reference.root)
    reference.reclaim()
    content_bytes = reference.content_bytes()
    reference.unmount()
    return content_bytes


def _collect(store: Store, inputs: Inputs) -> list[Figure]:
    # Older garbage goes first, so that what falls next is the 6.1 tree's alone.
    store.reclaim()
    before_bytes = store.content_bytes()
    store.fsctl("snapshot", "delete", SNAPSHOT)
    store.fsctl("fork", "delete", FORK)
    store.sync()

    digests = _digests(store)
    predicted = store.fsctl("gc", "--dry-run")
    if _digests(store) != digests:
        raise Failure("`fsctl gc --dry-run` changed the data file or the index")
    with stopwatch() as timing:
        freed = store.fsctl("gc")
    if any(predicted[key] != freed[key] for key in ("garbage_entries", "reclaimed_bytes")):
        raise Failure(f"the dry run predicted {predicted}\nbut the collection gave {freed}")
    fall_mib = (before_bytes - store.content_bytes()) / MIB

    # A new mount, or the kernel's cache would answer for data that the collector might have destroyed.
    store.unmount()
    store.mount()
    inputs.new.verify(store.root)
    store.fsctl("check", "--read-data")
    store.unmount()
    share = {"6.1's own share": (before_bytes - _content_bytes_of_new_tree_alone(store, inputs)) / MIB}
    return [
        Figure("4. collect; main still matches", timing.seconds, "s"),
        Figure("4. freed, just as the dry run predicted", freed["reclaimed_bytes"] / MIB, "MiB"),
        Figure("4. `du`, less the reserve, falls by", fall_mib, "MiB", at_least(0.95, "6.1's own share"), share),
    ]


def _memory(store: Store, _: Inputs) -> list[Figure]:
    return [Figure("5. the daemon's peak anonymous memory", store.memory_peak_bytes / MIB, "MiB", at_most(512))]


def _run_steps(workspace: Workspace, options: argparse.Namespace) -> bool:
    require("setfattr")
    inputs = Inputs(workspace.scratch, options)
    note(f"using {inputs.old.path} and {inputs.new.path}")
    store = Store(workspace.programs, workspace.scratch / "store")
    store.watches_memory = True
    figures = []
    try:
        for number, step in enumerate((_unpack_and_branch, _replace, _crash_and_rebuild, _collect, _memory), start=1):
            with deadline(options.timeout, f"step {number}"):
                for figure in step(store, inputs):
                    note(report.line(figure))
                    figures.append(figure)
    finally:
        store.abandon()
    print(f"Measured on {host.describe(workspace.scratch)}.\n\n{report.table(figures)}\n")
    if options.scale < 1:
        print("The data is right. The trees were made up, so the targets do not apply.")
        return True
    missed = sum(figure.met is False for figure in figures)
    print(f"The data is right, but {missed} of the targets were missed." if missed else "All five steps passed.")
    return not missed


def main() -> int:
    parser = option_parser(__doc__, "one step", 900)
    add_input_options(parser)
    options = parser.parse_args()
    return run_script(options, lambda workspace: _run_steps(workspace, options))
