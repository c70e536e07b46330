"""restic and borg, the peers of the collector and of push and pull."""

import os
from collections.abc import Mapping
from pathlib import Path

from . import host
from .process import Word, run


def environment_without(*prefixes: str) -> dict[str, str]:
    """Keeps the caller's own repositories, credentials and proxies out of a benchmark."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(prefixes) and not name.lower().endswith("_proxy")
    }


class Restic:
    def __init__(self, folder: Path, url: str | None = None, env: Mapping[str, str] | None = None) -> None:
        self._folder = folder
        self._env = {
            **(env or environment_without("RESTIC_")),
            "RESTIC_REPOSITORY": url or str(folder / "repository"),
            "RESTIC_PASSWORD": "benchmark",
            "RESTIC_CACHE_DIR": str(folder / "cache"),
        }
        folder.mkdir()
        self._run("init", "--repository-version", 2)

    def _run(self, *words: Word, cwd: Path | None = None) -> None:
        run("restic", "--quiet", *words, env=self._env, cwd=cwd)
        host.sync_filesystem(self._folder)

    def back_up(self, tree: Path) -> None:
        self._run("backup", ".", cwd=tree)

    def restore_latest(self, target: Path) -> None:
        self._run("restore", "latest", "--no-cache", "--target", target)

    def drop_all_but_latest(self) -> None:
        self._run("forget", "--group-by", "", "--keep-last", 1, "--prune", "--max-unused", 0)


class Borg:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._archives: list[str] = []
        self._env = {
            **environment_without("BORG_"),
            "BORG_REPO": str(folder / "repository"),
            "BORG_BASE_DIR": str(folder),
        }
        folder.mkdir()
        self._run("init", "--encryption", "none")

    def _run(self, *words: Word, cwd: Path | None = None) -> None:
        run("borg", *words, env=self._env, cwd=cwd)
        host.sync_filesystem(self._folder)

    def back_up(self, tree: Path) -> None:
        self._archives.append(f"::{tree.name}")
        self._run("create", "--compression", "zstd", self._archives[-1], ".", cwd=tree)

    def drop_all_but_latest(self) -> None:
        while len(self._archives) > 1:
            self._run("delete", self._archives.pop(0))
        self._run("compact")
