"""Follows the manual from a robot file to MuJoCo, with the page's own files and commands."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="the page needs a C compiler")
def test_the_page_ends_with_the_loaded_arm_at_its_target(tmp_path):
    pytest.importorskip("mujoco")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])

    def run(commands):
        done = subprocess.run(
            ["sh", "-ec", commands],
            cwd=tmp_path,
            env=os.environ | {"PATH": path},
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    page = (ROOT / "docs" / "mujoco.md").read_text("utf-8")
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", page, re.S | re.M):
        if language == "sh":
            printed = run(text)
        else:
            (tmp_path / text.split()[1]).write_text(text)

    lines = re.findall(r"(\d) kg: within (\S+) mrad .* (\S+) rad/s and (\d+)%", printed)
    assert [load for load, *_ in lines] == ["0", "1", "2"]
    for _, error, speed, effort in lines:
        assert float(error) <= 2
        assert float(speed) <= 3
        assert float(effort) <= 100
