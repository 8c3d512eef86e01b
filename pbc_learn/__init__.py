"""Train, certify and export passive controllers."""

from typing import TYPE_CHECKING

from pbc_symbolic._interface import lazy_names

if TYPE_CHECKING:
    from ._certify.certificate import Certificate as Certificate
    from ._certify.certify import certify as certify
    from ._controller.controller import Controller as Controller
    from ._export.export import export as export
    from ._export.python_control import to_control as to_control
    from ._runs.loading import load as load
    from ._runs.result import TrainingResult as TrainingResult
    from ._simulation.simulate import Trajectory as Trajectory
    from ._simulation.simulate import simulate as simulate
    from ._sweep.result import Sweep as Sweep
    from ._sweep.sweep import sweep as sweep
    from ._training.train import train as train

__all__, __getattr__ = lazy_names(__name__)


def __dir__() -> list[str]:
    return sorted(__all__)
