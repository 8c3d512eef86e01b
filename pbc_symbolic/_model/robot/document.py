"""Parses the XML of a robot file. No other file is opened, and no entity is expanded."""

from __future__ import annotations

import codecs
import re
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from ..._errors import ModelError
from ..._expressions.names import brief
from ..._expressions.text_files import decode


def parse_document(data: bytes, path: Path) -> Element:
    """Return the root element."""
    text = decode(data, path, _declared_encoding(data))
    body = text.lstrip()  # XML forbids space before its declaration, but ROS allows it
    builder = TreeBuilder()
    # Without namespace processing, since simulators' extensions often use undeclared prefixes.
    parser = expat.ParserCreate()
    parser.StartElementHandler = builder.start
    parser.EndElementHandler = builder.end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = _refuse_entity
    try:
        parser.Parse(body, True)
    except expat.ExpatError as error:
        line = error.lineno + text.count("\n", 0, len(text) - len(body))
        problem = expat.ErrorString(error.code)
        raise ModelError(f"{path.name} is not valid XML: {problem} at line {line}") from None
    return builder.close()


def text_of_document(data: bytes, path: Path) -> str:
    """Return the text from its first tag on."""
    return decode(data, path, _declared_encoding(data)).lstrip()


def _declared_encoding(data: bytes) -> str:
    match = re.match(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.-]+)""", data[:500])
    name = match[1].decode() if match else "utf-8"
    try:
        # The declaration was just read as ASCII, so one that says UTF-16 is out of date.
        return name if b"<?xml".decode(codecs.lookup(name).name) == "<?xml" else "utf-8"
    except (LookupError, UnicodeError):
        return "utf-8"


def _refuse_entity(name: str, *unused: object) -> None:
    raise ModelError(f"XML entities such as {brief(name)} are not supported; write them out")
