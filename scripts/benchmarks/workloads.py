"""Plain file work, the same on every filesystem."""

import os
import random
from pathlib import Path

from .host import KIB, MIB
from .process import run

BLOCK_BYTES = 4 * KIB


def write_random(path: Path, size_bytes: int) -> None:
    with path.open("wb") as file:
        for offset in range(0, size_bytes, MIB):
            file.write(os.urandom(min(MIB, size_bytes - offset)))
        file.flush()
        os.fsync(file.fileno())


def copy_file(source: Path, target: Path, block_bytes: int = MIB) -> None:
    """With dd, because cp would let a filesystem share extents in place of writing."""
    run("dd", f"if={source}", f"of={target}", f"bs={block_bytes}", "status=none")


def read_file(path: Path) -> None:
    copy_file(path, Path(os.devnull))


def random_offsets(path: Path, count: int) -> list[int]:
    """Distinct blocks of a file, the same for every filesystem."""
    blocks = range(0, path.stat().st_size - BLOCK_BYTES + 1, BLOCK_BYTES)
    return random.Random(count).sample(blocks, min(count, len(blocks)))


def read_blocks(path: Path, offsets: list[int]) -> None:
    with path.open("rb", buffering=0) as file:
        for offset in offsets:
            os.pread(file.fileno(), BLOCK_BYTES, offset)


def write_blocks_synced(path: Path, offsets: list[int]) -> None:
    with path.open("r+b", buffering=0) as file:
        for offset in offsets:
            os.pwrite(file.fileno(), os.urandom(BLOCK_BYTES), offset)
            os.fsync(file.fileno())


def write_small_files(folder: Path, count: int, size_bytes: int) -> list[Path]:
    """Makes distinct files, a hundred to a directory."""
    paths = [folder / str(number // 100) / str(number) for number in range(count)]
    for number, path in enumerate(paths):
        if number % 100 == 0:
            path.parent.mkdir(parents=True)
        path.write_bytes(os.urandom(size_bytes))
    return paths


def list_sizes(folder: Path) -> None:
    run("find", folder, "-fprintf", os.devnull, "%s\n")


def archive_to_pipe(folder: Path) -> None:
    """Through a pipe, because tar skips reading files when it writes to /dev/null."""
    run("bash", "-o", "pipefail", "-c", 'tar --create --file - --directory "$0" . | cat >/dev/null', folder)
