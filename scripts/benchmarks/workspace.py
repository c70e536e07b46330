"""What the three scripts share: options, the programs under test, a scratch folder, and cleaning up."""

import argparse
import json
import math
import os
import signal
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from . import host
from .process import Failure, kill_children, note, require, run

PROJECT = Path(__file__).resolve().parents[2]
BUILD = ("cargo", "build", "--release", "--bins", "--example", "fill")


@dataclass(frozen=True)
class Workspace:
    programs: Path
    scratch: Path


def positive_number(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError("must be more than 0")
    return float(text)


def positive_count(text: str) -> int:
    positive_number(text)
    return int(text)


def option_parser(description: str | None, timed_part: str, seconds_max: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--bin-dir",
        type=Path,
        default=os.environ.get("MOLTFS_BIN_DIR"),
        metavar="DIR",
        help="the folder of moltfs and fsctl (default: $MOLTFS_BIN_DIR, or build the release)",
    )
    parser.add_argument(
        "--scratch",
        type=Path,
        default=os.environ.get("TMPDIR", "/var/tmp"),
        metavar="DIR",
        help="where to make the scratch folder; it should be on a real disk (default: %(default)s)",
    )
    parser.add_argument(
        "--timeout",
        type=positive_number,
        default=seconds_max,
        metavar="SECONDS",
        help=f"the time limit of {timed_part} (default: %(default)s)",
    )
    return parser


def _find_programs(folder: Path | None) -> Path:
    if folder is None:
        require("cargo")
        note("building the release")
        run(*BUILD, cwd=PROJECT, seconds_max=3600)
        metadata = json.loads(run("cargo", "metadata", "--no-deps", "--format-version=1", cwd=PROJECT))
        folder = Path(metadata["target_directory"], "release")
    for name in ("moltfs", "fsctl"):
        if not (folder / name).is_file():
            raise Failure(f"{folder} holds no {name}\nhint: leave out --bin-dir, or run `{' '.join(BUILD)}`")
    return folder.resolve()


def run_script(options: argparse.Namespace, script: Callable[[Workspace], bool]) -> int:
    """Runs `script` in a new scratch folder, cleans up however it ends, and returns the exit status."""
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)
    try:
        require("fusermount3")
        programs = _find_programs(options.bin_dir)
        scratch = Path(tempfile.mkdtemp(prefix="moltfs-", dir=options.scratch)).resolve()
        try:
            return 0 if script(Workspace(programs, scratch)) else 1
        finally:
            kill_children()
            host.remove_folder(scratch)
    except (Failure, OSError) as error:
        note(f"error: {error}")
        return 1
    except KeyboardInterrupt:
        note("interrupted")
        return 130
