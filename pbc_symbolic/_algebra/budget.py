"""A time budget that interrupts symbolic work.

A watcher thread raises an exception inside the working thread. Unlike a signal, this works off
the main thread and on Windows; unlike a child process, it works in a daemon and needs no
``__main__`` guard. It cannot enter a call to C, so `field` bounds the size of those.
"""

from __future__ import annotations

import _thread
import ctypes
import math
import sys
import threading
import time
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

import mpmath

from .._errors import DesignError

T = TypeVar("T")
_current = threading.local()  # .deadline is that of the innermost attempt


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
    return getattr(_current, "deadline", math.inf) - time.monotonic()


def attempt(seconds: float, function: Callable[[], T], otherwise: Any = None) -> T | Any:
    """Return ``function()``, or ``otherwise`` if it takes longer than this. Attempts nest."""
    if seconds <= 0:
        return otherwise
    outer = getattr(_current, "deadline", math.inf)
    deadline = time.monotonic() + seconds
    precision = mpmath.mp.prec
    try:
        if deadline >= outer or seconds > threading.TIMEOUT_MAX:
            return function()
        watcher = _Watcher(seconds, function)
        try:
            _current.deadline = deadline
            return watcher.work()
        finally:
            watcher.dismiss()
    except (TooLarge, RecursionError):
        return otherwise
    except OutOfTime:
        mpmath.mp.prec = precision
        if time.monotonic() >= outer:
            raise
        return otherwise
    finally:
        _current.deadline = outer


class _Watcher:
    """Interrupts its thread only while `work` is on the stack, so nothing arrives afterwards."""

    def __init__(self, seconds: float, function: Callable[[], Any]) -> None:
        self.seconds, self.function = seconds, function
        self.thread = threading.get_ident()
        self.dismissed, self.firing = threading.Lock(), threading.Lock()
        self.dismissed.acquire()

    def work(self) -> Any:
        _thread.start_new_thread(self._watch, (sys._getframe(),))
        return self.function()

    def dismiss(self) -> None:
        self.dismissed.release()
        with self.firing:
            time.monotonic()  # a call, at which an exception that was just sent is delivered

    def _watch(self, work: FrameType) -> None:
        wait = self.seconds
        while not self.dismissed.acquire(timeout=wait):
            with self.firing:
                frame, importing = sys._current_frames().get(self.thread), False
                while frame is not None and frame is not work:
                    importing |= "importlib._bootstrap" in frame.f_code.co_filename
                    frame = frame.f_back
                if frame is None:
                    return
                if not importing:  # half an import would break later work
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(
                        ctypes.c_ulong(self.thread), ctypes.py_object(OutOfTime)
                    )
            wait = 0.05  # again, in case a bare ``except`` has swallowed it
