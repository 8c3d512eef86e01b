"""controller.onnx."""

from __future__ import annotations

import json
from collections.abc import Sequence

from onnx import helper

from pbc_symbolic._interface import Program

from .._closed_loop.closed_loop import ClosedLoop
from .._closed_loop.step import memory_meanings, memory_size, step_program
from .frozen import freeze, from_velocity
from .guarantee import guarantee
from .onnx_graph import to_model


def onnx_files(
    loop: ClosedLoop,
    name: str,
    single: bool,
    notes: Sequence[str],
    derived: bool,
    velocities: bool = False,
) -> dict[str, bytes]:
    """Return the file by name. Only a law that may read set points has the input ``target``.

    The model of a law with memory is its step, with ``memory``, ``dt`` and ``next_memory``.
    """
    law = loop.law.select("u", "energy")
    if memory_size(loop):
        step = step_program(loop)
        outputs = {**law.outputs, **step.outputs}
        law = Program({**law.inputs, **step.inputs}, outputs)
    if velocities:
        law = from_velocity(law, loop.nominal.plant)
    reads_target = loop.ranged.any() or not derived
    inputs = {k: group for k, group in law.inputs.items() if group}
    if not reads_target:
        del inputs["target"]
    model = to_model(freeze(Program(inputs, law.outputs), loop.weights), loop.weights, single)
    facts = {
        "name": loop.system.name,
        "states": list(loop.target),
        "inputs": loop.input_names,
        "target": loop.targets.tolist() if derived else None,
        "warnings": notes,
    }
    if memory_size(loop):
        facts["memory"] = memory_meanings(loop)
    if loop.regional:
        facts |= {"level": loop.proved_level, "guarantee": guarantee(loop) if derived else []}
    if robot := loop.system.mechanism and loop.system.mechanism.robot:
        facts["state_joints"] = robot.joints * 2
        facts["input_joints"] = [drive.joint for drive in robot.drives]
    helper.set_model_props(model, {key: json.dumps(value) for key, value in facts.items()})
    return {f"{name}.onnx": model.SerializeToString()}
