"""Run a program in Taylor models, on balls around a point that may itself range over a box."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np

from ...expansion import real_form
from ...node import ONE, ZERO, Node, apply, dependents, ordered, substitute
from ...program import Program
from ..interval import TINY, Interval
from ..interval_backend import Enclosure
from .model import ORIGIN, ROUNDED_UP, Balls, TaylorModel, product
from .smooth import Argument, centre_of, composed
from .switches import chosen, larger, step

_ARITHMETIC = ("add", "sub", "neg", "mul", "guard")
_COMPARISONS = ("less", "less_equal")
_WHOLE = ("add", "sub", "neg", "mul", "powi", "min", "max")  # keep whole numbers whole


class TaylorProgram:
    """Scalar nodes as functions of z, where x = point + T z.

    Parameters
    ----------
    outputs, x : sequence of Node
    point : sequence of Node
        It is substituted for x, so that what is exactly zero there is known to be.
    parameters : sequence of Node
        The other variables, of the point and of the outputs. They do not depend on z.
    """

    def __init__(
        self,
        outputs: Sequence[Node],
        x: Sequence[Node],
        point: Sequence[Node],
        parameters: Sequence[Node] = (),
        weights: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self._x, self._outputs = list(x), real_form(outputs)
        self._needs: dict[Node, Sequence[Node]] = {}
        self._schedule([*x, *self._outputs])
        varying = dependents(list(self._needs), x)
        self._steps = [node for node in self._needs if node in varying and node.args]
        used = [arg for node in self._steps for arg in self._needs[node]]
        self._centred = list(dict.fromkeys([*x, *self._outputs, *used]))
        nonlinear = [node for node in self._steps if node.op not in _ARITHMETIC]
        self._ranged = list(dict.fromkeys(a for node in nonlinear for a in self._needs[node]))
        centres = substitute(self._centred, dict(zip(x, point, strict=True)))
        self._centres = Enclosure(Program({"p": parameters}, {"y": centres}), weights)
        self._ranges = Enclosure(Program({"x": x, "p": parameters}, {"y": self._ranged}), weights)
        self._last_use = {arg: node for node in self._steps for arg in self._needs[node]}
        products = (n for n in self._steps if n.op == "mul" and varying.issuperset(n.args))
        #: About how many products of polynomials a run takes, and how many operations in all.
        self.products, self.length = len([*products, *nonlinear]), len(self._steps)

    def __call__(
        self, T: np.ndarray, balls: Balls, parameters: Interval
    ) -> tuple[Interval, list[TaylorModel]]:
        """Return the outputs at z = 0, and their models, for every value of the parameters."""
        with np.errstate(all="ignore"):
            at_zero = self._centres(p=parameters)["y"]
            reach = np.outer(balls.radii, np.linalg.norm(T, axis=1)) * ROUNDED_UP + TINY**0.5
            boxes = at_zero[: len(self._x)] + Interval(-reach, reach)
            ranges = self._ranges(x=boxes, p=parameters)["y"]
            run = _Run(
                balls,
                {node: at_zero[i] for i, node in enumerate(self._centred)},
                {node: ranges[:, i] for i, node in enumerate(self._ranged)},
                {node: balls.linear(row) for node, row in zip(self._x, T, strict=True)},
            )
            kept = set(self._outputs)
            for node in self._steps:
                run.models[node] = run.step(node, self._needs[node])
                for arg in self._needs[node]:
                    if self._last_use[arg] is node and arg not in kept:
                        run.models.pop(arg, None)
        places = [self._centred.index(node) for node in self._outputs]
        return at_zero[places], [run.model(node) for node in self._outputs]

    def _schedule(self, outputs: Sequence[Node]) -> None:
        for node in ordered(outputs, self._needs):
            if node not in self._needs:
                self._schedule(helpers := _helpers(node))
                self._needs[node] = [*node.args, *helpers]


def _helpers(node: Node) -> list[Node]:
    """Return the further nodes that a node's model is made from."""
    a, b = node.args[:1] + node.args[-1:] or (ZERO, ZERO)
    match node.op:
        case "min" | "max" | "less" | "less_equal":
            return [a - b]
        case "where":
            return [node.args[1] - b]
        case "div" if a is not ONE:
            return [1 / b]
        case "pow" if b.op != "constant":
            return [apply("exp", b * apply("log", a))]
        case "atan2":
            return [apply("atan", a / b), apply("atan", b / a), 1 / b, 1 / a]
    return []


