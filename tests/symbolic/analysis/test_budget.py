"""The time budget."""

import multiprocessing
import random
import subprocess
import sys
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

import pbc_symbolic as ps
from pbc_symbolic import _budget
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


class Slow:
    def __del__(self):
        time.sleep(0.002)


def with_callbacks():
    """Spend nearly all the time where Python cannot raise."""

    def closing():
        try:
            yield
        finally:
            time.sleep(0.002)

    while True:
        watched = Slow()
        reference = weakref.ref(watched, lambda _: time.sleep(0.002))
        del watched, reference
        next(closing())
        sum(range(1_000_000))


def test_interruption_of_a_callback_is_not_reported(monkeypatch):
    reported = []
    monkeypatch.setattr(sys, "unraisablehook", reported.append)
    monkeypatch.setattr(_budget, "_TICK", 0.001)
    assert {attempt(0.002, with_callbacks, "late") for _ in range(5)} == {"late"}
    assert not reported


def test_interruption_that_a_library_renames_is_still_one():
    def renaming():
        try:
            forever()
        except BaseException as error:
            raise RuntimeError from error

    assert attempt(0.01, renaming, "late") == "late"
    with pytest.raises(ZeroDivisionError):
        attempt(60, lambda: (interrupted(), 1 / 0))


def test_many_short_attempts_on_several_threads_leak_nothing(monkeypatch):
    monkeypatch.setattr(_budget, "_TICK", 1e-5)

    def spin(seconds):
        end = time.monotonic() + seconds
        while any(time.monotonic() < end for _ in range(2)):
            pass

    def many(seed):
        rng = random.Random(seed)
        for _ in range(200):
            outer, inner, work = (rng.uniform(0, 1e-3) for _ in range(3))
            attempt(outer, partial(attempt, inner, partial(spin, work)))
            spin(1e-4)

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(many, range(3)))
    finally:
        sys.setswitchinterval(interval)
