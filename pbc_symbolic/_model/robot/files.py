"""Opens a robot file. Whatever its format, the result is a URDF that needs no other file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

from ..._errors import ModelError
from ..._expressions import limits
from ..._expressions.names import brief
from ..._expressions.text_files import read_bytes
from .document import parse_document, text_of_document
from .macros import expand, has_macros, refuse_macros
from .mjcf import convert

#: The root element of the file that each key of [robot] names.
ROOTS = {"urdf": "robot", "mjcf": "mujoco"}
_SUFFIXES = (".urdf", ".xacro", ".mjcf", ".xml")
_BEFORE_XML = b"\xef\xbb\xbf\xff\xfe\0 \t\r\n"  # byte-order marks, halves of wide letters, space


@dataclass(frozen=True)
class RobotFile:
    """A plain URDF, and the name under which to keep it."""

    given_name: str
    name: str
    source: bytes
    root: Element
    converted: bool = False  # from MJCF
    gravity: Sequence[float] | None = None  # which only MJCF gives


def is_robot_file(path: Path, data: bytes) -> bool:
    """Tell a robot file from a model file, which cannot begin with "<"."""
    return data.lstrip(_BEFORE_XML).startswith(b"<") or path.suffix.lower() in _SUFFIXES[:3]


def open_robot(path: Path, key: str | None, data: bytes | None = None) -> RobotFile:
    """Read a URDF, xacro or MJCF file. ``key`` is the format that it was said to have, if any."""
    data = data or read_bytes(path, limits.URDF_BYTES)
    root, name = parse_document(data, path), path.name
    if has_macros(root, path):
        data = expand(text_of_document(data, path), path)
        if len(data) > limits.URDF_BYTES:
            raise ModelError(f"{name} expands to more than {limits.URDF_BYTES / 1e6:g} MB")
        root, name = parse_document(data, path), _as_urdf(path)
    found = next((key for key, tag in ROOTS.items() if tag == root.tag), None)
    if found is None:
        raise ModelError(
            f"{path.name} is neither a URDF nor MJCF: its root is {brief(root.tag)}, not 'robot' "
            "or 'mujoco'; convert it to one of them"
        )
    if key not in (None, found):
        raise ModelError(
            f"{path.name} is {found.upper()}; give it as {found}, or to System.from_{found}"
        )
    if found == "urdf":
        refuse_macros(root, path)
        return RobotFile(path.name, name, data, root)
    data, gravity = convert(text_of_document(data, path), root, path)
    return RobotFile(path.name, _as_urdf(path), data, parse_document(data, path), True, gravity)


def _as_urdf(path: Path) -> str:
    while path.suffix.lower() in _SUFFIXES:
        path = path.with_suffix("")
    return f"{path.name}.urdf"
