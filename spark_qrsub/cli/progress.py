"""Stage by stage progress on standard error."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

from spark_qrsub.stages import log


class _Progress(logging.Handler):
    """On a terminal, one line that counts the seconds; in a log, plain lines."""

    def __init__(self, stream: TextIO | None, name_jobs: Callable[[str], None]) -> None:
        super().__init__()
        self._stream, self._name_jobs = stream, name_jobs
        self._live = stream is not None and stream.isatty()
        self._running: tuple[str, float] | None = None
        self._closed_down = threading.Event()
        if self._live:
            threading.Thread(target=self._tick, daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        stage, starting = record.__dict__["stage"], record.__dict__["seconds"] is None
        self._running = (stage, time.monotonic()) if starting else None
        if starting:
            self._name_jobs(stage)
        if not self._live:
            self._write(f"{record.getMessage()}\n")
        else:
            self._write(f"\r\x1b[K{record.getMessage()}" + ("" if starting else "\n"))

    def close(self) -> None:
        self._closed_down.set()
        self.acquire()
        if self._live and self._running:
            self._write("\r\x1b[K")
        self._running = None
        self.release()
        super().close()

    def _tick(self) -> None:
        while not self._closed_down.wait(1):
            self.acquire()
            if self._running:
                stage, started = self._running
                self._write(f"\r\x1b[K{stage} ... {time.monotonic() - started:.0f} s")
            self.release()

    def _write(self, text: str) -> None:
        if self._stream is not None:
            self._stream.write(text)
            self._stream.flush()


@contextmanager
def progress(stream: TextIO | None, name_jobs: Callable[[str], None]) -> Iterator[None]:
    handler, level = _Progress(stream, name_jobs), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        handler.close()
