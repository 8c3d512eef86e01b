"""The search for first integrals in closed form."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice

import sympy as sp

from ..._algebra.branches import zero_on_branches
from ..._algebra.domain.balls import evident_rank
from ..._algebra.domain.calculus import KINKS
from ..._algebra.domain.space import Space
from ..._algebra.domain.straightening import straightening
from ..._algebra.linear import Elimination, determinants
from ..._algebra.normal_form.tidy import length, rationalised, tidy
from ..._algebra.signs.prover import sampled_sign
from ..._algebra.zero import is_zero
from ..._budget import Budget, attempt, time_left
from ..._expressions.builder import FUNCTIONS
from ..continuity import may_jump
from ..structure import product
from .ansatz import Ansatz, divisors, linear_integrals
from .distribution import Distribution
from .quadrature import by_characteristics, by_integrating_factors

_FEW_TERMS, _MANY_TERMS = 350, 1400


class Search:
    """Collects independent, verified first integrals in ``found``, the simplest kinds first.

    ``written`` holds the expressions that the rows came from, whose form may suggest coordinates.
    """

    def __init__(self, distribution: Distribution, written: sp.MatrixBase | None = None) -> None:
        self.written = distribution.rows if written is None else written
        self.distribution, self.space = distribution, distribution.space
        self.found: list[sp.Expr] = []

    @property
    def done(self) -> bool:
        """Whether all are found."""
        return len(self.found) >= self.distribution.most

    def run(self, seconds: float, given: Sequence[sp.Expr] = ()) -> None:
        """Search. ``given`` holds integrals that are verified already."""
        self._take(lambda: linear_integrals(self.distribution))
        for z in given:
            self.found += [z] if self._is_new(z) else []
        budget = Budget(min(seconds, time_left()))
        straightened = partial(self._take, self._straightened)
        if long := not self.distribution.settled:
            budget.run(straightened, share=0.4)
        budget.run(
            partial(self._take, partial(self._polynomials, 0, _FEW_TERMS), thorough=not given),
            share=0.5,
        )
        if not long:
            budget.run(straightened, share=0.4)
        if not self.done and not self.distribution.settled:
            budget.run(
                partial(self._take, partial(self._polynomials, _FEW_TERMS, _MANY_TERMS)), share=0.5
            )
        if self.done:
            self.distribution.settled = True
            return
        self.distribution.settle()
        for method, share in (
            (self._on_level_set, 0.5),
            (self._fractions, 0.3),
            (partial(by_integrating_factors, self.distribution), 0.4),
            (partial(by_characteristics, self.distribution), 0.5),
            (self._on_level_set, 0.5),
            (partial(self._polynomials, _FEW_TERMS, _MANY_TERMS), 0.7),
            (self._at_values, 1),
        ):
            if not self.done:
                budget.run(partial(self._take, method), share=share)

    def glance(self) -> None:
        """Try only what takes no time."""
        self._take(lambda: linear_integrals(self.distribution))
        self._take(partial(self._polynomials, 0, 40))

    def _take(self, method: Callable[[], Iterable[sp.Expr]], thorough: bool = False) -> None:
        with contextlib.suppress(ZeroDivisionError):
            for proposal in () if self.done else method():
                place = len(self.found)
                if thorough and not self._is_new(proposal):
                    if (coarser := self._coarser(proposal)) is None:
                        continue
                    place = coarser
                z = _presentable(self.space, proposal)
                if z is not None and self._is_new(z, without=place) and self._solves(z):
                    self.found[place : place + 1] = [z]
                if self.done and not thorough:
                    return

    def _coarser(self, z: sp.Expr) -> int | None:
        """Return the integral that z should replace, as y should x² + y² once x is known.

        That is so if exchanging them divides the Jacobian's minors by a polynomial.
        """
        curved = [i for i, f in enumerate(self.found) if self.space.varies(self.space.gradient(f))]
        if not curved or len(self.found) > 4:
            return None
        gradients = sp.Matrix([list(self.space.gradient(f)) for f in (*self.found, z)])
        elimination = Elimination(self.space, gradients)
        rows = elimination.rows(gradients)
        columns, old = tuple(sorted(elimination.reduce(rows[:-1]))), tuple(range(len(rows) - 1))
        determinant, field = determinants(elimination.field, rows), elimination.field
        for i in curved:
            if new := determinant((*old[:i], len(old), *old[i + 1 :]), columns):
                ratio = rationalised(field, determinant(old, columns) / new)
                if field.varies(ratio) and not field.varies(field.whole(ratio.denominator)):
                    return None if self.space.box.never_zero(ratio.expr()) else i
        return None

    def _solves(self, z: sp.Expr) -> bool:
        residuals = product(self.distribution.rows, self.space.gradient(z))
        if residuals.has(*KINKS):
            return bool(zero_on_branches(self.space, residuals))
        return all(is_zero(self.space, residual) for residual in residuals)

    def _is_new(self, z: sp.Expr, without: int | None = None) -> bool:
        others = (f for i, f in enumerate(self.found) if i != without)
        gradients = [self.space.gradient(f) for f in (*others, z)]
        return any(
            evident_rank([{j: point(e) for (j, _), e in g.todok().items()} for g in gradients])
            == len(gradients)
            for point in self.space.samples(3)
        )

    def _polynomials(self, above: int, most: int) -> Iterator[sp.Expr]:
        ansatz = Ansatz(self.distribution)
        degrees = [
            d for d in (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16) if above < ansatz.size(d) <= most
        ]
        for degree in degrees:
            yield from (
                () if self.done else islice(ansatz.integrals(degree), 4 * len(self.space.states))
            )

    def _fractions(self) -> Iterator[sp.Expr]:
        ansatz, field = Ansatz(self.distribution), self.distribution.field
        bases = divisors(self.distribution, [*ansatz.entries, *map(field.generator, ansatz.atoms)])
        degree = max(d for d in (1, 2, 3, 4) if d == 1 or ansatz.size(d) <= 130)
        safe = [f for f in bases if self.space.box.never_zero(f.expr())]
        for f in safe:
            yield from ansatz.integrals(degree, over=f)
        yield from ansatz.integrals(degree, logarithms=bases)
        for f in bases:
            yield from () if f in safe else ansatz.integrals(degree, over=f)

    def _on_level_set(self) -> Iterator[sp.Expr]:
        """Fix a known integral and solve it for a state, which leaves a smaller problem."""
        space = self.space
        options = [
            (length(slope), length(z), -j, z, slope)
            for z in self.found
            for j, x in enumerate(space.states)
            if (slope := tidy(space, space.diff(z, x))) != 0 and not slope.has(x)
        ]
        if not options:
            return
        _, _, j, z, slope = min(options, key=lambda option: option[:3])
        x, level = space.states[-j], sp.Dummy("level", positive=space.box.sign(z) == 1 or None)
        solved = {x: (level - tidy(space, z - slope * x)) / slope}
        rows = sp.Matrix(self.distribution.matrix())
        rows.col_del(-j)
        smaller = Space([y for y in space.states if y != x], space.domain, space.parameters)
        inner = Search(Distribution(smaller, rows.xreplace(solved)))
        inner.run(
            0.9 * time_left(), [tidy(space, f.xreplace(solved)) for f in self.found if f != z]
        )
        yield from (f.xreplace({level: z}) for f in inner.found)

    def _straightened(self) -> Iterator[sp.Expr]:
        if (change := straightening(self.space, self.written)) is not None:
            rows = product(change.forward(self.distribution.rows), change.B.T)
            inner = Search(Distribution(change.space, rows), written=sp.zeros(0))
            inner.run(0.8 * time_left())
            yield from change.back(sp.Matrix(inner.found))

    def _at_values(self) -> Iterator[sp.Expr]:
        rows = self.distribution.rows
        if (numeric := self.space.at_values(rows)) != rows:
            inner = Search(Distribution(self.space, numeric))
            inner.run(0.9 * time_left(), [self.space.at_values(z) for z in self.found])
            yield from inner.found


def _presentable(space: Space, z: sp.Expr) -> sp.Expr | None:
    """Return a plain function of z that is real on the domain, or None."""
    z = z.xreplace(dict.fromkeys(z.atoms(sp.floor), sp.S.Zero))  # sympy's steps between branches
    if z.has(sp.I, sp.nan, sp.zoo, sp.oo, sp.Integral) or not space.varies(z):
        return None
    if not all(isinstance(f, tuple(FUNCTIONS.values())) for f in z.atoms(sp.Function)):
        return None
    if z.is_Symbol:
        return z
    if z.has(sp.sign):  # a solution on each side of a switch may be scaled there at will
        forms = [tidy(space, z * sign) for sign in (1, *sp.ordered(z.atoms(sp.sign)))]
        z = next((form for form in forms if not may_jump(space, form)), sp.S.Zero)
    if z == 0 or may_jump(space, z):
        return None
    z = _without_logarithms(space, z.as_independent(*space.states, as_Add=True)[1])
    for logarithm in z.atoms(sp.log):
        a = logarithm.args[0]
        if not all(point(logarithm).is_finite() for point in space.samples(8)):
            z = z.xreplace({logarithm: sp.log(-a if sampled_sign(space, a) == -1 else sp.Abs(a))})
    terms = sp.Add.make_args(z)
    scales = dict.fromkeys(t.as_independent(*space.states, as_Add=False)[0] for t in terms[:6])
    forms = [z] + [sp.Add(*(t / s for t in terms)) for s in scales if space.box.never_zero(s)]
    forms += [attempt(2, partial(tidy, space, z), z)]
    z = min(forms, key=length).as_independent(*space.states, as_Add=False)[1]
    z = z.as_independent(*space.states, as_Add=True)[1]
    terms = sp.Add.make_args(z)
    return -z if 2 * sum(t.could_extract_minus_sign() for t in terms) > len(terms) else z


def _without_logarithms(space: Space, z: sp.Expr) -> sp.Expr:
    """Exponentiate a sum with logarithms that have poles, in the way that leaves the fewest."""
    powers: dict[sp.Expr, sp.Expr] = {}
    for term in sp.Add.make_args(z):
        c, f = term.as_independent(*space.states, as_Add=False)
        if isinstance(f, sp.log):
            powers[f.args[0]] = powers.get(f.args[0], 0) + c
    rest = z.xreplace(dict.fromkeys((f for f in z.atoms(sp.log) if f.args[0] in powers), sp.S.Zero))
    risky = [f for f in powers if not space.box.never_zero(f)]
    if not powers or (rest != 0 and not risky):
        return z
    options = []
    for scale in (powers[f] / k for f in risky or powers for k in (1, 2, 3)):
        exponents = {f: tidy(space, c / scale) for f, c in powers.items()}
        if all(k.is_Integer or space.box.sign(f) for f, k in exponents.items()):
            poles = sum(space.box.sign(exponents[f]) == -1 for f in risky)
            factors = (((space.box.sign(f) or 1) * f) ** k for f, k in exponents.items())
            options.append((poles, sp.Mul(*factors) * sp.exp(sp.expand_mul(rest / scale))))
    return min(options, key=lambda option: (option[0], length(option[1])))[1] if options else z
