"""The continuous adjoint in torch. `dopri` states the method."""

from .engine import ContinuousEngine

__all__ = ["ContinuousEngine"]
