"""Parsing of PTX, NVIDIA's virtual assembly language, into labels and instructions."""

import re
from typing import NamedTuple

_STATEMENT = re.compile(
    r"(?P<label>[$\w]+):"
    r"|(?:@(?P<guard>!?%\w+)\s+)?(?P<name>\.?[a-z][\w.]*)(?P<operands>[^;]*);"
    r"|(?P<scope>[{}])"
    r"|(?P<unknown>\S+)"
)


class Label(NamedTuple):
    name: str


class Instruction(NamedTuple):
    """``@!%p1 add.rn.f64 %rd3, %rd1, %rd2;`` has the guard "!%p1", the opcode "add" and the suffixes "rn", "f64"."""

    guard: str | None
    opcode: str
    suffixes: tuple[str, ...]
    #: The destination comes first. A vector such as ``{%r1, %r2}`` is one operand.
    operands: tuple[str, ...]

    @property
    def name(self):
        return ".".join([self.opcode, *self.suffixes])


def parse(ptx):
    """Yield the labels and instructions of the one kernel in a PTX module, without its declarations."""
    code = re.sub(r"//.*|^\s*\.loc\s.*", "", ptx, flags=re.MULTILINE)
    depth = 0
    for match in _STATEMENT.finditer(code, code.index("{", code.index(".entry"))):
        if match["unknown"]:
            raise NotImplementedError(f"The PTX parser cannot read {match['unknown']!r}.")
        if match["scope"]:
            depth += 1 if match["scope"] == "{" else -1
            if not depth:
                return
        elif match["label"]:
            yield Label(match["label"])
        elif not match["name"].startswith("."):
            opcode, *suffixes = match["name"].split(".")
            operands = re.findall(r"\{.*?\}|[^,]+", re.sub(r"\s", "", match["operands"]))
            # Triton writes a single register as a vector of one.
            unwrapped = (operand if "," in operand else operand.strip("{}") for operand in operands)
            yield Instruction(match["guard"], opcode, tuple(suffixes), tuple(unwrapped))
