"""Builds sympy expressions one checked operation at a time.

sympy evaluates as it builds, so ``9**9**9`` must be refused before it is formed. Whatever a
`Builder` returns is real, finite, within the limits, and made of operations that can be compiled.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational
from sympy.functions.elementary.piecewise import ExprCondPair
from sympy.logic.boolalg import BooleanAtom

from .._errors import ModelError
from . import limits
from .names import brief
from .numbers import OUT_OF_RANGE, from_decimal, from_float
from .opaque import Opaque
from .powers import bits, bound_powers

bound_powers()

# fmt: off
FUNCTIONS = {name: getattr(sp, name) for name in (
    "exp", "log", "sin", "cos", "tan", "sec", "csc", "cot", "asin", "acos", "atan", "asec", "acsc",
    "acot", "atan2", "sinh", "cosh", "tanh", "sech", "csch", "coth", "asinh", "acosh", "atanh",
    "acoth", "erf", "Abs", "sign", "Min", "Max", "Heaviside", "Piecewise", "re", "im", "conjugate",
)}
# fmt: on
_CONDITIONS = (Relational, sp.And, sp.Or, sp.Not, BooleanAtom, ExprCondPair)
_OPERATIONS = (sp.Add, sp.Mul, sp.Pow, *FUNCTIONS.values())
_BITS = math.ceil(limits.DIGITS * math.log2(10))
_LARGEST = sp.Float(10) ** limits.MAGNITUDE * 10
_SMALLEST = 1 / _LARGEST
_TOO_LONG = f"a number has more than {limits.DIGITS} digits"


class _Facts(NamedTuple):
    size: int
    depth: int
    value: sp.Expr | None  # of a constant, in floating point


class Builder:
    """Applies operations, remembering what it has checked."""

    def __init__(self) -> None:
        self._facts: dict[sp.Basic, _Facts] = {}

    def apply(self, operation: Callable[..., Any], *args: Any) -> Any:
        """Return ``operation(*args)``, or raise ModelError."""
        if operation is sp.Pow:
            self._check_power(*args)
        elif operation is sp.exp:
            self._check_exponential(*args)
        elif operation in (sp.Add, sp.Mul):
            self._check_coefficients(operation, args)
        try:
            result = operation(*args)
        except ModelError:
            raise
        except (TypeError, ValueError, ArithmeticError, NotImplementedError) as error:
            raise ModelError(f"this is undefined ({brief(error)})") from None
        self._inspect(result)
        return result

    def rebuild(self, expression: sp.Basic, replace: Callable[[sp.Symbol], sp.Expr]) -> Any:
        """Return an expression with each symbol replaced and each float made exact."""
        done: dict[sp.Basic, sp.Basic] = {}

        def visit(e: sp.Basic, depth: int) -> sp.Basic:
            if e not in done:
                _check_depth(depth)
                if e.is_Symbol:
                    new = replace(e)
                elif e.is_Float:
                    is_double = e._prec <= 53 and (not e or _SMALLEST < abs(e) < _LARGEST)
                    new = from_float(float(e)) if is_double else from_decimal(str(e))
                else:
                    _check_operation(e)
                    args = tuple(visit(arg, depth + 1) for arg in e.args)
                    same = all(a is b for a, b in zip(args, e.args, strict=True))
                    new = e if same else self.apply(e.func, *args)
                self._inspect(new)
                done[e] = new
            return done[e]

        return visit(expression, 0)

    def substitute(self, expression: sp.Basic, values: Mapping[sp.Symbol, sp.Expr]) -> Any:
        """Return an expression with values for some symbols."""
        return self.rebuild(expression, lambda symbol: values.get(symbol, symbol))

    def _inspect(self, e: sp.Basic) -> _Facts:
        if e in self._facts:
            return self._facts[e]
        _check_operation(e)
        parts = [self._inspect(arg) for arg in e.args]
        size = 1 + sum(part.size for part in parts)
        depth = 1 + max((part.depth for part in parts), default=0)
        _check_depth(depth)
        if size > limits.OPERATIONS:
            raise ModelError(f"it has more than {limits.OPERATIONS} operations when written out")
        if e.is_Rational and bits(e) > _BITS:
            raise ModelError(_TOO_LONG)
        if e.is_Pow:
            self._check_exponent(e.exp)
        value = None
        if e.is_Atom and e.is_number:
            value = e.evalf(30)
        elif isinstance(e, _OPERATIONS) and all(part.value is not None for part in parts):
            value = e.func(*(part.value for part in parts)).evalf(30)
        if value is not None:
            _check_operation(value if value.is_Number or value is sp.zoo else sp.I)
            if not value.is_zero and not _SMALLEST < abs(value) < _LARGEST:
                raise ModelError(f"a number in it is {OUT_OF_RANGE}")
        self._facts[e] = facts = _Facts(size, depth, value)
        return facts

    def _check_exponent(self, exponent: sp.Expr) -> float:
        """Return the size of an exponent's constant part, which expansion would raise to."""
        values = (self._inspect(term).value for term in sp.Add.make_args(exponent))
        size = float(sum(abs(value) for value in values if value is not None))
        if size > limits.EXPONENT:
            raise ModelError(f"an exponent is {size:.4g}; the limit is {limits.EXPONENT}")
        return size

    def _check_power(self, base: sp.Expr, exponent: sp.Expr) -> None:
        size = self._check_exponent(exponent)
        factors = (factor.as_base_exp()[0] for factor in sp.Mul.make_args(base))
        length = sum(bits(factor) - 1 for factor in factors if factor.is_Rational)
        if length * size > 2 * _BITS:
            raise ModelError(_TOO_LONG)

    def _check_exponential(self, argument: sp.Expr) -> None:
        # sympy turns exp(c*log(b)) into b**c.
        for term in sp.Add.make_args(argument):
            for inner in term.atoms(sp.Mul) if term.has(sp.log) else ():
                for factor in inner.args:
                    if isinstance(factor, sp.log) and (inner / factor).is_number:
                        self._check_power(factor.args[0], inner / factor)

    def _check_coefficients(self, operation: Any, args: tuple[sp.Expr, ...]) -> None:
        """Refuse numbers whose exact sum or product would be slow to form."""
        combined = 1
        for arg in args:
            number, rest = arg.as_coeff_Mul(rational=True)
            if operation is sp.Mul:
                combined *= (number.p or 1) * number.q
            elif rest == 1:
                combined = math.lcm(combined, number.q)
            if combined.bit_length() > 4 * _BITS:
                raise ModelError(_TOO_LONG)


def _check_depth(depth: int) -> None:
    if depth > 3 * limits.NESTING:  # a bracket can hold a sum of products of powers
        raise ModelError(f"it is nested more than {limits.NESTING} deep")


def _check_operation(e: sp.Basic) -> None:
    if e in (sp.zoo, sp.nan, sp.oo, -sp.oo) or isinstance(e, sp.AccumBounds):
        raise ModelError("it is not finite; look for a division by zero or log(0)")
    if e is sp.I:
        raise ModelError(
            "it is not real; look for a root or logarithm of a negative number, "
            "an asin or acos beyond 1, or sympy's imaginary unit in place of a symbol I"
        )
    if e.is_Symbol or e.is_Number or e is sp.pi or e is sp.E:
        return
    if isinstance(e, AppliedUndef | sp.Derivative):
        raise ModelError(
            f"{brief(e)} has no formula; use plain symbols for states "
            "(System.from_lagrangian and System.from_mechanics take functions of time)"
        )
    if not isinstance(e, (*_OPERATIONS, *_CONDITIONS, Opaque)):
        raise ModelError(f"{type(e).__name__} is not supported; write it with elementary functions")
