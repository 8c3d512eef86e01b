"""Expands xacro with the xacro package, finding ROS packages without ROS."""

from __future__ import annotations

import os
import re
import threading
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from ..._errors import ModelError
from ..._expressions.names import brief
from ..._extras import require
from .elements import EXPAND

_NOT_FOUND = "/package-not-found/"  # harmless in a mesh's path; in an include it names the package
_SHAPES = ("visual", "collision")
_LONGEST_MESSAGE = 400
_lock = threading.Lock()  # xacro keeps its state in globals


def has_macros(root: Element, path: Path) -> bool:
    """Tell whether a file must be expanded. Many a plain URDF still declares the namespace."""
    if path.suffix.lower() == ".xacro":
        return True
    if "xmlns:xacro" not in root.attrib:
        return False
    if root.tag != "robot" or _macro_in_tree(root) is not None:
        return True
    parts = (part for part in root if part.tag in ("link", "joint"))
    inner = (
        e for part in parts for child in part if child.tag not in _SHAPES for e in child.iter()
    )
    return any(re.search(r"\$[{(]", text) for e in inner for text in e.attrib.values())


def refuse_macros(root: Element, path: Path) -> None:
    """Refuse a macro that was not expanded, if it could change the dynamics."""
    if (macro := _macro_in_tree(root)) is not None:
        raise ModelError(f"{path.name} holds {brief(macro)}: {EXPAND}")


def _macro_in_tree(root: Element) -> str | None:
    parts = [part for part in root if part.tag in ("link", "joint")]
    inertials = [inertial for part in parts for inertial in part.findall("inertial")]
    tags = (child.tag for parent in (root, *parts, *inertials) for child in parent)
    return next((tag for tag in tags if tag.startswith("xacro:")), None)


def expand(text: str, path: Path) -> bytes:
    """Return the document with its macros and includes written out."""
    xacro = require("xacro", f"reading {path.name}")
    arguments: Any = import_module("xacro.substitution_args")
    path = path.absolute()
    with _lock:
        own, arguments._eval_find = arguments._eval_find, lambda name: _package(name, path)
        try:
            xacro.init_stacks(str(path))
            document = xacro.parse(text)
            xacro.process_doc(document)
            return bytes(document.documentElement.toxml(encoding="utf-8"))
        except Exception as error:  # a file's expressions can raise anything
            raise ModelError(_problem(error, Path((xacro.filestack or [path])[-1]), path)) from None
        finally:
            arguments._eval_find = own


def _problem(error: Exception, inside: Path, path: Path) -> str:
    message = " ".join(str(error).split())[:_LONGEST_MESSAGE] or type(error).__name__
    if package := re.search(f"{_NOT_FOUND}([^/ ]+)", message):
        message = (
            f"there is no ROS package {brief(package[1])}; put its folder beside this file's "
            "package, or add it to ROS_PACKAGE_PATH"
        )
    elif message.startswith("Undefined substitution argument"):
        message += (
            "; give its <xacro:arg> a default, or expand the file yourself with "
            f"'xacro {path.name} NAME:=VALUE > robot.urdf'"
        )
    elif message.startswith("unbound prefix"):
        message += '; declare it in <robot>, as in xmlns:xacro="http://www.ros.org/wiki/xacro"'
    return f"xacro cannot expand {inside.name}: {message}"


def _package(name: str, path: Path) -> str:
    """Return the folder that $(find name) stands for."""
    for folder in path.parents:  # a clone's folder is often named otherwise than its package
        if _package_name(folder) == name:
            return str(folder)
    return str(next((p for p in _places(name, path) if os.path.isdir(p)), _NOT_FOUND + name))


def _places(name: str, path: Path) -> Iterator[Path]:
    yield from (folder / name for folder in path.parents)
    for entry in filter(None, os.environ.get("ROS_PACKAGE_PATH", "").split(os.pathsep)):
        yield Path(entry) if _package_name(Path(entry)) == name else Path(entry, name)
        yield from sorted(Path(entry).glob(f"*/{name}"))
    for entry in filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)):
        yield Path(entry, "share", name)


def _package_name(folder: Path) -> str | None:
    try:
        manifest = (folder / "package.xml").read_text("utf-8", errors="replace")
    except OSError:
        return None
    match = re.search(r"<name>\s*(\S+?)\s*</name>", manifest)
    return match[1] if match else None
