"""The C that wires the kernels together and sizes them. No text from the model reaches it."""

import re
from collections.abc import Iterator, Mapping, Sequence

from ...core.arrays import Array
from ...core.graph.operators import Tensor
from ..rendering import KERNELS, TEMPLATES
from .schedule import Plan
from .steps import KERNEL_PATHS, ConstantArray, Fields, KernelPath, Step

VALUES_A_LINE = 24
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
    step = (
        "{{(pi_kernel *){1}, (void *){0}, {{{{{0}, {0}, {0}, {0}}}, {{-1, 0, 0, 0}}}}" + ", {0}" * 9 + "}},"
    )
    values = dict.fromkeys(
        ("row_bytes", "rows", "hop", "outputs", "ram_bytes", "arena_words", "output"), 1
    ) | {
        "layers": "",
        "steps": "".join(step.format(*each) for each in enumerate(["0", *functions], 300)),
        "bounds": f"0, 1, 2, {len(functions) + 1}",
        "step_count": len(functions) + 1,
        "stage_count": 3,
    }
    return _files(plan, name, values, _UNSCALED)


def _files(plan: Plan, name: str, values: Mapping[str, object], ends: Sequence[Tensor]) -> dict[str, str]:
    kernels = {step.on(path).kernel for step in plan.steps[1:] for path in KERNEL_PATHS}
    headers = sorted(f"pi_{kernel}.h" for kernel in kernels | {"schedule"})
    includes = "\n".join(f'#include "{header}"' for header in headers)
    words = {**values, "name": name, "NAME": name.upper(), "includes": includes}
    for end, tensor in zip(("input", "output"), ends, strict=True):
        words |= {f"{end}_scale": f"{tensor.scale:.8e}", f"{end}_zero_point": tensor.zero_point}
    result = {
        f"{name}_net.{suffix}": re.sub(
            r"@(\w+)@",
            lambda m: str(words[m[1]]),
            (TEMPLATES / f"net_template.{suffix}").read_text(encoding="utf-8"),
        )
        for suffix in "hc"
    }
    while headers:
        header = headers.pop()
        if header not in result:
            result[header] = (KERNELS / header).read_text(encoding="utf-8")
            headers += re.findall(r'#include "(pi_\w+\.h)"', result[header])
    return result


def _layers(plan: Plan, name: str) -> Iterator[str]:
    for index, step in enumerate(plan.steps[1:], 1):
        symbol = f"{name}_layer{index}"
        dsp, common = _layer(step.on("dsp"), symbol, "dsp"), _layer(step, symbol, "plain")
        if step.helium:
            helium = _layer(step.helium, symbol, "helium")
            yield f"#if PI_DSP\n{dsp}\n#elif PI_HELIUM\n{helium}\n#else\n{common}\n#endif\n"
        else:
            yield f"{common}\n" if dsp == common else f"#if PI_DSP\n{dsp}\n#else\n{common}\n#endif\n"


def _layer(step: Step, symbol: str, path: KernelPath) -> str:
    arrays: dict[str, ConstantArray] = {}
    initializer = _initializer(step.fields, symbol, arrays, 1)
    tables = [_array(name, table.on(path)) for name, table in arrays.items()]
    return "\n".join([*tables, f"static const pi_{step.kernel}_layer {symbol} = {initializer};"])


def _initializer(fields: Fields, prefix: str, arrays: dict[str, ConstantArray], depth: int) -> str:
    members = []
    for key, value in fields.items():
        if isinstance(value, ConstantArray):
            arrays[f"{prefix}_{key}"] = value
            members.append(f".{key} = {prefix}_{key}")
        elif isinstance(value, Mapping):
            members.append(f".{key} = {_initializer(value, f'{prefix}_{key}', arrays, depth + 1)}")
        else:
            members.append(f".{key} = {value}")
    if sum(map(len, members)) < 90:
        return f"{{{', '.join(members)}}}"
    return "{\n" + "".join(f"{'    ' * depth}{member},\n" for member in members) + "    " * (depth - 1) + "}"


def _array(symbol: str, array: Array) -> str:
    # C has no literal for the least int32.
    words = ["INT32_MIN" if value == -(2**31) else str(value) for value in array.ravel().tolist()]
    width = VALUES_A_LINE // min(array.itemsize, 3)
    lines = (",".join(words[start : start + width]) for start in range(0, len(words), width))
    return f"static const {array.dtype.name}_t {symbol}[] = {{\n    " + ",\n    ".join(lines) + "};"


def _steps(plan: Plan, name: str) -> Iterator[str]:
    for index, (step, slot) in enumerate(zip(plan.steps, plan.slots, strict=True)):
        functions = [f"pi_{step.on(path).kernel}" for path in KERNEL_PATHS]
        function = f"PI_BY_PATH({', '.join(functions)})" if step.dsp or step.helium else functions[0]
        kernel = f"{function}, &{name}_layer{index}" if index else "0, 0"
        reads = [f"{{{read.source}, {read.step}, {read.start}, {read.span}}}" for read in step.reads]
        reads += ["{-1, 0, 0, 0}"] * (2 - len(reads))
        numbers = (
            step.rows,
            step.row_bytes,
            slot.batch,
            step.hop,
            slot.offset,
            slot.capacity_bytes,
            slot.scratch_offset,
        )
        rest = ", ".join(map(str, (*numbers, slot.last_reader, step.tensor)))
        yield f"    {{{kernel}, {{{', '.join(reads)}}}, {rest}}},"
