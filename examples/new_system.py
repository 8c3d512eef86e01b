"""Enter a new system, derive what can be shaped, and verify a controller built from that.

A load is held in a plane by springs, and a cable pulls it towards a winch at (0, h).
The input acts along the cable, so what can be shaped is the cable's length.
"""

import sympy as sp

import pbc_symbolic as ps

x, y, m, k, d, h, gain, pull = sp.symbols("x y m k d h gain pull")
cable = sp.sqrt(x**2 + (h - y) ** 2)

system = ps.System.mechanical(
    coordinates=[x, y],
    M=m * sp.eye(2),
    V=k * (x**2 + y**2) / 2,
    D=d * sp.eye(2),
    B=[-cable.diff(x), -cable.diff(y)],
    parameters={m: 2, k: 30, d: 0.5, h: 1.5, gain: 40, pull: 0.5},
    domain={x: (-1, 1), y: (-1, 1)},
    name="load on a cable",
)
analysis = ps.analyze(system)
print(analysis)

# Any function of the cable's length may be added. This one holds the load at y = pull.
added = gain * (cable - (h - pull)) ** 2 / 2 + k * pull * cable
checked = ps.verify(system, H_d=system.H + added, equilibrium=[0, pull, 0, 0])
print()
print(checked)
