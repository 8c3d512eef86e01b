"""controller.onnx."""

from __future__ import annotations

import json
from collections.abc import Sequence

from onnx import helper

from pbc_symbolic._program.program import Program

from .._simulation.feedback import Feedback
from .frozen import freeze
from .onnx_graph import to_model


def onnx_files(
    feedback: Feedback, name: str, single: bool, notes: Sequence[str]
) -> dict[str, bytes]:
    """Return the file by name. Only a set-point controller has the input ``target``."""
    law = feedback.program("u", "energy")
    inputs = {k: group for k, group in law.inputs.items() if k != "target" or feedback.ranged.any()}
    model = to_model(
        freeze(Program(inputs, law.outputs), feedback.weights), feedback.weights, single
    )
    facts = {
        "name": feedback.system.name,
        "states": feedback.state_names,
        "inputs": feedback.input_names,
        "target": feedback.targets.tolist(),
        "warnings": notes,
    }
    helper.set_model_props(model, {key: json.dumps(value) for key, value in facts.items()})
    return {f"{name}.onnx": model.SerializeToString()}
