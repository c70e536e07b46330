"""The data that is written: Debian's Linux sources, or at a small scale made-up trees in their place."""

import argparse
import io
import os
import random
import tarfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from . import host, workloads
from .process import Failure, note, require, run
from .workspace import positive_number

LINUX_FILES = 80_000


@dataclass(frozen=True)
class Tarball:
    """An uncompressed archive of one folder, which has the archive's name."""

    path: Path

    @property
    def top(self) -> str:
        return self.path.stem

    def unpack(self, folder: Path) -> None:
        run("tar", "--extract", "--preserve-permissions", "--file", self.path, "--directory", folder)

    def verify(self, folder: Path) -> None:
        """Fails unless `folder` holds this tree, with nothing changed, missing or added."""
        # Only root can restore owners, so for others `tar` always finds differences.
        is_root = os.geteuid() == 0
        compare = ("tar", "--compare", "--file", self.path, "--directory", folder)
        lines = run(*compare, env={**os.environ, "LC_ALL": "C"}, accept=(0,) if is_root else (0, 1)).splitlines()
        wrong = [line for line in lines if not line.endswith(("Uid differs", "Gid differs"))]
        listed = run("tar", "--list", "--quoting-style=literal", "--file", self.path).splitlines()
        found = run("find", self.top, cwd=folder).splitlines()
        wrong += sorted({name.rstrip("/") for name in listed} ^ set(found))
        if wrong:
            raise Failure(f"{folder} differs from {self.path} in {len(wrong)} places, first: {wrong[:5]}")


def add_input_options(parser: argparse.ArgumentParser) -> None:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "moltfs")
    parser.add_argument(
        "--tar-cache",
        type=Path,
        default=os.environ.get("MOLTFS_TAR_CACHE", cache),
        metavar="DIR",
        help="where the uncompressed Linux tarballs are kept, 3 GB (default: $MOLTFS_TAR_CACHE, or ~/.cache/moltfs)",
    )
    parser.add_argument(
        "--scale",
        type=positive_number,
        default=1.0,
        help="multiplies sizes and counts; below 1, made-up trees replace the Linux sources (0.002 takes seconds)",
    )


class Inputs:
    """Each input is made when it is first used, and only once."""

    def __init__(self, scratch: Path, options: argparse.Namespace) -> None:
        self.scale: float = options.scale
        self._tar_cache: Path = options.tar_cache.resolve()
        self._folder = scratch / "inputs"
        self._folder.mkdir()

    def scaled(self, amount: int, least: int = 1) -> int:
        return max(least, round(amount * self.scale))

    @cached_property
    def old(self) -> Tarball:
        return self._linux("6.1") if self.scale >= 1 else self._made_up(1)

    @cached_property
    def new(self) -> Tarball:
        return self._linux("6.12") if self.scale >= 1 else self._made_up(2)

    @cached_property
    def random_file(self) -> Path:
        path = self._folder / "random"
        workloads.write_random(path, self.scaled(1024, least=2) * host.MIB)
        return path

    def unpacked(self, tarball: Tarball) -> Path:
        """The tree on the host's own filesystem, for the backup programs to read."""
        if not (self._folder / tarball.top).exists():
            tarball.unpack(self._folder)
            host.sync_filesystem(self._folder)
        return self._folder / tarball.top

    def _linux(self, version: str) -> Tarball:
        package = f"linux-source-{version}"
        path = self._tar_cache / f"{package}.tar"
        if not path.exists():
            packed = Path("/usr/src", f"{package}.tar.xz")
            if not packed.exists():
                raise Failure(f"found neither {path} nor {packed}\nhint: run `apt-get install {package}`")
            require("xz")
            note(f"decompressing {packed} into {self._tar_cache}")
            self._tar_cache.mkdir(parents=True, exist_ok=True)
            partial = path.with_suffix(".partial")
            run("sh", "-c", 'xz --decompress --stdout --threads=0 "$0" >"$1"', packed, partial)
            partial.rename(path)
        return Tarball(path)

    def _made_up(self, version: int) -> Tarball:
        """Text files of mixed sizes; every second one differs between versions."""
        tarball = Tarball(self._folder / f"made-up-{version}.tar")
        words = [random.Random(number).randbytes(4).hex().encode() for number in range(500)]
        with tarfile.open(tarball.path, "w", format=tarfile.GNU_FORMAT) as archive:

            def add(name: str, content: bytes | None) -> None:
                member = tarfile.TarInfo(name)
                member.mtime = 1_700_000_000 + version
                if content is None:
                    member.type, member.mode = tarfile.DIRTYPE, 0o755
                member.size = len(content or b"")
                archive.addfile(member, io.BytesIO(content or b""))

            add(tarball.top, None)
            for number in range(self.scaled(LINUX_FILES, least=40)):
                folder = f"{tarball.top}/part-{number // 16}"
                if number % 16 == 0:
                    add(folder, None)
                chance = random.Random(f"{number} {version * (number % 2)}")
                add(f"{folder}/{number}.c", b" ".join(chance.choices(words, k=int(chance.expovariate(1 / 1800)))))
        return tarball
