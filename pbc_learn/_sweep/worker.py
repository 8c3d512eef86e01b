"""A process that trains the jobs it is sent, and ends as soon as its parent does."""

from __future__ import annotations

import json
import os
import pickle
import queue
import signal
import threading
from typing import IO, Any

#: Begins the line that answers a job. Anything else on standard output is not ours.
REPLY = b"pbc-reply "


def main() -> None:
    """Answer each job on standard input with null, or with why it failed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    # A user's cost may print or read, so the two pipes move out of its way.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    waiting: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, waiting), daemon=True).start()
    while True:
        replies.write(b"\n" + REPLY + json.dumps(_attempt(waiting.get())).encode() + b"\n")


def _listen(requests: IO[bytes], waiting: queue.SimpleQueue[bytes]) -> None:
    try:
        while True:
            waiting.put(pickle.load(requests))
    finally:
        os._exit(0)  # the checkpoint on disk is whole, and at most seconds old


def _attempt(request: bytes) -> Any:
    import torch

    from pbc_symbolic import DesignError, ModelError

    try:
        job, folder, threads = pickle.loads(request)
        torch.set_num_threads(threads)
        job.train(folder)
    except (ModelError, DesignError) as error:
        return str(error)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return None


if __name__ == "__main__":
    main()
