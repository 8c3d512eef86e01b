"""List the built-in models, or print one as a start for your own."""

from __future__ import annotations

import argparse
import tomllib
from typing import Any

from pbc_symbolic import ModelError
from pbc_symbolic._interface import builtin_paths, suggestion

from ..outcome import Outcome


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="print this model's file")


def run(arguments: argparse.Namespace) -> Outcome:
    texts = {name: path.read_text(encoding="utf-8") for name, path in builtin_paths().items()}
    if (name := arguments.name) is not None:
        if name not in texts:
            raise ModelError(f"there is no built-in model {name!r}; {suggestion(name, texts)}")
        return Outcome(texts[name].rstrip(), {**_summary(name, texts[name]), "text": texts[name]})
    models = [_summary(name, text) for name, text in texts.items()]
    width = max(map(len, texts))
    lines = []
    for heading, has_task in (("With a task, for pbc train:", True), ("For pbc check:", False)):
        group = (model for model in models if model["task"] == has_task)
        lines += [heading, *(f"  {m['name']:{width}}  {m['description']}" for m in group), ""]
    lines.append("To start from one: pbc list pendulum > my-model.toml")
    return Outcome("\n".join(lines), {"models": models})


def _summary(name: str, text: str) -> dict[str, Any]:
    document = tomllib.loads(text)
    return {
        "name": name,
        "title": document["name"],
        "description": text.partition("\n")[0].removeprefix("# "),
        "design": "design" in document,
        "task": "task" in document,
    }
