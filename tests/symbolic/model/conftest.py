import numpy as np
import pytest

from pbc_symbolic import ModelError
from pbc_symbolic._model.plant_program import lower_plant
from pbc_symbolic._program.backends.numpy_backend import evaluate
from pbc_symbolic._program.node import variables
from pbc_symbolic._program.program import Program


@pytest.fixture(scope="session")
def numbers():
    """Evaluate a system's H, ∇H, x' and M at states and inputs."""

    def run(system, x, u=None):
        plant, inputs = lower_plant(system), variables("u", len(system.inputs))
        outputs = {"H": [plant.H], "grad_H": plant.grad_H, "rate": plant.dynamics(inputs)}
        if plant.M is not None:
            outputs["M"] = [entry for row in plant.M for entry in row]
        program = Program({"x": plant.x, "u": inputs}, outputs)
        return evaluate(program, x=x, u=np.zeros(len(inputs)) if u is None else u)

    return run


@pytest.fixture(scope="session")
def refusal():
    """Return the message with which a call is refused."""

    def run(function, *args, **keywords):
        with pytest.raises(ModelError) as caught:
            function(*args, **keywords)
        return str(caught.value)

    return run
