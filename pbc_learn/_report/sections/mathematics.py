"""The derivation as MathML, which browsers typeset without scripts or downloads."""

from __future__ import annotations

import html
import re
from xml.etree import ElementTree

import sympy as sp
from latex2mathml.converter import convert_to_element

import pbc_symbolic as ps
from pbc_symbolic._interface import (
    Budget,
    Formula,
    Name,
    Paragraph,
    Section,
    derive_family,
    equals,
    escape,
    formula,
    sections,
)

from ..._figures import printable
from ..data import ReportData
from ..markup import paragraph, prose

_SECONDS = 10.0  # for the analysis, for the design, and for typesetting
_MOST_LINES = 40  # of one formula
_LAW = (
    r"H_d = {base} + \Phi(z), \qquad u = g^{{+}} ({F} \nabla H_d - f)"
    r" - K(t, x) \, g^{{\top}} \nabla H_d"
)
_INTEGRATORS = (
    r"w = A (x - x^{*}) - \zeta, \qquad W = H_d + \frac{1}{2} w^{\top} K_i w, \qquad "
    r"\dot{\zeta} = A F_d \nabla H_d"
)
_INTEGRATORS_IN_WORDS = (
    "The integrators ζ are the controller's memory, and A is a constant matrix. With them the "
    "damping term acts on ∇W, so the loop is still port-Hamiltonian and it is W that cannot rise. "
    "Elsewhere on this page H_d stands for W. At an input's limit, more dissipation draws ζ back."
)


def derivation(data: ReportData) -> str:
    """Return the trained law, the analysis of the plant, and the checks of the design."""
    if data.regional:  # its law rests on none of this
        return ""
    system, design = data.system, data.task.design or ps.Design()
    own = design.shapeable if design.H_d is None else None
    parts = sections(ps.analyze(system, shapeable=own, timeout=_SECONDS))
    if design.H_d is not None:
        parts += _design(data, design)
    budget = Budget(_SECONDS)
    late = paragraph("This formula is too long to typeset here; `pbc check` prints it.", "aside")
    pieces = [_law(balancing=design.H_d is None)]
    if data.memory:
        pieces += [displayed(_INTEGRATORS), paragraph(_INTEGRATORS_IN_WORDS)]
    for section in parts:
        blocks = (
            paragraph(block.text)
            if isinstance(block, Paragraph)
            else budget.run(lambda block=block: typeset(block), late, share=0.5)  # type: ignore[misc]
            for block in section.blocks
        )
        pieces.append(f"<h3>{prose(section.title)}</h3>{''.join(blocks)}")
    return f'<div class="derivation">{"".join(pieces)}</div>'


def _law(balancing: bool) -> str:
    latex = _LAW.format(base="H" if balancing else "H_0", F="F" if balancing else "F_d")
    base = "" if balancing else " H_0 and F_d are those of the design below."
    return (
        "<h3>The trained law</h3>"
        + displayed(latex)
        + paragraph(
            "The plant is x' = f + g u. Training chooses the added potential Φ and the gain "
            f"K.{base} The law matches for any Φ, and "
            "K is positive definite for any weights, so H_d cannot rise."
        )
    )


def _design(data: ReportData, design: ps.Design) -> list[Section]:
    system, budget = data.system, Budget(_SECONDS)
    equilibrium = design.equilibrium or [low for low, _ in data.task.target.values()]
    candidate = ps.Design(design.H_d, equilibrium, design.F_d)
    parts = sections(ps.verify(system, candidate, timeout=_SECONDS / 2))
    if family := budget.run(lambda: derive_family(system, data.task)):
        z = formula(*(equals(Name(f"z{i + 1}"), e) for i, e in enumerate(family.z)))
        words = "The design above, with its values as written, is H_0. Training adds " + (
            "damping, and a function Φ of" if z else "damping alone: no function is shapeable."
        )
        parts.append(Section("What training may change", (Paragraph(words), *z)))
    return parts


def typeset(block: Formula) -> str:
    """Return a displayed formula."""
    names = "".join(s.name for part in block.parts for s in part.atoms(sp.Symbol))
    odd = {rf"\text{{{escape(character)}}}": character for character in names}
    lines = block.latex
    rest = len(lines) - _MOST_LINES
    more = paragraph(f"… and {rest} more lines, which `pbc check` prints.", "aside") * (rest > 0)
    return "".join(_line(line, odd) for line in lines[:_MOST_LINES]) + more


def displayed(latex: str) -> str:
    """Return a formula that holds none of a user's names."""
    return _line(latex, {})


def _line(latex: str, odd: dict[str, str]) -> str:
    # Relations that share a line are set apart, so that a narrow screen can wrap between them.
    parts = (
        f'<math displaystyle="true">{_mathml(p, odd)}</math>' for p in latex.split(r", \qquad")
    )
    return f'<div class="formula">{"".join(parts)}</div>'


def _mathml(latex: str, odd: dict[str, str]) -> str:
    # The converter does not read escapes, and spaces out the letters of a word. So the pieces of
    # users' names go around it: it sees only a numbered stand-in for each.
    words: list[str] = []

    def stand_in(match: re.Match[str]) -> str:
        words.append(match[1] or odd[match[0]])
        return rf"\text{{word{len(words) - 1}}}"

    pattern = "|".join([r"\\mathit\{(\w+)\}", *map(re.escape, sorted(odd, key=len, reverse=True))])
    root = convert_to_element(re.sub(pattern, stand_in, latex))
    for element in root.iter():
        content = html.unescape(element.text or "")
        if element.tag == "mtext" and (match := re.fullmatch(r"word(\d+)", content)):
            content = printable(words[int(match[1])]).replace(" ", "\N{NO-BREAK SPACE}")
            element.tag, element.attrib = "mi", {"class": "word", "mathvariant": "normal"}
        elif element.tag == "mi" and len(content) > 1:
            element.set("class", "function")
        element.text = content
        _mend(element)
    return "".join(ElementTree.tostring(child, "unicode") for child in root)


def _mend(parent: ElementTree.Element) -> None:
    """Leave a matrix's brackets to CSS, since they stretch only in a font for mathematics."""
    children = list(parent)
    fences = [child for child in children if child.get("stretchy") == "true"]
    if fences and not any(e.tag in ("mfrac", "mtable") for e in parent.iter()):
        for fence in fences:  # one that may stretch is set wide, even around a single letter
            fence.set("stretchy", "false")
    for before, table, after in zip(children, children[1:], children[2:], strict=False):
        if table.tag == "mtable" and html.unescape(before.text or "") == "[":
            table.set("class", "matrix")
            parent.remove(before)
            parent.remove(after)
