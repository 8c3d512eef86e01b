"""A port-Hamiltonian system."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import sympy as sp

from .._console import printable
from .._errors import ModelError
from .._expressions.context import Context
from .._expressions.names import brief, find, unquoted
from .._expressions.opaque import Opaque
from .display import Rows, as_latex, as_text
from .plant.mechanism import Mechanism, recognise
from .plant.parts import Structure, read_mechanism, read_structure, structure_table


class System:
    """The plant x' = F(x) ∇H(x) + source(x) + g(x) u, with output y = gᵀ∇H.

    An expression may be a sympy object, a number, or a string in the syntax of model files.
    Symbols are matched by name, and floats become exact: 0.1 is 1/10.

    Parameters
    ----------
    states : sequence of Symbol or str
    F : matrix, n by n
    g : matrix, n by m
    H : expression
    source : column, optional
        A supply or a load.
    f : column, optional
        For a plant without an energy, x' = f + g u, in place of F, H and a source.
    definitions : mapping, optional
        Named expressions of the states, the parameters and each other.
    angles : sequence of Symbol or str, optional
        The states that are periodic, with the period 2π.
    parameters : mapping, optional
        For each other symbol a number, or an expression of other parameters.
    domain : mapping, optional
        (low, high) for some states. The others range over all reals.
    inputs : sequence of Symbol or str, optional
        By default u1, u2, ...
    name : str, optional

    Attributes
    ----------
    name : str
    states, inputs : tuple of Symbol
        The user's own symbols; a model file gives plain ones, without assumptions.
    F, g, source : ImmutableMatrix
        A mechanism's source holds its force.
    f : ImmutableMatrix or None
        If the plant was given by f. That is then its source too, and F and H are zero.
    definitions : mapping of Symbol to Expr
        Each in the states, a mechanism's velocities and the parameters.
    angles : tuple of Symbol
    parameters : mapping of Symbol to Expr
        Each definition, exact, after those that it uses.
    values : mapping of Symbol to Expr
        The exact number that each parameter stands for.
    domain : mapping of Symbol to (Expr, Expr)
        Exact numeric bounds for every state; they are infinite where none was given.
    joints : tuple of str, or None
        A robot's joints, in the order of the coordinates.

    Raises
    ------
    ModelError
        With every problem that was found.

    Examples
    --------
    >>> spring = System(["q", "p"], [[0, 1], [-1, 0]], [0, 1], "(q^2 + p^2)/2")
    >>> spring.H
    p**2/2 + q**2/2
    """

    joints: tuple[str, ...] | None = None
    f: sp.ImmutableMatrix | None = None

    def __init__(
        self,
        states: Sequence[sp.Symbol | str],
        F: Any = None,
        g: Any = None,
        H: Any = None,
        *,
        source: Any = None,
        f: Any = None,
        definitions: Mapping[Any, Any] | None = None,
        angles: Sequence[Any] | None = None,
        parameters: Mapping[Any, Any] | None = None,
        domain: Mapping[Any, Any] | None = None,
        inputs: Sequence[Any] | None = None,
        name: str = "system",
    ) -> None:
        given = {"states": states, "F": F, "g": g, "H": H, "inputs": inputs}
        given |= {"source": source, "f": f, "definitions": definitions, "angles": angles}
        context = Context()
        parts = read_structure(context, "", given | {"parameters": parameters, "domain": domain})
        self._assemble(context, parts, name)

    @classmethod
    def mechanical(
        cls,
        coordinates: Sequence[sp.Symbol | str],
        M: Any,
        V: Any,
        *,
        momenta: Sequence[sp.Symbol | str] | None = None,
        D: Any = None,
        B: Any = None,
        force: Any = None,
        definitions: Mapping[Any, Any] | None = None,
        angles: Sequence[Any] | None = None,
        parameters: Mapping[Any, Any] | None = None,
        domain: Mapping[Any, Any] | None = None,
        inputs: Sequence[Any] | None = None,
        name: str = "system",
    ) -> System:
        """Return the mechanism with H = pᵀM⁻¹p/2 + V, whose state is (q, p).

        Parameters
        ----------
        coordinates : sequence of Symbol or str
        M : matrix
            The inertia, symmetric and positive definite.
        V : expression
            The potential energy.
        momenta : sequence of Symbol or str, optional
            By default p_<coordinate>.
        D : matrix or scalar, optional
            The friction force is −D q'. By default there is none.
        B : matrix, optional
            The input force is B u. By default every coordinate has its own input.
        force : column, optional
            Further generalised forces, of the state and the velocities ``<coordinate>_dot``.
        definitions, angles, parameters, domain, inputs, name
            As for `System`.
        """
        given = {"coordinates": coordinates, "momenta": momenta, "M": M, "V": V, "D": D, "B": B}
        given |= {"force": force, "definitions": definitions, "angles": angles}
        given |= {"parameters": parameters, "domain": domain, "inputs": inputs}
        context = Context()
        return assemble(context, read_mechanism(context, "", given), name)

    @classmethod
    def from_lagrangian(
        cls,
        L: Any,
        coordinates: Sequence[Any],
        velocities: Sequence[Any] | None = None,
        *,
        momenta: Sequence[sp.Symbol | str] | None = None,
        D: Any = None,
        B: Any = None,
        force: Any = None,
        definitions: Mapping[Any, Any] | None = None,
        angles: Sequence[Any] | None = None,
        parameters: Mapping[Any, Any] | None = None,
        domain: Mapping[Any, Any] | None = None,
        inputs: Sequence[Any] | None = None,
        name: str = "system",
    ) -> System:
        """Return the mechanism of a Lagrangian that is quadratic in the velocities.

        The momenta are p = M q'. Terms linear in the velocities become a skew part of D.

        Parameters
        ----------
        L : expression
        coordinates : sequence of Symbol, str or function of time
        velocities : sequence of Symbol or str, optional
            By default <coordinate>_dot, or the derivative of a function of time.
        momenta, D, B, force, definitions, angles, parameters, domain, inputs, name
            As for `System.mechanical`.
        """
        from .plant.lagrangian import from_lagrangian

        given = {"momenta": momenta, "D": D, "B": B, "inputs": inputs, "name": name}
        given |= {"force": force, "definitions": definitions, "angles": angles}
        given |= {"parameters": parameters, "domain": domain}
        return from_lagrangian(System.mechanical, L, coordinates, velocities, given)

    @classmethod
    def from_mechanics(
        cls,
        method: Any,
        *,
        inputs: Sequence[Any] | None = None,
        V: Any = None,
        definitions: Mapping[Any, Any] | None = None,
        angles: Sequence[Any] | None = None,
        momenta: Sequence[sp.Symbol | str] | None = None,
        parameters: Mapping[Any, Any] | None = None,
        domain: Mapping[Any, Any] | None = None,
        name: str = "system",
    ) -> System:
        """Return the mechanism of a sympy.physics.mechanics model that has no constraints.

        Its loads are sorted into a potential, friction and inputs. The momenta are conjugate to
        the coordinates, whichever generalised speeds were used.

        Parameters
        ----------
        method : mechanics.System, LagrangesMethod or KanesMethod
        inputs : sequence, optional
            The symbols in the loads that are controls. By default, the functions of time that are
            not coordinates or speeds; if there are none, every coordinate gets an input.
        V : expression, optional
            The potential, needed only if the static forces cannot be integrated.
        definitions, angles, momenta, parameters, domain, name
            As for `System.mechanical`.
        """
        from .plant.lagrangian import from_mechanics

        given = {"momenta": momenta, "parameters": parameters, "domain": domain, "name": name}
        given |= {"definitions": definitions, "angles": angles}
        return from_mechanics(System.mechanical, method, inputs, V, given)

    @classmethod
    def from_urdf(
        cls,
        urdf: str | os.PathLike[str],
        *,
        hardware: bool = False,
        actuated: Sequence[str] | None = None,
        locked: Mapping[str, Any] | None = None,
        gravity: Any = 9.81,
        armature: Any = None,
        friction: Any = None,
        payload: Mapping[str, Any] | None = None,
        definitions: Mapping[Any, Any] | None = None,
        angles: Sequence[Any] | None = None,
        parameters: Mapping[Any, Any] | None = None,
        domain: Mapping[Any, Any] | None = None,
        inputs: Sequence[Any] | None = None,
        name: str | None = None,
    ) -> System:
        """Return the fixed-base robot of a URDF or xacro file.

        Its states are q_<joint>, then p_<joint>.

        Parameters
        ----------
        urdf : path
        hardware : bool, optional
            Read which joints have a drive, rotor inertia, dry friction, the limits, and continuous
            joints as angles. Otherwise a warning names what the file says of these.
        actuated : sequence of str, optional
            The joints that have an input, in the order of the inputs. By default all, or with
            ``hardware`` those that have a drive.
        locked : mapping, optional
            The position at which to hold each of some joints.
        gravity : number or (x, y, z), optional
            Its size along −z, or the vector in the root link's frame.
        armature, friction : sequence or mapping, optional
            Reflected rotor inertia and dry friction, in the order of the joints or by joint.
            They replace the file's, and may be written with parameters.
        payload : mapping, optional
            A mass to add at the centre of mass of each of some links. It may be a parameter.
        definitions, angles, parameters, domain, inputs, name
            As for `System`.
        """
        given = {"urdf": urdf, "actuated": actuated, "locked": locked, "gravity": gravity}
        given |= {"armature": armature, "friction": friction, "payload": payload}
        given |= {"definitions": definitions, "angles": angles}
        given |= {"parameters": parameters, "domain": domain, "inputs": inputs}
        return _robot(given | {"hardware": hardware}, name)

    @classmethod
    def from_mjcf(
        cls,
        mjcf: str | os.PathLike[str],
        *,
        actuated: Sequence[str] | None = None,
        locked: Mapping[str, Any] | None = None,
        gravity: Any = None,
        armature: Any = None,
        friction: Any = None,
        payload: Mapping[str, Any] | None = None,
        definitions: Mapping[Any, Any] | None = None,
        angles: Sequence[Any] | None = None,
        parameters: Mapping[Any, Any] | None = None,
        domain: Mapping[Any, Any] | None = None,
        inputs: Sequence[Any] | None = None,
        name: str | None = None,
    ) -> System:
        """Return the fixed-base robot of a MuJoCo model, with its hardware.

        It needs the extra ``mujoco``. The arguments are those of `System.from_urdf`, and gravity
        is by default the file's. The input of a ``<motor>`` is MuJoCo's ``ctrl``.
        """
        given = {"mjcf": mjcf, "actuated": actuated, "locked": locked, "gravity": gravity}
        given |= {"armature": armature, "friction": friction, "payload": payload}
        given |= {"definitions": definitions, "angles": angles}
        given |= {"parameters": parameters, "domain": domain, "inputs": inputs}
        return _robot(given, name)

    def _assemble(self, context: Context, parts: Structure | Mechanism | None, name: Any) -> None:
        if not isinstance(name, str):
            context.report("name", f"expected text, not {brief(name)}")
        if isinstance(parts, Structure) and any(part.has(Opaque) for part in parts[:4]):
            context.report("H", "a robot's energy has no formula, so no other system can use it")
        context.finish()
        assert parts is not None  # or a problem would have been reported
        self.name = name
        self.states, self.inputs = context.states, context.inputs
        self.parameters, self.values = context.parameters, context.values
        self.domain, self.angles = context.domain, context.angles
        self.definitions = context.definitions
        if isinstance(parts, Mechanism):
            self.F, self.g = parts.structure()
            vars(self)["mechanism"] = parts
            if parts.robot is not None:
                self.joints = parts.robot.joints
        else:
            self.F, self.g, vars(self)["H"], vars(self)["source"] = parts[:4]
            self.f = None if parts.has_energy else parts.source
        self._parts = parts

    @cached_property
    def H(self) -> sp.Expr:
        """The energy. A mechanism's is worked out on first use, and a robot's is opaque."""
        assert self.mechanism is not None
        return self.mechanism.T + self.mechanism.V

    @cached_property
    def source(self) -> sp.ImmutableMatrix:
        """What is added to F∇H. A mechanism's is worked out on first use."""
        assert self.mechanism is not None
        force = self.mechanism.force.applyfunc(context_of(self).in_states)
        return sp.ImmutableMatrix.zeros(*force.shape).col_join(force)

    @cached_property
    def mechanism(self) -> Mechanism | None:
        """M, V, D and B if the system is mechanical, however it was entered; otherwise None."""
        if self.f is not None or any(self.source.values()):
            return None
        return recognise(self.states, self.F, self.g, self.H, self.values, self.domain)

    def expression(self, expression: Any) -> sp.Expr:
        """Return a string, a number or a sympy expression in this system's symbols."""
        context = context_of(self)
        return context.in_states(context.convert(expression, opaque_names(self._parts)))

    def with_parameters(self, parameters: Mapping[Any, Any]) -> System:
        """Return a copy with some parameters changed or added. The domain stays as it is."""
        if not isinstance(parameters, Mapping):
            raise ModelError(f"parameters: expected a mapping, not {brief(parameters)}")
        known = {symbol.name: symbol for symbol in self.parameters}
        merged: dict[Any, Any] = dict(self.parameters)
        for key, value in parameters.items():
            if unquoted(str(key)) in map(str, self.definitions):
                raise ModelError(f"parameters: {key} is a definition; change a parameter in it")
            merged[find(unquoted(str(key)), known) or key] = value
        given = {"parameters": merged, "domain": self.domain, "inputs": self.inputs}
        given |= {"definitions": self.definitions, "angles": self.angles}
        context, parts = Context(), self._parts
        if not isinstance(parts, Mechanism):
            given |= {"states": self.states, **structure_table(parts)}
            return assemble(context, read_structure(context, "", given), self.name)
        if robot := parts.robot:
            from .plant.robot_parts import read_robot

            given |= {"urdf": robot.file_name, "source": robot.source, **robot.options}
            return assemble(context, read_robot(context, "", given, Path()), self.name)
        given |= {key: getattr(parts, key) for key in ("coordinates", "momenta", *"MVDB", "force")}
        return assemble(context, read_mechanism(context, "", given), self.name)

    @printable
    def __repr__(self) -> str:
        return as_text(self.name, system_rows(self))

    def _repr_latex_(self) -> str:
        return as_latex(self.name, system_rows(self))


