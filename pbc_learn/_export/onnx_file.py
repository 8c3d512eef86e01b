"""controller.onnx."""

from __future__ import annotations

import json
from collections.abc import Sequence

from onnx import helper

from pbc_symbolic._interface import Program

from .._closed_loop.closed_loop import ClosedLoop
from .frozen import freeze
from .guarantee import guarantee
from .onnx_graph import to_model


def onnx_files(
    loop: ClosedLoop, name: str, single: bool, notes: Sequence[str], derived: bool
) -> dict[str, bytes]:
    """Return the file by name. Only a law that may read set points has the input ``target``."""
    reads_target = loop.ranged.any() or not derived
    law = loop.law.select("u", "energy")
    inputs = {k: group for k, group in law.inputs.items() if k != "target" or reads_target}
    model = to_model(freeze(Program(inputs, law.outputs), loop.weights), loop.weights, single)
    facts = {
        "name": loop.system.name,
        "states": loop.state_names,
        "inputs": loop.input_names,
        "target": loop.targets.tolist() if derived else None,
        "warnings": notes,
    }
    if loop.regional:
        facts |= {"level": loop.proved_level, "guarantee": guarantee(loop) if derived else []}
    if robot := loop.system.mechanism and loop.system.mechanism.robot:
        facts["state_joints"] = robot.joints * 2
        facts["input_joints"] = [drive.joint for drive in robot.drives]
    helper.set_model_props(model, {key: json.dumps(value) for key, value in facts.items()})
    return {f"{name}.onnx": model.SerializeToString()}
