"""Train, certify and export passive controllers."""

from typing import TYPE_CHECKING

from pbc_symbolic._lazy import lazy_getattr

if TYPE_CHECKING:
    from ._certify.certificate import Certificate as Certificate
    from ._certify.certify import certify as certify
    from ._controller.module import Controller as Controller
    from ._export.export import export as export
    from ._export.python_control import to_control as to_control
    from ._runs.folder import load as load
    from ._runs.result import TrainingResult as TrainingResult
    from ._simulation.simulate import Trajectory as Trajectory
    from ._simulation.simulate import simulate as simulate
    from ._sweep.result import Sweep as Sweep
    from ._sweep.sweep import sweep as sweep
    from ._training.train import train as train

_HOMES = {
    "train": "_training.train",
    "TrainingResult": "_runs.result",
    "Controller": "_controller.module",
    "load": "_runs.folder",
    "simulate": "_simulation.simulate",
    "Trajectory": "_simulation.simulate",
    "certify": "_certify.certify",
    "Certificate": "_certify.certificate",
    "sweep": "_sweep.sweep",
    "Sweep": "_sweep.result",
    "export": "_export.export",
    "to_control": "_export.python_control",
}
__all__ = list(_HOMES)
__getattr__ = lazy_getattr(__name__, _HOMES)


def __dir__() -> list[str]:
    return sorted(__all__)
