"""Sections as terminal text, as a LaTeX document, and as Markdown for notebooks."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence

from .blocks import Paragraph, Section
from .latex import escape

_WIDTH = 96
_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath}
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.5em}
\allowdisplaybreaks
\raggedright
\begin{document}"""


def as_text(title: str, sections: Sequence[Section]) -> str:
    """Return text for a terminal."""
    lines = [title, "=" * min(len(title), _WIDTH)]
    for section in sections:
        lines += ["", section.title]
        for block in section.blocks:
            if isinstance(block, Paragraph):
                lines += textwrap.wrap(
                    block.text,
                    _WIDTH,
                    initial_indent="  ",
                    subsequent_indent="  ",
                    break_long_words=False,
                    break_on_hyphens=False,
                )
            else:
                lines += [piece for line in block.text for piece in _broken(line)]
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", "\n".join(lines))


def _broken(line: str) -> list[str]:
    """Indent a formula, and break a long one before a plus or a minus."""
    lines = ["     "]
    for term in [line] if line.endswith(" ]") else re.split(r" (?=[-+=] )", line):
        if len(lines[-1]) > 30 and len(lines[-1]) + len(term) >= _WIDTH:
            lines.append("         ")
        lines[-1] += " " + term
    return lines


def as_latex(title: str, sections: Sequence[Section], standalone: bool = True) -> str:
    """Return a document for pdflatex, or only its body."""
    lines = [rf"\section*{{{escape(title)}}}"]
    for section in sections:
        lines += ["", rf"\subsection*{{{escape(section.title)}}}"]
        for block in section.blocks:
            if isinstance(block, Paragraph):
                lines += ["", _prose(block.text)]
            else:
                lines += [
                    r"\begin{align*}",
                    " \\\\\n".join(f"& {line}" for line in block.latex),
                    r"\end{align*}",
                ]
    return "\n".join([_PREAMBLE, *lines, r"\end{document}"] if standalone else lines)


def _prose(text: str) -> str:
    return re.sub(r"(?<![A-Za-z0-9_\\])([FH])\\_([ad])\b", r"$\1_\2$", escape(text))


def as_markdown(title: str, sections: Sequence[Section]) -> str:
    """Return Markdown with displayed mathematics."""

    def literal(text: str) -> str:
        text = re.sub(
            r"[\\`*_\[\]<>&#~|!]", lambda match: f"&#{ord(match[0])};", " ".join(text.split())
        )
        return text.replace("$", r"\$")

    parts = [f"### {literal(title)}"]
    for section in sections:
        parts.append(f"#### {literal(section.title)}")
        for block in section.blocks:
            if isinstance(block, Paragraph):
                parts.append(literal(block.text))
            else:
                rows = r" \\ ".join(f"& {line}" for line in block.latex)
                parts.append(rf"$$\begin{{aligned}} {rows} \end{{aligned}}$$")
    return "\n\n".join(parts)
