"""Runs jobs in processes of this machine.

They are started afresh, not through multiprocessing. So a script needs no ``__main__`` guard, a
notebook works, and a process that dies takes no other with it.
"""

from __future__ import annotations

import json
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path

from . import worker
from .job import Job

#: Each job as it ends, with why it failed, if it did.
Outcomes = Generator[tuple[Job, str | None], None, None]
#: On Windows, Ctrl-C does not end a wait for a thread, and is seen only between waits.
_WAKE_SECONDS = 0.25


class Trainer:
    """A worker process, which is started when it is needed and again if it dies."""

    def __init__(self, threads: int) -> None:
        self.threads, self.stopped, self._lock = threads, False, threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def train(self, job: Job, folder: Path) -> str | None:
        """Return None once the run is saved, or why it failed. One death is forgiven."""
        request = pickle.dumps(pickle.dumps((job, folder.resolve(), self.threads)))
        status = None
        for _ in range(2):
            with self._lock:
                if self.stopped:
                    break
                process = self._process = self._process or self._start()
            assert process.stdin is not None and process.stdout is not None
            with suppress(OSError, ValueError):  # a pipe that is broken, or closed by `stop`
                process.stdin.write(request)
                process.stdin.flush()
                for line in process.stdout:
                    if line.startswith(worker.REPLY):
                        return json.loads(line.removeprefix(worker.REPLY))
            status = self._end()
        return f"its process died twice, last with status {status}; it may have run out of memory"

    def stop(self) -> None:
        """End the process for good, even in the middle of a job."""
        self.stopped = True
        self._end()

    def _start(self) -> subprocess.Popen[bytes]:
        # With our own path, it finds the modules from which the user's costs come.
        given = {"PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path)}
        given |= {f"{name}_NUM_THREADS": str(self.threads) for name in ("OMP", "MKL", "OPENBLAS")}
        return subprocess.Popen(
            [sys.executable, "-P", "-m", worker.__name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | given,
        )

    def _end(self) -> int | None:
        with self._lock:
            process, self._process = self._process, None
        if process is None:
            return None
        process.kill()
        with suppress(OSError), process:  # closes the pipes, and waits
            pass
        return process.wait()


def run_locally(jobs: Sequence[Job], folder: Path, workers: int, threads: int) -> Outcomes:
    """Train each job into the folder of its name."""
    trainers = [Trainer(threads) for _ in range(workers)]
    idle: queue.SimpleQueue[Trainer] = queue.SimpleQueue()
    for trainer in trainers:
        idle.put(trainer)

    def train(job: Job) -> tuple[Job, str | None]:
        trainer = idle.get()
        try:
            return job, trainer.train(job, folder / job.name)
        finally:
            idle.put(trainer)

    with ThreadPoolExecutor(workers) as pool:
        try:
            pending = {pool.submit(train, job) for job in jobs}
            while pending:
                ended, pending = wait(pending, _WAKE_SECONDS, FIRST_COMPLETED)
                yield from (future.result() for future in ended)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            for trainer in trainers:
                trainer.stop()