def assemble(context: Context, parts: Structure | Mechanism | None, name: Any) -> System:
    """Return the system that was read in a context, or raise its problems."""
    system = System.__new__(System)
    system._assemble(context, parts, name)
    return system


def _robot(given: Mapping[str, Any], name: str | None) -> System:
    from .plant.robot_parts import read_robot

    context = Context()
    parts = read_robot(context, "", given, Path())
    return assemble(context, parts, name or (parts and parts.robot and parts.robot.name) or "")


def context_of(system: System) -> Context:
    """Return a context in which a system's names are declared."""
    if not isinstance(system, System):
        raise ModelError(f"expected a System, such as model.system, not {type(system).__name__}")
    context = Context()
    context.states, context.inputs, context.domain = system.states, system.inputs, system.domain
    context.parameters, context.values = system.parameters, system.values
    context.definitions, context.angles = system.definitions, system.angles
    if isinstance(parts := system._parts, Mechanism):
        context.velocities, context.velocity_formulas = parts.velocities, parts.velocity_formulas
    named = (
        system.states,
        system.inputs,
        system.parameters,
        system.definitions,
        context.velocities,
    )
    context.symbols = {s.name: s for group in named for s in group}
    return context


def opaque_names(parts: Structure | Mechanism | None) -> dict[str, sp.Expr]:
    """Return a robot's energies by name, since a user cannot write them out."""
    if not isinstance(parts, Mechanism) or parts.robot is None:
        return {}
    slopes = (f.fdiff(index + 1) for f in (parts.T, parts.V) for index in range(len(f.args)))
    return {type(e).__name__: e for e in (parts.T, parts.V, *slopes)} | {"H": parts.T + parts.V}


def system_rows(system: System) -> Rows:
    """Return what there is to show of a system, as labels and values."""
    rows: Rows = [("states", system.states), ("inputs", system.inputs)]
    parts = system._parts
    if not isinstance(parts, Mechanism):
        rows += structure_table(parts).items()
    elif parts.robot is None:
        rows += [("M", parts.M), ("V", parts.V), ("D", parts.D), ("B", parts.B)]
        rows.append(("force", parts.force if any(parts.force.values()) else None))
    else:
        rows.append(("urdf", parts.robot.file_name))
        rows.append(("actuated", ", ".join(drive.joint for drive in parts.robot.drives)))
        shown = ("hardware", "locked", "gravity", "armature", "friction", "payload")
        rows += [(key, parts.robot.options.get(key)) for key in shown]
    domain = {x: list(ends) for x, ends in system.domain.items() if ends != (-sp.oo, sp.oo)}
    rows += [("angles", system.angles), ("definitions", system.definitions)]
    return [*rows, ("parameters", system.parameters), ("domain", domain)]
