"""What Windows does otherwise, imitated: its encodings, and its rules for open files."""

import errno
import io
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._cli.main import main
from pbc_learn._engines.native import compiler
from pbc_learn._runs.loading import load_run
from pbc_learn._storage import files
from pbc_learn._storage.checkpoint import CHECKPOINT, Checkpoint
from pbc_learn._storage.destination import drafting
from pbc_learn._sweep import folder
from pbc_symbolic._console import spelled

ANSWER = "int answer(void) { return 42; }"


def console(encoding):
    return io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_mathematics_is_spelled_where_the_encoding_lacks_it(encoding):
    text = "∇Hᵀ M⁻¹ g⊥ − λ² ⪯ Φ 水"
    assert spelled(text, console(encoding)) == r"grad H^T M^-1 g_perp - lambda^2 <= Phi \u6c34"
    assert spelled(text, console("utf-8")) == text


def test_results_and_commands_print_in_cp1252(data, monkeypatch):
    analysis = ps.analyze(ps.load("series-rlc").system)
    assert "∇" in str(analysis)
    monkeypatch.setattr(sys, "stdout", output := console("cp1252"))
    print(
        analysis,
        ps.Verdict("proved", "F + Fᵀ ⪯ 0"),
        load_run(data / "runs" / "format-2" / "regional"),
    )
    assert b"proved (F + F^T <= 0)" in output.buffer.getvalue()
    monkeypatch.setattr(sys, "stdout", output := console("cp1252"))
    assert main(["check", "series-rlc"]) == 0
    assert b"grad " in output.buffer.getvalue()
    assert b"\\u" not in output.buffer.getvalue()


@pytest.fixture
def windows_files(monkeypatch):
    """Refuse to rename or delete a file that is open or mapped, or a folder that holds one."""
    if sys.platform != "linux":
        pytest.skip("reads the files in use as Linux lists them")

    def guarded(function, paths):
        def call(*arguments, dir_fd=None, **options):
            base = Path(os.readlink(f"/proc/self/fd/{dir_fd}") if dir_fd else ".")
            mapped = Path("/proc/self/maps").read_text().splitlines()
            used = {line.split(maxsplit=5)[-1] for line in mapped}
            used |= {file.path for file in psutil.Process().open_files()}
            for path in (str((base / name).resolve()) for name in arguments[:paths]):
                if any(name == path or name.startswith(path + "/") for name in used):
                    raise PermissionError(errno.EACCES, "Access is denied", path)
            return function(*arguments, **options, **({"dir_fd": dir_fd} if dir_fd else {}))

        return call

    for name, paths in {"rename": 2, "replace": 2, "unlink": 1}.items():
        monkeypatch.setattr(os, name, guarded(getattr(os, name), paths))
    monkeypatch.setattr(files, "_PAUSES", (0,))


def contents(place):
    return {path.name: path.read_bytes() for path in place.iterdir()}


def test_a_loaded_run_is_replaced_beside_an_open_log(windows_files, data, tmp_path):
    run = shutil.copytree(data / "runs" / "format-2" / "regional", tmp_path / "run")
    controller, before = pl.load(run), contents(run)
    Checkpoint(run).keep("stage", {"w": np.ones(1)})

    def replace():
        with drafting(run, force=True) as draft:
            for name in before:
                (draft / name).write_bytes(b"new")

    with (run / "log").open("w"):
        unfinished = contents(run)
        with (run / "run.json").open(), pytest.raises(PermissionError, match=r"close.*run\.json"):
            replace()
        assert contents(run) == unfinished
        replace()
    assert contents(run) == {"log": b"", **dict.fromkeys(before, b"new")}
    assert list(tmp_path.iterdir()) == [run]
    assert controller.arrays()


def test_a_checkpoint_that_is_held_open_ends_no_training(windows_files, tmp_path, caplog):
    Checkpoint(tmp_path).keep("stage", {"w": np.zeros(1)})
    resumed = Checkpoint(tmp_path)
    resumed.restore()
    with (tmp_path / CHECKPOINT).open():
        resumed.keep("later", {"w": np.ones(1)})
    resumed.write()
    assert len(caplog.messages) == 1
    (again := Checkpoint(tmp_path)).restore()
    assert again.stages.keys() == {"stage", "later"}


def test_a_table_in_a_spreadsheet_ends_no_sweep(windows_files, tmp_path, caplog):
    folder.write_table(tmp_path, [{"seed": 0}])
    with (tmp_path / folder.TABLE).open():
        folder.write_table(tmp_path, [{"seed": 1}])
    assert "sweep.csv is out of date" in caplog.text
    assert contents(tmp_path) == {folder.TABLE: b"seed\r\n0\r\n"}


def test_a_library_is_loaded_although_it_cannot_be_replaced(windows_files, tmp_path, monkeypatch):
    monkeypatch.setenv("PBC_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(compiler, "_cached", lambda *_: None)  # as when two build at once
    first, second = (compiler.load_library(ANSWER) for _ in range(2))
    assert first._name == second._name

    (tmp_path / "file").touch()
    monkeypatch.setenv("PBC_CACHE_DIR", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert compiler.load_library(ANSWER).answer() == 42


def test_a_windows_path_in_cc_keeps_its_backslashes(monkeypatch):
    monkeypatch.setattr(compiler, "_SYSTEM", "win32")
    assert compiler._words(r'"C:\My Tools\cc.exe" -IC:\c') == [r"C:\My Tools\cc.exe", r"-IC:\c"]
