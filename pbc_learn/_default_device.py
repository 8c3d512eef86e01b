"""Keeps `torch.set_default_device` from moving the tensors that stand for numpy's arrays."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any


@contextmanager
def default_device(device: Any = "cpu") -> Iterator[None]:
    """Make new tensors on this device, in this thread. It also serves as a decorator."""
    torch = sys.modules.get("torch")  # if it is not imported, no default has been set
    # A device's context slows every call of torch, so it is entered only where it is needed.
    moved = torch is not None and torch.empty(0).device != torch.device(device)
    with torch.device(device) if torch is not None and moved else nullcontext():
        yield
