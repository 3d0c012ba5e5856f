"""Translation of a PTX kernel into the C function that one of its threads runs.

The meanings follow NVIDIA's "Parallel Thread Execution ISA". Only what Triton emits for our kernels is covered, and
any other instruction or modifier raises, so that nothing is guessed. Each register is a `Register` of machine.h: a
union with a member for each of PTX's types.
"""

import re

from tests.compiled_gpu.parsing import Label, parse

#: Instructions whose operands all have the type of the last suffix. ".rn" is C's own rounding, to nearest.
_ON_FLOATS = {
    "mov": "{0}",
    "add": "{0} + {1}",
    "add.rn": "{0} + {1}",
    "sub": "{0} - {1}",
    "sub.rn": "{0} - {1}",
    "mul": "{0} * {1}",
    "mul.rn": "{0} * {1}",
    "div.rn": "{0} / {1}",
    "rcp.rn": "1 / {0}",
    "rcp.approx.ftz": "rough_reciprocal({0})",
    "fma.rn": "fma({0}, {1}, {2})",
    "sqrt.rn": "sqrt({0})",
    "neg": "-{0}",
    "abs": "fabs({0})",
    "abs.ftz": "fabs({0}) < FLT_MIN ? 0 : fabs({0})",
    "min": "fmin({0}, {1})",
    "max": "fmax({0}, {1})",
    "cvt.rmi.f64": "floor({0})",
}
_ON_INTEGERS = {
    "mov": "{0}",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul.lo": "{0} * {1}",
    "mad.lo": "{0} * {1} + {2}",
    "div": "{0} / {1}",
    "rem": "{0} % {1}",
    "neg": "-{0}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "~{0}",
}
#: A comparison that ends in "u" is also true if either side is NaN.
_COMPARISONS = {
    "eq": "{0} == {1}",
    "ne": "{0} < {1} || {0} > {1}",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "gt": "{0} > {1}",
    "ge": "{0} >= {1}",
    "equ": "!({0} < {1} || {0} > {1})",
    "neu": "{0} != {1}",
    "ltu": "!({0} >= {1})",
    "leu": "!({0} > {1})",
    "gtu": "!({0} <= {1})",
    "geu": "!({0} < {1})",
    "nan": "isunordered({0}, {1})",
    "num": "!isunordered({0}, {1})",
}
_SPECIAL_REGISTERS = {"%tid.x": "thread", "%ctaid.x": "block", "%nctaid.x": "blocks"}


def translate(ptx):
    """Return C source that defines machine.h's ``run_thread``."""
    body = "\n".join(map(_statement, parse(ptx)))
    registers = sorted(set(re.findall(r"\breg_\w+", body)))
    declarations = "".join(f"Register {name} = UNSET;\n" for name in registers)
    return f'#include "machine.h"\nRUN_THREAD {{\n{declarations}{body}\n}}\n'


def _statement(item):
    if isinstance(item, Label):
        return f"{_label(item.name)}:;"
    if item.guard is None:
        return _effect(item)
    return f"if ({'!' * item.guard.startswith('!')}{_value(item.guard.lstrip('!'), 'pred')}) {{ {_effect(item)} }}"


def _effect(instruction):
    """Return the C statements that do what an instruction does, whatever its guard."""
    match instruction.name.split("."), instruction.operands:
        case ["ret"], []:
            return "return;"
        case ["bra"] | ["bra", "uni"], [label]:
            return f"goto {_label(label)};"
        case ["bar", "sync"], _:
            # No thread may see what another writes, barrier or not, so there is nothing to wait for.
            return ";"
        case ["ld", "param", kind], [target, parameter]:
            number = re.fullmatch(r"\[\w+_param_(\d+)\]", parameter)[1]
            return f"{_value(target, kind)} = parameters[{number}].{kind};"
        case ["ld", "global", "b64"], [target, address]:
            return f"{_value(target, 'b64')} = load({_address(address)});"
        case ["st", "global", "b64"], [address, source]:
            return f"store({_address(address)}, {_value(source, 'b64')});"
        case ["mov", "b64"], [pair, whole] if pair.startswith("{"):
            return " ".join(f"{half} = {_value(whole, 'halves')}[{at}];" for at, half in enumerate(_halves(pair)))
        case ["mov", "b64"], [whole, pair] if pair.startswith("{"):
            return " ".join(f"{_value(whole, 'halves')}[{at}] = {half};" for at, half in enumerate(_halves(pair)))
    kind, expression = _result(instruction)
    return f"{_value(instruction.operands[0], kind)} = {expression};"


def _result(instruction):
    """Return the type of the value that an instruction computes, and its C expression."""
    (*operation, kind), sources = instruction.name.split("."), instruction.operands[1:]
    values = [_value(source, kind) for source in sources]
    match operation:
        case ["setp", comparison] if comparison in _COMPARISONS:
            return "pred", _COMPARISONS[comparison].format(*values)
        case ["selp"]:
            return kind, f"{_value(sources[2], 'pred')} ? {values[0]} : {values[1]}"
        case ["shl" | "shr" as shift]:
            return kind, f"{values[0]} {'<<' if shift == 'shl' else '>>'} {_value(sources[1], 'u32')}"
        case ["mul" | "mad", "wide"] if kind in ("s32", "u32"):
            wide = kind.replace("32", "64")
            addends = [_value(source, wide) for source in sources[2:]]
            return wide, " + ".join([f"({wide}){values[0]} * {values[1]}", *addends])
        case ["cvt", "s32" | "u32" | "s64" | "u64" as target] | ["cvt", "rn", "f64" as target]:
            return target, values[0]
    formulas = _ON_FLOATS if kind.startswith("f") else _ON_INTEGERS
    if ".".join(operation) not in formulas:
        raise NotImplementedError(f"The PTX translator lacks {instruction.name}. Add it to {__file__}.")
    return kind, formulas[".".join(operation)].format(*values)


def _value(operand, kind):
    """Return a C expression for a register or a literal, whose bits are read as the type ``kind``."""
    if operand in _SPECIAL_REGISTERS:
        return _SPECIAL_REGISTERS[operand]
    if re.fullmatch(r"0[df][0-9A-F]+", operand):
        return f"LITERAL(0x{operand[2:]}u).{kind}"
    if re.fullmatch(r"-?(0x[0-9a-fA-F]+|\d+)U?", operand):
        return f"LITERAL({int(operand.rstrip('U'), 0) % 2**64}u).{kind}"
    if re.fullmatch(r"%[a-z]+\d+|\w+", operand):
        return f"reg_{operand.lstrip('%')}.{kind}"
    raise NotImplementedError(f"The PTX translator cannot read the operand {operand}.")


def _address(operand):
    base, _, offset = operand.strip("[]").partition("+")
    return f"{_value(base, 'u64')} + {int(offset or 0)}"


def _halves(pair):
    return [_value(half, "b32") for half in pair.strip("{}").split(",")]


def _label(name):
    return name.replace("$", "label_")
