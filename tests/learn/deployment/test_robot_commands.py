"""What the commands say of a robot's joints and hardware."""

import json
import logging
import shutil
import subprocess
import sys

import pytest

import pbc_symbolic as ps
from pbc_learn._cli.repeats import each_warning_once
from pbc_learn._sweep.job import Problem


def test_check_names_ignored_hardware_on_stderr_and_in_json(data):
    command = [sys.executable, "-m", "pbc_learn", "check", data / "faults/friction.toml", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    (warning,) = json.loads(done.stdout)["warnings"]
    assert "dry friction" in warning and done.stderr.count(warning) == 1


def test_a_warning_is_given_once_however_often_the_model_is_read(data, caplog):
    with each_warning_once():
        model = [ps.load(data / "faults/rotor.toml") for _ in range(2)][-1]
    Problem.of(model, {}).unpack()
    assert len(caplog.records) == 1 and not logging.getLogger("pbc").filters


def test_check_takes_a_robot_file_with_its_hardware(data, pbc):
    status, output = pbc("check", data / "faults/passive-joint.urdf")
    assert status == 0 and output["inputs"] == ["u1"] and output["warnings"] == []


def test_the_header_names_the_joint_of_each_entry(data, pbc, tmp_path):
    assert pbc("export", data / "faults/input-names.toml", "--to", "c", "--out", tmp_path)[0] == 0
    header = (tmp_path / "controller.h").read_text()
    for entry, joint in {
        "x[0]": "shoulder",
        "x[3]": "elbow",
        "u[0]": "elbow",
        "u[1]": "shoulder",
    }.items():
        assert any(entry in line and f"joint {joint}" in line for line in header.splitlines())


def test_onnx_names_the_joint_of_each_entry(data, pbc, tmp_path):
    onnx = pytest.importorskip("onnx")
    pbc("export", data / "faults/input-names.toml", "--to", "onnx", "--out", tmp_path)
    facts = {
        p.key: json.loads(p.value) for p in onnx.load(tmp_path / "controller.onnx").metadata_props
    }
    assert facts["input_joints"] == ["elbow", "shoulder"]
    assert facts["state_joints"] == ["shoulder", "elbow"] * 2


@pytest.mark.parametrize(("name", "words"), [("limits", "4.905"), ("passive-joint", "q_shoulder")])
def test_a_task_beyond_the_hardware_is_refused(name, words, data, pbc, tmp_path):
    shutil.copy(data / f"faults/{name}.urdf", tmp_path)
    text = (data / f"faults/{name}.toml").read_text()
    (tmp_path / "model.toml").write_text(text.replace("[robot]", "[robot]\nhardware = true"))
    status, output = pbc("train", tmp_path / "model.toml", "--out", tmp_path / "run")
    assert status in (1, 2) and words in output["error"]
