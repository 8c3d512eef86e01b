"""A time budget that interrupts symbolic work.

A watcher thread raises an exception inside the working thread. Unlike a signal, this works off
the main thread and on Windows; unlike a child process, it works in a daemon and needs no
``__main__`` guard. It cannot enter a call to C, so `ring` and `_expressions.powers` bound the size
of those.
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
from sympy.core.parameters import global_parameters

from ._errors import DesignError

T = TypeVar("T")
_current = threading.local()  # holds the watcher of this thread
_TICK = 0.025  # seconds between its looks at the clock


class OutOfTime(BaseException):
    """The budget has run out. It is no `Exception`, so that sympy's handlers let it pass."""


class TooLarge(DesignError):
    """An expression has outgrown what can be handled. An attempt ends as if out of time."""

    def __str__(self) -> str:
        return f"{super().__str__()}; give the model lower powers or shorter expressions"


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


def in_attempt() -> bool:
    """Tell whether this thread is within an attempt, which would catch `TooLarge`."""
    return getattr(_current, "watcher", None) is not None


def attempt(seconds: float, function: Callable[[], T], otherwise: Any = None) -> T | Any:
    """Return ``function()``, or ``otherwise`` if it takes longer than this. Attempts nest."""
    if seconds <= 0:
        return otherwise
    if in_attempt():
        return _current.watcher.run(seconds, function, otherwise)
    watcher = _Watcher()
    try:
        _current.watcher = watcher
        return watcher.run(seconds, function, otherwise)
    finally:
        _current.watcher = None
        watcher.over.set()


class _Watcher:
    """Serves an attempt and all within it.

    It reads the deadline and sends an interruption under one lock. An attempt ends by putting the
    deadline back and taking that lock, so nothing that was meant for it arrives later.
    """

    def __init__(self) -> None:
        self.deadline = math.inf  # of the innermost attempt
        self.worker = threading.get_ident()
        self.firing, self.over = threading.Lock(), threading.Event()
        self.started, self.sent = False, 0

    def run(self, seconds: float, function: Callable[[], T], otherwise: Any) -> T | Any:
        if seconds < math.inf and not self.started:
            self._start()
        outer, sent, settings = self.deadline, self.sent, _settings()
        deadline = min(outer, time.monotonic() + seconds)
        try:
            try:
                self.deadline = deadline
                return function()
            finally:
                # Python delivers an interruption only at a call or a loop, so none comes first.
                self.deadline = outer
                with self.firing:
                    pass
                _deliver()
        except (TooLarge, RecursionError):
            return otherwise
        except (OutOfTime, Exception) as error:
            # On its way out of a library, an interruption may have become another exception.
            interrupted = self.sent > sent and time.monotonic() >= deadline
            if not (interrupted or isinstance(error, OutOfTime)):
                raise
            mpmath.mp.prec, global_parameters.evaluate, global_parameters.distribute = settings
            if time.monotonic() >= outer:
                raise OutOfTime from None
            return otherwise

    def _start(self) -> None:
        if not isinstance(sys.unraisablehook, _Quiet):
            sys.unraisablehook = _Quiet(sys.unraisablehook)
        # Until a thread runs, CPython files it under its parent's id. start() waits for that.
        threading.Thread(target=self._watch, daemon=True).start()
        self.started = True

    def _watch(self) -> None:
        while not self.over.wait(_TICK):  # and again, if the exception was swallowed
            with self.firing:
                if time.monotonic() < self.deadline:
                    continue
                # A worker that has moved on while its stack was read may now be anywhere.
                if _may_interrupt(frame := self._frame()) and self._frame() is frame:
                    self.sent += 1
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(
                        ctypes.c_ulong(self.worker), ctypes.py_object(OutOfTime)
                    )

    def _frame(self) -> FrameType | None:
        return sys._current_frames().get(self.worker)


def _may_interrupt(frame: FrameType | None) -> bool:
    """Tell whether a stack is in an attempt, and in no import or finaliser that this began."""
    while frame is not None and frame.f_code is not _Watcher.run.__code__:
        code = frame.f_code
        if "importlib._bootstrap" in code.co_filename or code.co_name == "__del__":
            return False
        if code is _Quiet.__call__.__code__:
            return False
        frame = frame.f_back
    return frame is not None


class _Quiet:
    """Drops the report of an interruption that hit a callback or a closing generator.

    Python cannot raise from those, and would print it. The watcher sends another.
    """

    def __init__(self, hook: Callable[[Any], Any]) -> None:
        self.hook = hook

    def __call__(self, unraisable: Any) -> None:
        if unraisable.exc_type is not OutOfTime:
            self.hook(unraisable)


def _deliver() -> None:
    """Do nothing. An interruption that was just sent arrives on entering a function."""


def _settings() -> tuple[int, bool, bool]:
    """Return what sympy changes for a while, and an interruption may keep it from restoring."""
    return mpmath.mp.prec, global_parameters.evaluate, global_parameters.distribute
