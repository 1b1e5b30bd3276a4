"""The C that wires the kernels together and sizes them. No text from the model reaches it."""

import re
from collections.abc import Iterator, Mapping, Sequence

from ...core.arrays import Array
from ...core.graph.operators import Tensor
from ..rendering import KERNELS, TEMPLATES, c_list
from .schedule import Plan
from .steps import KERNEL_PATHS, ConstantArray, Fields, KernelPath, Step

VALUES_A_LINE = {1: 24, 2: 12, 4: 8}
"""Of an array, by the bytes of a value."""
ONE_LINE_CHARACTERS = 90
"""A longer initializer has a line for each member."""
NO_READ = "{-1, 0, 0, 0}"
_UNSCALED = (Tensor((1,), 1, 0),) * 2


def network_files(plan: Plan, name: str, ends: Sequence[Tensor]) -> dict[str, str]:
    """`ends` are the graph's input and output, whose scales the header gives."""
    source, output = plan.steps[0], plan.steps[plan.output]
    values = {
        "row_bytes": source.row_bytes,
        "rows": source.rows,
        "hop": source.hop or source.rows,
        "outputs": output.size_bytes,
        "ram_bytes": plan.ram_bytes,
        "layers": "\n".join(_layers(plan, name)),
        "steps": "\n".join(_steps(plan, name)),
        "bounds": ", ".join(map(str, plan.bounds)),
        "step_count": len(plan.steps),
        "stage_count": len(plan.bounds) - 1,
        "arena_words": plan.arena_bytes // 4,
        "output": plan.output,
    }
    return _files(plan, name, values, ends)


def code_files(plan: Plan, name: str, path: KernelPath = "plain") -> dict[str, str]:
    """A network that cannot run, but has this one's code on a path, and none of its layers or sizes."""
    functions = sorted({function for step in plan.steps[1:] for function in step.on(path).functions})
    # The numbers differ from step to step, or the compiler would fold them into the scheduler.
    steps = [_stand_in_step(function, number) for number, function in enumerate(["0", *functions], 300)]
    values = {
        "row_bytes": 1,
        "rows": 1,
        "hop": 1,
        "outputs": 1,
        "ram_bytes": 1,
        "arena_words": 1,
        "output": 1,
        "layers": "",
        "steps": "".join(steps),
        "bounds": f"0, 1, 2, {len(functions) + 1}",
        "step_count": len(functions) + 1,
        "stage_count": 3,
    }
    return _files(plan, name, values, _UNSCALED)


def _stand_in_step(function: str, number: int) -> str:
    """A pi_step that names a function, and has this number for all else."""
    reads = c_list([c_list([number] * 4), NO_READ])
    return c_list([f"(pi_kernel *){function}", f"(void *){number}", reads, *[number] * 9]) + ","


def _files(plan: Plan, name: str, values: Mapping[str, object], ends: Sequence[Tensor]) -> dict[str, str]:
    kernels = {step.on(path).kernel for step in plan.steps[1:] for path in KERNEL_PATHS}
    headers = sorted(f"pi_{kernel}.h" for kernel in kernels | {"schedule"})
    includes = "\n".join(f'#include "{header}"' for header in headers)
    words = {**values, "name": name, "NAME": name.upper(), "includes": includes}
    for end, tensor in zip(("input", "output"), ends, strict=True):
        words |= {f"{end}_scale": f"{tensor.scale:.8e}", f"{end}_zero_point": tensor.zero_point}
    files = {f"{name}_net.{suffix}": _filled(f"net_template.{suffix}", words) for suffix in ("h", "c")}
    while headers:
        header = headers.pop()
        if header not in files:
            files[header] = (KERNELS / header).read_text(encoding="utf-8")
            headers += re.findall(r'#include "(pi_\w+\.h)"', files[header])
    return files


def _filled(template: str, words: Mapping[str, object]) -> str:
    """The template with each @key@ replaced."""
    text = (TEMPLATES / template).read_text(encoding="utf-8")
    return re.sub(r"@(\w+)@", lambda match: str(words[match[1]]), text)


def _layers(plan: Plan, name: str) -> Iterator[str]:
    for index, step in enumerate(plan.steps[1:], 1):
        symbol = f"{name}_layer{index}"
        dsp = _layer(step.on("dsp"), symbol, "dsp")
        common = _layer(step, symbol, "plain")
        if step.helium:
            helium = _layer(step.helium, symbol, "helium")
            yield f"#if PI_DSP\n{dsp}\n#elif PI_HELIUM\n{helium}\n#else\n{common}\n#endif\n"
        elif dsp != common:
            yield f"#if PI_DSP\n{dsp}\n#else\n{common}\n#endif\n"
        else:
            yield f"{common}\n"


def _layer(step: Step, symbol: str, path: KernelPath) -> str:
    arrays: dict[str, ConstantArray] = {}
    initializer = _initializer(step.fields, symbol, arrays, 1)
    tables = [_array(name, table.on(path)) for name, table in arrays.items()]
    return "\n".join([*tables, f"static const pi_{step.kernel}_layer {symbol} = {initializer};"])


def _initializer(fields: Fields, prefix: str, arrays: dict[str, ConstantArray], depth: int) -> str:
    """The initializer of a structure. The arrays that it points to are added to `arrays`, by their names."""
    members = []
    for key, value in fields.items():
        if isinstance(value, ConstantArray):
            arrays[f"{prefix}_{key}"] = value
            members.append(f".{key} = {prefix}_{key}")
        elif isinstance(value, Mapping):
            members.append(f".{key} = {_initializer(value, f'{prefix}_{key}', arrays, depth + 1)}")
        else:
            members.append(f".{key} = {value}")
    if sum(map(len, members)) < ONE_LINE_CHARACTERS:
        return c_list(members)
    outer_indent = "    " * (depth - 1)
    lines = [f"{outer_indent}    {member}," for member in members]
    return "\n".join(["{", *lines, outer_indent + "}"])


def _array(symbol: str, array: Array) -> str:
    # C has no literal for the least int32.
    words = ["INT32_MIN" if value == -(2**31) else str(value) for value in array.ravel().tolist()]
    width = VALUES_A_LINE[array.itemsize]
    lines = (",".join(words[start : start + width]) for start in range(0, len(words), width))
    return f"static const {array.dtype.name}_t {symbol}[] = {{\n    " + ",\n    ".join(lines) + "};"


def _steps(plan: Plan, name: str) -> Iterator[str]:
    for index, (step, slot) in enumerate(zip(plan.steps, plan.slots, strict=True)):
        if index == 0:  # the input
            function, layer = "0", "0"
        else:
            function, layer = _function(step), f"&{name}_layer{index}"
        reads = [c_list([read.source, read.step, read.start, read.span]) for read in step.reads]
        reads += [NO_READ] * (2 - len(reads))
        members = [
            function,
            layer,
            c_list(reads),
            step.rows,
            step.row_bytes,
            slot.batch,
            step.hop,
            slot.offset,
            slot.capacity_bytes,
            slot.scratch_offset,
            slot.last_reader,
            step.tensor,
        ]
        yield f"    {c_list(members)},"


def _function(step: Step) -> str:
    if not (step.dsp or step.helium):
        return f"pi_{step.kernel}"
    by_path = ", ".join(f"pi_{step.on(path).kernel}" for path in KERNEL_PATHS)
    return f"PI_BY_PATH({by_path})"
