"""A time budget that interrupts symbolic work.

A watcher thread raises an exception inside the working thread. Unlike a signal, this works off
the main thread and on Windows; unlike a child process, it works in a daemon and needs no
``__main__`` guard. It cannot enter a call to C, so `ring` bounds the size of those.
"""

from __future__ import annotations

import ctypes
import math
import sys
import threading
import time
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

import mpmath

from ._errors import DesignError

T = TypeVar("T")
_current = threading.local()  # holds the watcher of this thread
_TICK = 0.025  # seconds between its looks at the clock


class OutOfTime(BaseException):
    """The budget has run out. It is no `Exception`, so that sympy's handlers let it pass."""


class TooLarge(DesignError):
    """An expression has outgrown what can be handled. An attempt ends as if out of time."""


class Budget:
    """Seconds of wall-clock time, counted from now; None is no limit."""

    def __init__(self, seconds: float | None) -> None:
        self.deadline = time.monotonic() + (math.inf if seconds is None else seconds)

    @property
    def left(self) -> float:
        """The seconds that remain."""
        return max(0.0, self.deadline - time.monotonic())

    def run(
        self,
        function: Callable[[], T],
        otherwise: Any = None,
        *,
        share: float = 1.0,
        at_most: float = math.inf,
    ) -> T | Any:
        """Return ``function()``, or ``otherwise`` once this share of the time left has passed."""
        return attempt(min(share * self.left, at_most), function, otherwise)


def time_left() -> float:
    """Return the seconds until the innermost attempt of this thread ends."""
    watcher = getattr(_current, "watcher", None)
    return math.inf if watcher is None else watcher.deadline - time.monotonic()


def attempt(seconds: float, function: Callable[[], T], otherwise: Any = None) -> T | Any:
    """Return ``function()``, or ``otherwise`` if it takes longer than this. Attempts nest."""
    if seconds <= 0:
        return otherwise
    running = getattr(_current, "watcher", None)
    watcher = running or _Watcher()
    outer, precision = watcher.deadline, mpmath.mp.prec
    try:
        if seconds == math.inf:
            return function()
        try:
            _current.watcher = watcher
            watcher.deadline = min(outer, time.monotonic() + seconds)
            return function() if running else watcher.work(function)
        finally:
            with watcher.firing:
                watcher.deadline = outer
            time.monotonic()  # a call, at which an exception that was just sent is delivered
    except (TooLarge, RecursionError):
        return otherwise
    except OutOfTime:
        mpmath.mp.prec = precision
        if time.monotonic() >= outer:
            raise
        return otherwise
    finally:
        watcher.deadline, _current.watcher = outer, running


class _Watcher:
    """Serves an attempt and all within it. It interrupts only while `work` is on the stack."""

    def __init__(self) -> None:
        self.deadline = math.inf  # of the innermost attempt
        self.thread = threading.get_ident()
        self.firing = threading.Lock()

    def work(self, function: Callable[[], T]) -> T:
        over = threading.Event()
        # Until a thread runs, CPython files it under its parent's id. start() waits for that.
        threading.Thread(target=self._watch, args=(sys._getframe(), over), daemon=True).start()
        try:
            return function()
        finally:
            over.set()

    def _watch(self, work: FrameType, over: threading.Event) -> None:
        while not over.wait(_TICK):  # and again, if a bare ``except`` has swallowed the exception
            with self.firing:
                frame, importing = sys._current_frames().get(self.thread), False
                while frame is not None and frame is not work:
                    importing |= "importlib._bootstrap" in frame.f_code.co_filename
                    frame = frame.f_back
                if frame is None:
                    return
                # Half an import would break later work.
                if time.monotonic() >= self.deadline and not importing:
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(
                        ctypes.c_ulong(self.thread), ctypes.py_object(OutOfTime)
                    )
