"""The time budget."""

import multiprocessing
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import pbc_symbolic as ps
from pbc_symbolic._analysis import analysis
from pbc_symbolic._budget import attempt


def forever(*unused):
    while True:
        try:
            sum(range(100))
        except Exception:  # as sympy does in places
            continue


def interrupted():
    return attempt(0.05, forever, "interrupted")


def test_budget_interrupts_on_any_thread():
    assert interrupted() == "interrupted"
    with ThreadPoolExecutor(2) as pool:
        assert [job.result() for job in [pool.submit(interrupted) for _ in range(2)]] == [
            "interrupted"
        ] * 2


@pytest.mark.skipif(sys.platform != "linux", reason="the worker is forked")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_budget_interrupts_in_a_daemon_process():
    worker = multiprocessing.get_context("fork").Process(target=interrupted, daemon=True)
    worker.start()
    worker.join(60)
    assert worker.exitcode == 0


def test_attempts_nest():
    assert attempt(60, lambda: (interrupted(), "went on")) == ("interrupted", "went on")
    assert attempt(0.05, lambda: (attempt(60, forever), "went on"), "outer") == "outer"


def test_no_interruption_arrives_late():
    results = {
        attempt(0.001, lambda k=k: time.sleep(0.024 + k / 10_000), "late") for k in range(20)
    }
    time.sleep(0.2)
    assert results <= {None, "late"}


def test_what_is_done_is_kept(monkeypatch):
    monkeypatch.setattr(analysis, "passivity", forever)
    found = ps.analyze(ps.load("pendulum").system, timeout=3)
    assert found.passive.verdict == "undecided"
    assert found.unfinished[0] == "passivity"
    assert found.shapeable_count == 1


def test_command_ends_undecided_when_time_runs_out(pbc, data):
    status, found = pbc(
        "check", data / "cases" / "planar-vtol.toml", "--timeout", "1e-6", "--latex"
    )
    assert status == 3
    assert found["design"]["matches"]["verdict"] == "undecided"


@pytest.mark.parametrize("timeout", ["0", "-1", "nan"])
def test_timeout_must_be_positive(pbc, timeout):
    assert pbc("check", "pendulum", "--timeout", timeout)[0] == 2


def test_check_starts_without_torch():
    script = (
        "import sys; from pbc_learn._cli.main import main\n"
        "sys.exit(main(['check', 'pendulum']) or 'torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0