class _Run:
    def __init__(
        self,
        balls: Balls,
        centres: Mapping[Node, Interval],
        ranges: Mapping[Node, Interval],
        models: dict[Node, TaylorModel],
    ) -> None:
        self.balls, self.centres, self.ranges, self.models = balls, centres, ranges, models

    def model(self, node: Node) -> TaylorModel:
        return self.models.get(node, self.balls.zero)

    def argument(self, node: Node) -> Argument:
        """Return a node with the tighter of its model's range and its plain interval."""
        centre, model, plain = self.centres[node], self.model(node), self.ranges[node]
        own = centre + Interval(-model.bound[0], model.bound[0])
        values = Interval(np.fmax(own.low, plain.low), np.fmin(own.high, plain.high))
        return Argument(centre, model, values.defined_where(np.isfinite(model.bound[0])))

    def step(self, node: Node, needs: Sequence[Node]) -> TaylorModel:
        first, last = needs[0], needs[-1]
        a, b = self.model(first), self.model(node.args[-1])
        match node.op:
            case "add":
                return a + b
            case "sub":
                return a + -b
            case "neg":
                return -a
            case "guard":
                return b
            case "div" if first is ONE:
                return composed("pow", Fraction(-1), self.argument(last))
            case "mul" | "div" | "powi" if node.data in (None, 2):
                a_0, b_0 = centre_of(self.centres[first]), centre_of(self.centres[last])
                return product(a_0, a, b_0, self.model(last))
            case "pow" if len(needs) > len(node.args):
                return self.model(last)
            case "pow" | "powi" | "sqrt":
                exponent = last.data if node.op == "pow" else Fraction(node.data or 0.5)
                return composed("pow", exponent, self.argument(first))
            case "abs":
                centre, _, values = self.argument(first)
                return larger(a, -a, Argument(centre * 2.0, a + a, values * 2.0))
            case "max":
                return larger(a, b, self.argument(last))
            case "min":
                return -larger(-b, -a, self.argument(last))
            case "sign" | "floor" | "less" | "less_equal":
                return step(node.op, self.argument(last))
            case "where" if _is_whole(first):
                return chosen(self.argument(first), self.model(needs[1]), b, self.argument(last))
            case "atan2":
                return self._angle(first, needs[1], needs[2:4], needs[4:])
            case op if len(needs) == 1 and not (node.width or first.width):
                return composed(op, node.data, self.argument(first))
        return self._unbounded()

    def _angle(
        self, y: Node, x: Node, angles: Sequence[Node], reciprocals: Sequence[Node]
    ) -> TaylorModel:
        """Follow atan(y/x) while x > 0, or −atan(x/y) while y ≠ 0. Neither meets the cut."""
        y_0, x_0 = self.centres[y], self.centres[x]
        # A quotient of 0 is folded away, so the divisor's reciprocal tells where it is defined.
        of_slope, of_inverse = (
            self.model(angle) + self.model(reciprocal).scaled(ORIGIN)
            for angle, reciprocal in zip(angles, reciprocals, strict=True)
        )
        if x_0.low > abs(y_0).low:
            return of_slope
        return -of_inverse if abs(y_0).low > 0 else self._unbounded()

    def _unbounded(self) -> TaylorModel:
        return self.balls.zero.with_remainder(self.balls.zero.remainder + np.nan)


def _is_whole(node: Node) -> bool:
    if node.op == "constant":
        return bool(node.data.denominator == 1)
    return node.op in _COMPARISONS or (node.op in _WHOLE and all(map(_is_whole, node.args)))
