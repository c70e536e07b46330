"""Steady work in other processes, whose latency shows what a mount does to its other users."""

import mmap
import multiprocessing
import os
import random
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from .process import Failure
from .trial import Trial
from .workloads import BLOCK_BYTES

# Each step of the iterator is one operation.
Operations = Iterator[object]


def block_reads(path: Path) -> Operations:
    """Random reads with O_DIRECT, so that each one reaches the daemon."""
    blocks = path.stat().st_size // BLOCK_BYTES
    aligned = mmap.mmap(-1, BLOCK_BYTES)
    with open(os.open(path, os.O_RDONLY | os.O_DIRECT), "rb", buffering=0) as file:
        while True:
            yield os.preadv(file.fileno(), [aligned], random.randrange(blocks) * BLOCK_BYTES)


def block_writes(path: Path) -> Operations:
    with path.open("wb", buffering=0) as file:
        while True:
            yield file.write(os.urandom(BLOCK_BYTES))


class Probe:
    """Repeats operations until it is stopped. A process, because threads would wait for Python's lock."""

    def __init__(self, trial: Trial, operations: Operations, pause_seconds: float = 0.001) -> None:
        context = multiprocessing.get_context("fork")
        self._stop = context.Event()
        self._results, sender = context.Pipe(duplex=False)
        self._spans: list[tuple[float, float]] = []
        self._process = context.Process(target=self._work, args=(operations, pause_seconds, sender.send), daemon=True)
        self._process.start()
        sender.close()
        trial.cleanup.callback(self._process.kill)
        self._receive()

    def _work(self, operations: Operations, pause_seconds: float, send: Callable[[object], None]) -> None:
        try:
            # The first step opens files, and tells the parent that the probe runs.
            next(operations)
            send([])
            while not self._stop.is_set():
                start = time.monotonic()
                next(operations)
                self._spans.append((start, time.monotonic()))
                if pause_seconds:
                    time.sleep(pause_seconds)
            send(self._spans)
        except OSError as error:
            send(error)
        except KeyboardInterrupt:
            pass

    def _receive(self) -> None:
        try:
            answer = self._results.recv()
        except EOFError:
            raise Failure("a probe ended without an answer") from None
        if isinstance(answer, OSError):
            raise Failure(f"a probe failed: {answer}")
        self._spans = answer

    def stop(self) -> None:
        self._stop.set()
        self._receive()
        self._process.join()

    def latencies_ms(self, start: float, end: float) -> list[float]:
        """Of the operations that overlapped a span of `time.monotonic`, in rising order. Call `stop` first."""
        latencies = sorted((ended - began) * 1000 for began, ended in self._spans if ended >= start and began <= end)
        if not latencies:
            raise Failure("a probe made no request in the time measured")
        return latencies


def span_of(work: Callable[[], object], seconds_min: float) -> tuple[float, float]:
    """Does `work`, again if it was too short for probes to see, and returns when it began and ended."""
    start = time.monotonic()
    work()
    while time.monotonic() - start < seconds_min:
        work()
    return start, time.monotonic()


def quiet_span(seconds: float) -> tuple[float, float]:
    return span_of(lambda: time.sleep(seconds), 0)


def p99(rising: list[float]) -> float:
    return rising[len(rising) * 99 // 100]
