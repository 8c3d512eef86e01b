"""Check an IDA-PBC design for the inertia wheel pendulum, and catch a slip of sign in it.

The design has the classic form: a constant desired inertia M_d, and a potential that turns gravity
over. Run it with a file name, as in ``python check_design.py wheel.tex``, to get LaTeX too.
"""

import sys
from pathlib import Path

import sympy as sp

import pbc_symbolic as ps

q1, q2, I1, I2, m3, a1, a2, a3, k1, kv = sp.symbols("q1 q2 I1 I2 m3 a1 a2 a3 k1 kv")
system = ps.System.mechanical(
    coordinates=[q1, q2],
    M=sp.diag(I1, I2),
    V=m3 * (sp.cos(q1) - 1),
    B=[-1, 1],
    parameters={I1: 0.1, I2: 0.2, m3: 10, a1: 1, a2: -1.5, a3: 6, k1: 0.1, kv: 10},
    name="inertia wheel pendulum",
)


def design(sign: int) -> ps.Design:
    z = q2 + sign * I1 * (a2 + a3) / (I2 * (a1 + a2)) * q1
    V_d = I1 * m3 * sp.cos(q1) / (a1 + a2) + k1 * z**2 / 2
    return ps.Design(M_d=[[a1, a2], [a2, a3]], V_d=V_d, K_v=kv, equilibrium=[0, 0, 0, 0])


checked = ps.verify(system, design(-1))
print(checked)
print("\nWith the sign in z flipped, the matching is", ps.verify(system, design(+1)).matches)
if len(sys.argv) > 1:
    Path(sys.argv[1]).write_text(checked.to_latex(), encoding="utf-8")
