"""Parse a compiled XLA module to count how often each instruction runs and find its source line."""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jaxcov

PACKAGE = Path(jaxcov.__file__).parent
# A profile skips these general-purpose modules and names their callers, which is more informative.
HELPERS = ("_runtime/", "_linalg/numerics.py")
# The number of iterations assumed for a loop whose length depends on the data.
ASSUMED_ITERATIONS = 6


def _find(pattern: str, text: str) -> str | None:
    """Return the pattern's only group at its first match, or ``None`` if nothing matches."""
    match = re.search(pattern, text)
    return match[1] if match else None


@dataclasses.dataclass(frozen=True)
class Instruction:
    """One instruction of an HLO computation, as a line of text."""

    text: str

    @property
    def cycles(self) -> int:
        """The TPU compiler's estimate of the cycles per run; 0 for some reshapes and fusions."""
        return int(_find(r'"estimated_cycles":"(\d+)"', self.text) or 0)

    @property
    def is_kernel(self) -> bool:
        return " fusion(" in self.text or " custom-call(" in self.text

    @property
    def operation(self) -> str:
        """The JAX primitive that produced the instruction, or else the compiler's name for it."""
        primitive = _find(r'op_name="[^"]*?(\w+)"', self.text)
        return primitive or _find(r"%([a-z_-]+)", self.text) or "unnamed"

    @property
    def loop_body(self) -> str | None:
        return _find(r"body=%([\w.-]+)", self.text)

    @property
    def callees(self) -> list[str]:
        """The computations that a call or a branch may run."""
        names = re.findall(r"(?:true|false)_computation=%([\w.-]+)", self.text)
        branches = _find(r"branch_computations=\{(.*?)\}", self.text)
        if branches:
            names += re.findall(r"%([\w.-]+)", branches)
        if " call(" in self.text:
            names += re.findall(r"to_apply=%([\w.-]+)", self.text)
        return names


class Executed(NamedTuple):
    """An instruction, and how many times one launch runs it."""

    instruction: Instruction
    runs: int


class Module:
    """A compiled XLA module, parsed from the output of `as_text`."""

    def __init__(self, text: str) -> None:
        self._entry = _find(r"(?m)^ENTRY %([\w.-]+) \(", text)
        self._computations = _read_computations(text)
        self._files = _read_table(text, "FileNames")
        self._locations = _read_table(text, "FileLocations")
        self._frames = _read_table(text, "StackFrames")

    def executed(self) -> Iterator[Executed]:
        """Yield each instruction outside fusions and loop conditions, counting every branch."""
        return self._executed_in(self._entry, runs=1)

    def _executed_in(self, computation: str, runs: int) -> Iterator[Executed]:
        for instruction in self._computations[computation]:
            yield Executed(instruction, runs)
            if instruction.loop_body:
                yield from self._executed_in(
                    instruction.loop_body, runs * self._iterations(instruction)
                )
            for callee in instruction.callees:
                yield from self._executed_in(callee, runs)

    def _iterations(self, loop: Instruction) -> int:
        """Return the number of iterations of a loop, or `ASSUMED_ITERATIONS` if it is unknown."""
        stated = _find(r'"known_trip_count":\{"n":"(\d+)"', loop.text)
        if stated:
            return int(stated)
        # Only the GPU compiler states the count. On a TPU, the condition of a fixed-length loop is
        # one comparison, with the length as its only integer constant.
        condition = self._computations[_find(r"condition=%([\w.-]+)", loop.text)]
        text = "\n".join(instruction.text for instruction in condition)
        constants = re.findall(r"s32\[\]\S* constant\((\d+)\)", text)
        is_comparison = re.search(r"ROOT \S+ = pred\[\]\S* compare\(", text)
        if is_comparison and len(constants) == 1:
            return int(constants[0])
        return ASSUMED_ITERATIONS

    def source_of(self, instruction: Instruction) -> str:
        """Name the instruction's operation and the two innermost lines of jaxcov that led to it."""
        lines = []
        frame = int(_find(r"stack_frame_id=(\d+)", instruction.text) or 0)
        while frame in self._frames and len(lines) < 2:
            line = self._line_of_jaxcov(frame)
            if line and not line.startswith(HELPERS):
                lines.append(line)
            # XLA prints a parent's number one too high, so the outermost frame's is 1.
            frame = _field(self._frames[frame], "parent_frame_id") - 1
        if not lines:
            return f"`{instruction.operation}`"
        return f"`{instruction.operation}` at {' from '.join(lines)}"

    def _line_of_jaxcov(self, frame: int) -> str | None:
        location = self._locations[_field(self._frames[frame], "file_location_id")]
        path = Path(self._files[_field(location, "file_name_id")].strip('"'))
        if not path.is_relative_to(PACKAGE):
            return None
        return f"{path.relative_to(PACKAGE)}:{_field(location, 'line')}"


def _field(entry: str, name: str) -> int:
    return int(_find(rf"\b{name}=(\d+)", entry))


def _read_table(text: str, title: str) -> dict[int, str]:
    """Return the numbered entries under a title in the module's header."""
    entries = _find(rf"(?m)^{title}\n((?:\d+ .*\n)*)", text) or ""
    return {int(number): entry for number, entry in re.findall(r"(?m)^(\d+) (.*)$", entries)}


def _read_computations(text: str) -> dict[str, list[Instruction]]:
    """Map each computation's name to its instructions, which are the indented lines below it."""
    computations = {}
    instructions = []
    for line in text.splitlines():
        name = _find(r"^(?:ENTRY )?%([\w.-]+) \(", line)
        if name:
            instructions = []
            computations[name] = instructions
        elif line.startswith("  "):
            instructions.append(Instruction(line))
    return computations
