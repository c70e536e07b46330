"""What a mount has acknowledged, kept outside it, and so what each file may hold after a crash."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .process import Failure

# A file's bytes, or None where there is no file.
Content = bytes | None


def _describe(content: Content) -> str:
    return "no file" if content is None else f"{len(content)} bytes ({hashlib.sha256(content).hexdigest()[:8]})"


class Ledger:
    """Threads may share it as long as each path is changed by only one of them."""

    def __init__(self) -> None:
        # The acknowledged content, and after it the one that was on its way, if any.
        self._allowed: dict[Path, list[Content]] = {}

    def content(self, path: Path) -> Content:
        return self._allowed.get(path, [None])[0]

    @contextmanager
    def change(self, path: Path, content: Content) -> Iterator[None]:
        """The body makes the change atomically and durably. If it fails, both old and new content are right."""
        self._allowed[path] = [self.content(path), content]
        yield
        self._allowed[path] = [content]

    def verify(self) -> int:
        """Reads every file, and from then on holds the mount to what it showed. Returns the number of files."""
        wrong = []
        for path, allowed in self._allowed.items():
            try:
                found: Content = path.read_bytes()
            except FileNotFoundError:
                found = None
            if found not in allowed:
                wrong.append(f"{path}: found {_describe(found)}, expected {' or '.join(map(_describe, allowed))}")
            allowed[:] = [found]
        if wrong:
            raise Failure("acknowledged data is lost or changed:\n" + "\n".join(wrong))
        return len(self._allowed)
