"""The compiler of the package ziglang: it runs here, and builds for Windows and macOS."""

import re
import subprocess

import plants
import pytest
import torch

from pbc_learn._certify.compiled.library import proof_source
from pbc_learn._engines.adaptive import solver_source
from pbc_learn._engines.native import compiler
from pbc_learn._engines.native.engine import NativeEngine
from pbc_learn._engines.native.source import batch_source, rollout_source
from pbc_learn._engines.torch_engine import TorchEngine
from pbc_symbolic._program.node import apply, variables
from pbc_symbolic._program.program import Program

pytestmark = pytest.mark.slow

#: What the libraries may call on Windows: its kernel, the compiler's helpers, and standard C.
WINDOWS_HAS = (
    r"__declspec\(dllimport\) (SwitchToThread|GetTickCount64)|___chkstk_ms|calloc|free|qsort"
    r"|mem(cpy|set|move|cmp)|(a?(sin|cos|tan)h?|atan2|exp2?|log|log1p|pow|erf|sqrt|hypot)f?"
    r"|(floor|ceil|round|fmod|fmin|fmax|ldexp|frexp|nextafter|ilogb|__signbit|__isnan)f?"
)


@pytest.fixture(scope="module")
def zig(tmp_path_factory):
    pytest.importorskip("ziglang")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ZIG_GLOBAL_CACHE_DIR", str(tmp_path_factory.mktemp("zig")))
        yield compiler.ziglang()[0]


@pytest.fixture(scope="module")
def libraries():
    """Each kind of source, with the functions that Python calls in it."""
    problem, _, _ = plants.rollout("series-rlc")
    x = variables("x", 1)
    function = Program({"x": x}, {"y": [apply("erf", x[0])]})
    return [
        (rollout_source(problem, double=False), {"pbc_scratch", "pbc_rollout"}),
        (rollout_source(problem, False, "dopri5"), {"pbc_scratch", "pbc_rollout"}),
        (rollout_source(problem, True, "radau"), {"pbc_scratch", "pbc_rollout"}),
        (solver_source(), {"pbc_solve"}),
        (batch_source(function, problem.layout, True), {"pbc_batch"}),
        (proof_source("bounds"), {"pbc_on_boxes", "pbc_on_zonotope"}),
        (proof_source("motions"), {"pbc_carry", "pbc_sweep"}),
    ]


def test_it_is_used_when_no_compiler_is_on_the_path(zig, tmp_path, monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert compiler.find_compiler().command[0] == zig[0]
    problem, weights, batch = plants.rollout("pendulum")
    results = []
    for engine in (NativeEngine, TorchEngine):
        tensor = torch.tensor(weights, requires_grad=True)
        rollout = engine(problem, torch.float64)(tensor, batch, 8)
        results.append([rollout.costs, *torch.autograd.grad(rollout.loss, tensor)])
    torch.testing.assert_close(*results, rtol=1e-9, atol=1e-11)


def test_the_libraries_build_for_macos(zig, libraries, tmp_path):
    command = [*zig, *compiler._FLAGS, "-O1", "-target", "aarch64-macos"]
    for source, functions in libraries:
        compiler.compile_library(command, source, library := tmp_path / "library.dylib")
        # A caller links only if each function is exported.
        calls = "".join(f"void {name}(void); {name}();" for name in functions)
        caller = f"void call(void) {{ {calls} }}"
        compiler.compile_library([*command, str(library)], caller, tmp_path / "caller.dylib")


def test_the_libraries_build_for_windows(zig, libraries, tmp_path):
    # Building the C runtime takes minutes, so the link leaves it out and lists what it would give.
    target = ["-target", "x86_64-windows-gnu", "-march=haswell"]
    build = [*zig, *compiler._FLAGS, "-O1", *target, "-c", "a.c", "-o", "a.obj"]
    link = [zig[0], "lld-link", "-lldmingw", "-dll", "-noentry", "-force:unresolved", "a.obj"]
    for source, functions in libraries:
        (tmp_path / "a.c").write_bytes(source.encode())
        subprocess.run(build, cwd=tmp_path, check=True)
        linked = subprocess.run(
            [*link, "-output-def:a.def"], cwd=tmp_path, check=True, capture_output=True, text=True
        )
        assert functions <= set((tmp_path / "a.def").read_text().split())
        needed = re.findall("undefined symbol: (.*)", linked.stderr)
        assert needed
        assert not [name for name in needed if not re.fullmatch(WINDOWS_HAS, name)]


def test_the_proofs_refuse_arithmetic_that_is_not_ieee(tmp_path):
    command = [*compiler.find_compiler().command, "-ffast-math"]
    with pytest.raises(compiler.NativeUnavailable, match="IEEE 754"):
        compiler.compile_library(command, proof_source("bounds"), tmp_path / "library.so")
