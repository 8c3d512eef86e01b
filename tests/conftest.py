import json
import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

from pbc_learn._cli.main import main

if "PYTEST_XDIST_WORKER" in os.environ:  # before torch starts: each worker has one core
    os.environ["OMP_NUM_THREADS"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_interrupts():
    """A background shell ignores SIGINT, and Python then leaves it ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def data():
    return Path(__file__).parent / "data"


@pytest.fixture
def pbc(capsys):
    """Run a command with --json, and return its exit status and its output."""

    def run(*arguments):
        capsys.readouterr()
        status = main([*map(str, arguments), "--json"])
        return status, json.loads(capsys.readouterr().out)

    return run


@pytest.fixture(scope="session", autouse=True)
def isolated_machine(tmp_path_factory):
    """Keep compiled kernels out of the user's cache, and figures off the screen."""
    base = tmp_path_factory.getbasetemp()
    parallel = "PYTEST_XDIST_WORKER" in os.environ
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PBC_CACHE_DIR", str((base.parent if parallel else base) / "kernels"))
        patch.setenv("MPLBACKEND", "agg")
        yield
