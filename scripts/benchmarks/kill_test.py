"""Kills a mount with SIGKILL while it serves writers, snapshots, forks, collection and compaction.

After each kill the store is mounted again. It must hold all that it acknowledged, and pass
`fsctl check --read-data`. Some rounds also delete the index, or kill the daemon again while it recovers.
After a failure the store is kept. The seed fixes the choices but not the timing, so it replays only roughly.
"""

import argparse
import random
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

from .host import MIB
from .kill_load import Action, Load
from .ledger import Ledger
from .process import Failure, deadline, note
from .store import Store
from .workspace import Workspace, option_parser, positive_count, positive_number, run_script

# A run that never got one of these acknowledged has not tested it.
REQUIRED_KINDS = ("appends", "overwrites", "replacements", "snapshots", "forks", "collections", "compactions")
ROUNDS_FOR_ALL_KINDS = 30


def _kill_under_load(store: Store, load: Load, chance: random.Random, seconds: float) -> list[str]:
    """Returns the kind of each change that was acknowledged."""
    killed = threading.Event()
    done: list[str] = []
    errors: list[Exception] = []

    def repeat(action: Action, own_chance: random.Random) -> None:
        try:
            while not killed.is_set():
                done.append(action(own_chance))
        except Exception as error:  # noqa: BLE001 (the main thread reports it)
            if not killed.is_set():
                errors.append(error)

    threads = [
        threading.Thread(target=repeat, args=(action, random.Random(chance.random())), daemon=True)
        for action in load.actions()
    ]
    daemon = store.daemon
    assert daemon
    for thread in threads:
        thread.start()
    try:
        status = daemon.wait(seconds)
    finally:
        killed.set()
        store.crash()
        for thread in threads:
            thread.join()
    store.abandon()
    if status is not None:
        raise Failure(f"the daemon ended by itself, with status {status}\n{daemon.log()}")
    if errors:
        raise Failure(f"work failed before the kill: {errors[0]}\n{daemon.log()}")
    return done


def _recover(store: Store, chance: random.Random) -> list[str]:
    hardships = []
    store.options = chance.choice(("", "commit=1", "gc=manual"))
    if chance.random() < 0.1:
        store.index_file.unlink(missing_ok=True)
        hardships.append("deleted indexes")
    if chance.random() < 0.15:
        store.start_daemon()
        time.sleep(chance.uniform(0, 0.03))
        store.abandon()
        hardships.append("kills soon after the start")
    store.mount()
    return hardships


def _run_rounds(store: Store, options: argparse.Namespace) -> Counter[str]:
    chance = random.Random(options.seed)
    ledger = Ledger()
    counts: Counter[str] = Counter()
    with deadline(options.timeout, "the first mount"):
        store.mount()
        load = Load(store, ledger, chance)
    for number in range(1, options.rounds + 1):
        with deadline(options.timeout, f"round {number}"):
            done = _kill_under_load(store, load, chance, chance.uniform(0.05, 1) * options.load_seconds)
            counts.update(done + _recover(store, chance))
            files = ledger.verify()
            store.fsctl("check", "--read-data")
        note(f"round {number}: {len(done)} changes, {files} files right, store {store.used_bytes() / MIB:.0f} MiB")
    with deadline(options.timeout, "the last check"):
        store.reclaim()
        store.unmount()
        store.fsctl("check", "--read-data")
        store.mount()
        ledger.verify()
        store.unmount()
    return counts


def _test(workspace: Workspace, options: argparse.Namespace) -> bool:
    note(f"seed {options.seed}")
    store = Store(workspace.programs, workspace.scratch / "store")
    start = time.monotonic()
    try:
        counts = _run_rounds(store, options)
    except (Failure, OSError):
        store.abandon()
        kept = Path(tempfile.mkdtemp(prefix="moltfs-failed-", dir=workspace.scratch.parent))
        store.folder.rename(kept)
        note(f"the store is kept in {kept}")
        raise
    untested = [kind for kind in REQUIRED_KINDS if not counts[kind]]
    if untested and options.rounds >= ROUNDS_FOR_ALL_KINDS:
        raise Failure(f"no {' or '.join(untested)} ended before a kill\nhint: raise --load-seconds")
    print(f"Survived {options.rounds} rounds of kill -9 in {time.monotonic() - start:.0f} s (seed {options.seed}):")
    for kind in sorted({*counts, *REQUIRED_KINDS}):
        print(f"{counts[kind]:9,} {kind}")
    return True


def main() -> int:
    parser = option_parser(__doc__, "one round", 120)
    add = parser.add_argument
    add("rounds", nargs="?", type=positive_count, default=200, help="how many kills (default: %(default)s)")
    add("--seed", type=int, default=random.randrange(1_000_000), help="(default: a new one)")
    add(
        "--load-seconds",
        type=positive_number,
        default=0.8,
        metavar="SECONDS",
        help="the longest time before a kill (default: %(default)s)",
    )
    options = parser.parse_args()
    return run_script(options, lambda workspace: _test(workspace, options))
