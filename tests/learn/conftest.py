import ctypes
import os
import shutil
import subprocess

import numpy as np
import pytest

STRICT = ["-std=c99", "-O2", "-Wall", "-Wextra", "-Werror", "-pedantic"]


@pytest.fixture(scope="session")
def compiler():
    path = shutil.which(os.environ.get("CC", "cc"))
    return path or pytest.skip("there is no C compiler")


@pytest.fixture(scope="session")
def build(compiler):
    """Compile a source strictly, and return a caller of its functions."""

    def load(source, real=np.float64, using=compiler):
        library = source.with_suffix(".so")
        conversions = ["-Wconversion", "-Wshadow"]
        command = [using, *STRICT, *conversions, "-shared", "-fPIC", source, "-o", library, "-lm"]
        subprocess.run(command, check=True)
        functions, scalar = ctypes.CDLL(str(library)), np.ctypeslib.as_ctypes_type(real)

        def call(name, *arguments, outputs=0):
            """Numbers go by value, and sequences by pointer. Outputs come last."""
            result = np.full(outputs, np.nan, real)
            given = [a if a is None else np.array(a, real) for a in arguments]
            given += [result] if outputs else []
            function = getattr(functions, name)
            function.restype = None if outputs else scalar
            value = function(
                *(a if a is None else a.ctypes if a.ndim else scalar(a.item()) for a in given)
            )
            return result if outputs else value

        return call

    return load


@pytest.fixture
def regions_only(monkeypatch):
    """Leave out `arrives`, which would use the rest of each budget."""
    monkeypatch.setattr("pbc_learn._certify.certify._ARRIVAL_SHARE", 0.0)
    monkeypatch.setattr(
        "pbc_learn._certify.certify.prove_arrival", lambda loop, targets, found, *_, **__: found
    )
