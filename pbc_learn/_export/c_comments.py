"""What controller.h says in words."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Sequence

from pbc_symbolic._interface import dependents, folded, input_ranges

from .._closed_loop.closed_loop import ClosedLoop
from .._closed_loop.step import has_clock, memory_meanings, memory_size
from .._rounding import inside
from .guarantee import guarantee

_WIDTH = 96  # of a comment's lines


def description(loop: ClosedLoop, name: str, notes: Sequence[str], derived: bool) -> list[str]:
    """Return the lines of the comment that opens the header."""
    kind = "A hand-written design" if loop.design is not None else "A trained controller"
    lines = [
        f"{kind} for {_inert(loop.system.name) or 'a system'}, written by pbc export.",
        "C99; link with -lm. The functions allocate nothing and have no global state.",
        *(f"WARNING: {_inert(note, 300)}." for note in notes),
        "",
        *_signals(loop, derived),
    ]
    paragraphs = [
        _arguments(loop, name, derived),
        *_timing(loop, name, derived),
        _bad_samples(loop, name),
        *(guarantee(loop) if derived else ()),
    ]
    for paragraph in paragraphs:
        lines += ["", *textwrap.wrap(paragraph, _WIDTH, break_on_hyphens=False)]
    return lines


def purposes(loop: ClosedLoop, name: str) -> dict[str, str]:
    """Return the comment on each function, by what follows the controller's name in its own."""
    falls = "falls in a proved region" if loop.regional else "should never rise"
    stateless = "Write the input u for the state x, without checking either."
    energy = f"Return the closed-loop energy H_d, which {falls}."
    if loop.memory:
        stateless += f" The integrators count as zero, so a load leaves an error: use {name}_step."
    if has_clock(loop):
        stateless += f" Nothing restarts t, so a swing-up may not recover: use {name}_step."
    texts = {
        "_step": "Take one sample: write the input u for the state x, and advance the memory.",
        "_step_from_velocity": "The same, from the coordinates q and their velocities dq.",
        "": stateless,
        "_from_velocity": "The same, from the coordinates q and their velocities dq.",
        "_energy": "Return H_d as if the integrators were zero." if loop.memory else energy,
        "_step_energy": energy,
    }
    return {key: "\n   ".join(textwrap.wrap(text, _WIDTH - 3)) for key, text in texts.items()}


def _signals(loop: ClosedLoop, derived: bool) -> list[str]:
    """Return a line for each entry of x, u and the memory."""
    robot = loop.system.mechanism and loop.system.mechanism.robot
    states, inputs = list(map(_inert, loop.target)), list(map(_inert, loop.input_names))
    if robot:
        states = _explained(states, robot.describe_states())
        inputs = _explained(inputs, robot.describe_inputs())
    for i, (low, high) in enumerate(loop.targets if derived else ()):
        goal = "set point target[{}], from {} to {}".format(i, *inside(float(low), float(high)))
        states[i] += f": {goal if low != high else f'target {low:.9g}'}"
    task = loop.task if derived and loop.design is None else None
    for i, (low, high) in enumerate(input_ranges(loop.system, task) if task else ()):
        ends = f"within +-{high:.9g}" if low == -high else f"from {low:.9g} to {high:.9g}"
        where = "at every x" if loop.regional else "while x is in the model's domain"
        inputs[i] += f": {ends} {where}" * (low > -math.inf or high < math.inf)
    memory = [_inert(meaning, 200) for meaning in memory_meanings(loop)]
    groups = {"x": states, "u": inputs, "memory": memory}
    return [f"{key}[{i}]  {text}" for key, texts in groups.items() for i, text in enumerate(texts)]


def _arguments(loop: ClosedLoop, name: str, derived: bool) -> str:
    """Say what memory, dt, t and target are."""
    memory = "This controller has no memory: memory may be NULL, and dt is ignored."
    if memory_size(loop):
        memory = (
            f"memory belongs to the caller: an array of {name.upper()}_MEMORY entries. Set it to "
            "zeros when the controller is switched on, and leave it to the step from then on. dt "
            "is the time until the next sample."
        )
    time = "t is the time since the move began."
    if has_clock(loop):
        time = (
            "The step ignores t. It keeps its own clock, which it sets by the state, so that a "
            "swing-up may begin late or begin again. For the other functions t is the time since "
            "the move began, and their law goes on changing with t after the task's horizon."
        )
    elif not _reads_time(loop):
        time = "t is ignored."
    elif derived and loop.task:
        time += f" After t = {float(loop.task.horizon):.9g} the law no longer changes."
    target = "target is ignored, and may be NULL."
    if not derived:
        target = (
            "target has an entry for each state. The target, the input limits and the horizon that "
            "the law was made for are not known."
        )
    elif loop.ranged.any():
        target = "target has an entry for each state, of which only the set points are read."
    return f"{memory} {time} {target}"


def _timing(loop: ClosedLoop, name: str, derived: bool) -> list[str]:
    task, sentences = loop.task if derived else None, []
    if task and task.rate:
        rate = float(task.rate)
        sentences.append(
            f"The task's rate is {rate:.9g} Hz: call {name}_step with dt = {1 / rate:.9g}, and "
            "hold u until the next one is applied."
        )
    if task and task.delay:
        sentences.append(
            f"The task's delay, from a sample to its input, is {float(task.delay):.9g}. That is "
            "the machine's own delay: the step adds none."
        )
    return [" ".join(sentences)] if sentences else []


def _bad_samples(loop: ClosedLoop, name: str) -> str:
    remembers = bool(memory_size(loop))
    return (
        "A sample is bad if a number that the step reads or gives is NaN or infinite"
        + ", or if dt is negative. The memory then stays as it is, and u is" * remembers
        + ". Then u is" * (not remembers)
        + " the resting input: what the law gives at the target"
        + ", with the integrators at zero" * bool(loop.memory)
        + ", within the task's input limits" * (loop.task is not None)
        + "."
        + " A bad set point counts as the middle of its range." * bool(loop.ranged.any())
        + " That input has no feedback, so stop the machine if bad samples last. Do not compile "
        f"{name}.c with -ffast-math or -ffinite-math-only, which remove these checks."
    )


def _reads_time(loop: ClosedLoop) -> bool:
    outputs = [*loop.law.outputs["u"], *loop.law.outputs.get("memory_rate", ())]
    return bool(dependents(loop.law.nodes, loop.law.inputs["t"]).intersection(outputs))


def _explained(names: Sequence[str], meanings: Sequence[str]) -> list[str]:
    return [f"{name}, the {_inert(text, 200)}" for name, text in zip(names, meanings, strict=True)]


def _inert(text: str, room: int = 80) -> str:
    """Return a user's text without anything that could end a comment, join lines or hide."""
    plain = "".join(c if c.isascii() else folded(c) for c in text[:room])
    return re.sub(
        r"[^A-Za-z0-9_ .,:;=()'+-]",
        lambda c: "_" if c[0].isascii() else f"U+{ord(c[0]):04X}",
        plain,
    )
