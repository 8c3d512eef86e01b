"""How long real robots take to load and check, and how large their dynamics are."""

import subprocess
import sys
import tempfile
import time
from importlib.metadata import files
from pathlib import Path

import pbc_symbolic as ps
from pbc_symbolic._model.plant_program import lower_plant
from pbc_symbolic._program.program import Program

ROBOTS = {"ur5_robot": None, "panda": {"panda_finger_joint1": 0}, "xarm7": None, "solo12": None}


def main() -> None:
    paths = {file.name: file.locate() for file in files("example-robot-data") or ()}
    print("robot       joints  operations in H and its gradient  pbc check, with start-up")
    for name, locked in ROBOTS.items():
        system = ps.System.from_urdf(paths[f"{name}.urdf"], locked=locked)
        plant = lower_plant(system)
        nodes = Program({"x": plant.x}, {"H": [plant.H], "grad_H": plant.grad_H}).nodes
        operations = sum(node.op != "constant" for node in nodes)
        with tempfile.TemporaryDirectory() as folder:
            model = Path(folder, "model.toml")
            ps.Model(system).save(model)
            start = time.perf_counter()
            command = [sys.executable, "-m", "pbc_learn", "check", str(model)]
            subprocess.run(command, check=True, capture_output=True)
            seconds = time.perf_counter() - start
        print(f"{name:11} {len(system.states) // 2:6} {operations:33} {seconds:23.1f} s")


if __name__ == "__main__":
    main()
