import re
import sys

import pytest

import pbc_symbolic as ps

pytest.importorskip("xacro")

ROBOT = '<robot name="arm" xmlns:xacro="http://www.ros.org/wiki/xacro">{}</robot>'
ROD = """<xacro:macro name="rod" params="name length">
  <link name="${name}">
    <visual><geometry><mesh filename="$(find absent)/rod.stl"/></geometry></visual>
    <inertial><origin xyz="0 0 ${-length/2}"/><mass value="$(arg mass)"/>
      <inertia ixx="0.01" iyy="0.01" izz="0.01"/></inertial>
  </link>
  <joint name="pivot" type="revolute"><parent link="world"/><child link="${name}"/>
    <axis xyz="0 1 0"/><limit effort="${2*length}"/></joint>
</xacro:macro>"""
USE = '<xacro:arg name="mass" default="1"/><xacro:rod name="rod" length="1"/>'


@pytest.mark.parametrize("package", ["arm_description", "neighbour", "installed"])
def test_a_saved_model_needs_no_package(package, tmp_path, numbers, monkeypatch):
    clone = tmp_path / "src/clone"
    folders = {"arm_description": clone, "neighbour": tmp_path / "src/neighbour"}
    folder = folders.get(package, tmp_path / "src/opt/share/installed")
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path / "src/opt"))
    for path in (clone / "urdf", folder):
        path.mkdir(parents=True, exist_ok=True)
    (clone / "package.xml").write_text("<package><name>arm_description</name></package>")
    (folder / "rod.xacro").write_text(ROBOT.format(ROD))
    include = f'<xacro:include filename="$(find {package})/rod.xacro"/>'
    (clone / "urdf/arm.urdf.xacro").write_text(ROBOT.format(include + USE))
    ps.load(clone / "urdf/arm.urdf.xacro").save(tmp_path / "model.toml")

    monkeypatch.setitem(sys.modules, "xacro", None)
    with pytest.raises(ps.DesignError, match=re.escape('pip install ".[xacro]"')):
        ps.load(clone / "urdf/arm.urdf.xacro")
    (tmp_path / "src").rename(tmp_path / "gone")
    system = ps.load(tmp_path / "model.toml").system
    assert numbers(system, [0, 0])["M"] == pytest.approx(0.26)
    assert system.mechanism.robot.effort_limits == {"u1": (-2, 2)}


def test_macros_are_expanded_whatever_the_files_name(tmp_path):
    (tmp_path / "arm.urdf").write_text(ROBOT.format(ROD + USE), "utf-16")
    assert ps.System.from_urdf(tmp_path / "arm.urdf").joints == ("pivot",)


@pytest.mark.parametrize(
    ("inside", "words"),
    [
        ('<xacro:include filename="$(find nowhere)/a.xacro"/>', "no ROS package 'nowhere'"),
        ('<xacro:include filename="absent.xacro"/>', "absent.xacro"),
        ('<link name="$(arg side)"/>', "give its <xacro:arg> a default"),
        ('<link name="${1/0}"/>', "division by zero"),
        ('<link name="${lenght}"/>', "'lenght' is not defined"),
        ("<xacro:unknown/>", "unknown macro"),
        ('<xacro:macro name="m"><xacro:m/></xacro:macro><xacro:m/>', "recursion"),
    ],
)
def test_a_bad_file_is_refused(inside, words, tmp_path, refusal):
    (tmp_path / "arm.xacro").write_text(ROBOT.format(inside))
    assert words in refusal(ps.load, tmp_path / "arm.xacro")
