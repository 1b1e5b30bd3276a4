"""The library under the flags of other people's builds, some of which add code to every function."""

import re
import subprocess

import needs
import pytest
from devices import emulated
from pipelines import random_pipeline, random_signal

from preictal.compiler.image import build_image
from preictal.compiler.library import library_sources
from preictal.compiler.rendering import KERNELS
from preictal.core.pipeline import Reference
from preictal.firmware_host.endpoints import Endpoint, connect

ADDING_CODE = [
    "-O2 -fstack-protector-all",
    "-O0 -fstack-protector-all -ftrivial-auto-var-init=pattern",
    "-O2 -finstrument-functions",
    "-O2 -pg",
    "-O2 --coverage",
    "-O2 -fprofile-generate",
    "-O2 -fsanitize-coverage=trace-pc,trace-cmp",
    "-O2 -fsanitize=undefined,kernel-address",
    "-O2 -fstack-check -fzero-call-used-regs=all",
    "-O2 -fstack-clash-protection -fno-omit-frame-pointer",
]
HARD_FLOAT = "-mfloat-abi=hard -mfpu=fpv4-sp-d16"
REAL_BUILDS = {
    "Zephyr with canaries": "-Os -fstack-protector-all -fno-strict-aliasing -fno-common -fno-defer-pop -mtp=soft",
    "Zephyr for debugging": "-Og -fno-omit-frame-pointer -fstack-protector-all -finstrument-functions",
    "Arduino on an nRF52": f"-Ofast {HARD_FLOAT} --param max-inline-insns-single=500",
    "STM32CubeIDE for debugging": f"-O0 {HARD_FLOAT} -fstack-usage -fstack-protector-strong",
}
HOOKS = """
#define HOOK __attribute__((no_instrument_function, no_stack_protector)) void
const unsigned __stack_chk_guard = 0x5EED0A00;
HOOK __stack_chk_fail(void) { __builtin_trap(); }
HOOK __cyg_profile_func_enter(void *function, void *site) { (void)function, (void)site; }
HOOK __cyg_profile_func_exit(void *function, void *site) { (void)function, (void)site; }
"""


@pytest.mark.parametrize("core", ["-mcpu=cortex-m4", "-mcpu=cortex-m55 -mfloat-abi=hard"])
def test_no_flag_adds_an_instruction_to_a_kernel_in_assembly(core, tmp_path):
    def gcc(source, flags):
        command = [
            needs.program("arm-none-eabi-gcc"),
            "-mthumb",
            *core.split(),
            *flags.split(),
            "-I",
            KERNELS,
        ]
        return subprocess.check_output(
            [*command, "-xc", "-", "-o", "-"], input=source, text=True, cwd=tmp_path
        )

    def added(source, names, flags):
        """What stands before each kernel's own assembly, which ends by returning."""
        listing = gcc(source, f"-S {flags}")
        openings = [re.search(rf'(?ms)^{name}:$(.*?)^@ \d+ "', listing)[1] for name in names]
        return re.findall(r"(?m)^\t[a-z].*", "".join(openings))

    with_assembly = [path.name for path in sorted(KERNELS.glob("*.h")) if "PI_ASSEMBLY " in path.read_text()]
    layers = [name for name in with_assembly if name not in ("pi_filter.h", "pi_matmul_dsp.h")]
    for headers in (["pi_filter.h"], layers):
        source = "".join(f'#include "{header}"\n' for header in headers)
        names = re.findall(r"naked[^{;]*?\bvoid\s+(\w+)\(", gcc(source, "-E -P"))
        source += f"void *const kept[] = {{{', '.join(names)}}};\n"
        assert names
        for flags in ADDING_CODE:
            assert added(source, names, flags) == [], flags
    unguarded = gcc(source, "-E -P").replace("no_stack_protector,", "")
    assert added(unguarded, names, ADDING_CODE[0]), "the check itself must see a canary"


def test_every_naked_kernel_is_declared_by_the_one_macro():
    assert [path.name for path in KERNELS.glob("*.h") if "naked," in path.read_text()] == ["pi_assembly.h"]


@pytest.mark.parametrize("build", REAL_BUILDS)
def test_the_library_gives_the_reference_s_answers_in_a_real_build(build, tmp_path):
    pipeline, board, signal = random_pipeline(), emulated("qemu-m4"), random_signal(300, 3)
    files = library_sources(pipeline).files | {"hooks.c": HOOKS}
    cc, flags = needs.program("arm-none-eabi-gcc"), REAL_BUILDS[build].split()
    image = build_image(files, board, tmp_path, cc=cc, flags=flags)
    with connect(Endpoint(board, elf=image.elf), pipeline.graph) as device:
        assert device.push(signal)["logits"].tolist() == Reference(pipeline).push(signal).logits.tolist()
