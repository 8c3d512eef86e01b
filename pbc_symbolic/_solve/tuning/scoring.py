"""Judge a candidate for many values of its gains at once. Lower scores are better."""

from __future__ import annotations

import numpy as np
import sympy as sp

from ..._algebra.normal_form.tidy import tidy
from ..._program.backends.numpy_backend import evaluate
from ..._program.derivative import gradient, jacobian
from ..._program.linalg import times
from ..numeric import Compiler, least_eigenvalue
from ..problem import Problem
from ..shaping import Candidate
from .settling import settle

INFEASIBLE = 100.0  # scores from here on mean a saddle, or a gain of energy


class Scorer:
    """Maps unconstrained coordinates θ to gains, and scores those. Rows are trials."""

    def __init__(self, problem: Problem, candidate: Candidate) -> None:
        self.problem, self.candidate = problem, candidate
        space, draft = problem.space, candidate.draft
        compiler = Compiler(space, candidate.gains)
        x, nodes = compiler.x, compiler.nodes
        slope = gradient(compiler.scope(candidate.H_d), x)
        F_d = compiler.scope.matrix(candidate.F_d)
        shaped = draft.z[: len(candidate.stiffness)]
        self._local = compiler.program(
            hessian=[entry for row in jacobian(slope, x) for entry in row],
            F_d=nodes(candidate.F_d),
            z=nodes(problem.jacobian(shaped)),
        )
        guards = nodes(singular_factors(problem, candidate))
        self._guards = compiler.program(guards=guards)
        loss = -tidy(space, draft.F_d + draft.F_d.T)
        self._loss = compiler.program(loss=nodes(loss)) if loss.has(*draft.gains) else None
        self._loss_states = problem.samples if space.varies(loss) else problem.centre[None]
        self._loop = compiler.program(f=times(F_d, slope), held=nodes(problem.held), guards=guards)
        self._g = problem.value(problem.g) / problem.linear.scale[:, None]
        self._to_input = np.linalg.pinv(problem.linear.B)

    def gains(self, theta: np.ndarray) -> np.ndarray:
        """Return the gains. Φ is made stiff enough for a minimum, wherever any Φ is."""
        candidate, rate = self.candidate, self.problem.linear.rate
        first, count = len(candidate.draft.gains), len(candidate.stiffness)
        gains = np.zeros_like(theta)
        for i, gain in enumerate(candidate.draft.gains.values()):
            signed = np.sinh(1.5 * theta[:, i]) / 100
            gains[:, i] = gain.size * (signed if gain.signed else np.exp(theta[:, i]))
        P, _, Z = self._linearise(gains)
        if count:
            lengths = np.linalg.norm(Z, axis=2) + 1e-150
            across, along = _split(Z / lengths[..., None])
            inner, mixed = along.mT @ P @ along, along.mT @ P @ across
            schur = across.mT @ P @ across - mixed.mT @ np.linalg.pinv(inner) @ mixed
            lack = np.maximum(0, -np.linalg.eigvalsh(schur)[:, :1])
            energy = np.abs(P).max(axis=(1, 2))[:, None]
            extra = np.where(energy > 0, energy, 1) * np.exp(theta[:, first : first + count])
            gains[:, first : first + count] = K = (lack + extra) / lengths**2
            P = P + Z.mT @ (K[..., None] * Z)
        if candidate.damping:
            curvature = np.abs(np.einsum("ij,bik,kj->bj", self._g, P, self._g))
            gains[:, first + count :] = (
                rate * np.exp(theta[:, first + count :]) / np.where(curvature > 0, curvature, 1)
            )
        return gains

    def local(self, gains: np.ndarray) -> np.ndarray:
        """Score by the linearised loop, with a penalty for singular points in the domain."""
        linear, n = self.problem.linear, len(self.problem.centre)
        P, F, Z = self._linearise(gains)
        curved = least_eigenvalue(P) > 1e-9
        along = _split(Z)[1]
        fault = np.where(curved, 0, 1e-3 + np.maximum(0, -least_eigenvalue(along.mT @ P @ along)))
        if self._loss:
            loss = evaluate(self._loss, x=self._loss_states, gains=gains[:, None])["loss"]
            least = least_eigenvalue(loss.reshape(len(gains), -1, n, n)).min(axis=1)
            fault += np.where(least < -1e-10, 1e-3 - least, 0)

        # ∫ |x|² + |u|²/2 dt over unit starts, slightly discounted for modes that never decay.
        A = np.where(fault[:, None, None] > 0, -np.eye(n), F @ P)
        feedback = self._to_input @ (A - linear.A)
        poles, V = np.linalg.eig(A / linear.rate)
        poles, W = np.minimum(poles.real, 0) - 0.003 + 1j * poles.imag, np.linalg.pinv(V)
        Q = V.conj().mT @ (np.eye(n) + feedback.mT @ feedback / 2) @ V
        X = W.conj().mT @ (-Q / (poles.conj()[:, :, None] + poles[:, None, :])) @ W
        cost = np.log(np.maximum(np.abs(np.einsum("bii->b", X)), 1 / np.abs(poles).max(axis=1) / 2))
        score = np.minimum(cost + self.irregularity(gains), INFEASIBLE - 1)
        return np.nan_to_num(np.where(fault > 0, INFEASIBLE + np.log1p(fault), score), nan=1e3)

    def irregularity(self, gains: np.ndarray) -> np.ndarray:
        """Return a penalty for the starts and the part of the domain that lie past a pole."""
        problem = self.problem
        states = np.vstack([problem.centre, problem.starts, problem.samples])
        signs = np.sign(evaluate(self._guards, x=states, gains=gains[:, None])["guards"])
        beyond = np.any(signs * signs[:, :1] < 0, axis=2) | np.isnan(signs).any(axis=2)
        starts, samples = np.split(beyond[:, 1:], [len(problem.starts)], axis=1)
        return 4 * starts.mean(axis=1) + 2 * samples.mean(axis=1) + samples.any(axis=1)

    def simulated(
        self, gains: np.ndarray, most_steps: int = 160
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Score by simulation from the starts, and give the shares that settle and that escape."""
        problem, linear = self.problem, self.problem.linear
        starts = np.tile((problem.starts - problem.centre) / linear.scale, (len(gains), 1))
        each = np.repeat(gains, len(problem.starts), axis=0)
        sides = np.sign(evaluate(self._guards, x=problem.centre, gains=each)["guards"])

        def loop(x: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            at = evaluate(self._loop, x=problem.centre + linear.scale * x, gains=each[which])
            u = ((at["f"] - at["held"]) / linear.scale) @ self._to_input.T
            beyond = np.any(at["guards"] * sides[which] < 0, axis=-1, keepdims=True)
            f = np.where(beyond, np.nan, at["f"] / (linear.scale * linear.rate))
            return f, (x**2).sum(axis=-1) + (u**2).sum(axis=-1) / 2

        duration = np.clip(8 * linear.rate / (self.decay(gains) + 1e-300), 20, 1000)
        cost, final = settle(loop, starts, np.repeat(duration, len(problem.starts)), most_steps)
        initial = np.linalg.norm(starts, axis=1) + 1e-12
        settled = final <= 0.05 * initial
        score = np.fmin(np.log((cost + 20 * final**2) / initial**2 + 0.1), 9) + 2 * ~settled
        shape = len(gains), -1
        score = score.reshape(shape).mean(axis=1) + self.irregularity(gains) / 2
        return (
            score,
            settled.reshape(shape).mean(axis=1),
            np.isinf(final).reshape(shape).mean(axis=1),
        )

    def decay(self, gains: np.ndarray) -> np.ndarray:
        """Return the decay rate of the slowest mode of the linearised loop, or 0."""
        P, F, _ = self._linearise(gains)
        poles = np.linalg.eigvals(F @ P)
        slowest = -poles.real.max(axis=1)
        return np.where(slowest > 1e-11 * np.abs(poles).max(axis=1), slowest, 0.0)

    def _linearise(self, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the Hessian of H_d, F_d and ∇z in scaled states; all zero where undefined."""
        scale, n = self.problem.linear.scale, len(self.problem.centre)
        at = evaluate(self._local, x=self.problem.centre, gains=gains)
        defined = np.all([(np.abs(value) < 1e100).all(axis=1) for value in at.values()], axis=0)
        P, F, Z = (
            np.where(defined[:, None], value, 0).reshape(len(gains), value.shape[1] // n, n)
            for value in at.values()
        )
        return P * np.outer(scale, scale), F / np.outer(scale, scale), Z * scale


def singular_factors(problem: Problem, candidate: Candidate) -> list[sp.Expr]:
    """Return the functions of the state at whose zeros the design is not smooth."""
    found = set()
    for e in (candidate.H_d, *candidate.F_d):
        found |= {p.base for p in e.atoms(sp.Pow) if not (p.exp.is_Integer and p.exp > 0)}
        found |= {f.args[0] for f in e.atoms(sp.log)} | {sp.cos(*f.args) for f in e.atoms(sp.tan)}
    return [factor for factor in sp.ordered(found) if problem.space.varies(factor)]


def _split(Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return columns Y and N with Z Y = I and Z N = 0."""
    count, n = Z.shape[1:]
    if not count:
        return Z.mT, np.broadcast_to(np.eye(n), (len(Z), n, n))
    return np.linalg.pinv(Z), np.linalg.svd(Z)[2][:, count:].mT
