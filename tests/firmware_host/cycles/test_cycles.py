"""The timing model, on code whose cycles can be added up by hand from the manual, and on whole images."""

from dataclasses import replace

import pytest
from devices import emulated, image_of
from pipelines import random_pipeline, random_signal

from preictal.boards import load_board
from preictal.boards.board import Timing
from preictal.compiler.image import build_image
from preictal.compiler.library import library_sources
from preictal.compress.budget import CYCLES_PER_INSTRUCTION
from preictal.firmware_host.cycles import estimate
from preictal.firmware_host.cycles.timed_core import ARGUMENTS, TimedCore
from preictal.firmware_host.endpoints import Endpoint, connect

BOARD = load_board("qemu-m4")
# The code, its instructions and its cycles with no wait states. r0 points at RAM, and r1 at flash.
SNIPPETS = {
    "nothing": ("", 0, 0),
    "arithmetic": ("adds r2, #1; smlad r2, r3, r3, r2; smlal r2, r3, r0, r1", 3, 3),
    "loads": ("ldr r2, [r0]; ldr r3, [r0, #4]; ldrsb r12, [r0, #-1]", 3, 4),
    "chained_loads": ("str r0, [r0]; ldr r2, [r0]; ldr r3, [r2]", 3, 5),
    "fresh_addresses": (
        "adds r0, #4; str r2, [r0]; add r12, r0, #8; ldr r2, [r12]; cmp r0, #1; str r2, [r0]",
        6,
        9,
    ),
    "updating_loads": ("ldr r2, [r0], #4; ldr r3, [r0], #4", 2, 3),
    "several": ("ldrd r2, r3, [r0]; stm r0!, {r1-r3}; push {r4, r5}; pop {r4, r5}", 4, 13),
    "unaligned": ("ldr r2, [r0, #1]; nop; ldr r2, [r0, #2]", 3, 8),
    "loop": ("movs r2, #10; 1: subs r2, #1; bne 1b", 21, 39),
    "skipped": ("cmp r0, r0; ite ne; ldrne r2, [r0]; moveq r2, #1", 4, 4),
    "branch_across_words": ("b.n 1f; nop; nop; 1: add.w r2, r2, #1; nop", 3, 6),
    "run_across_words": ("nop; .rept 4; add.w r2, r2, #1; .endr; nop", 6, 7),
    "table_branch": ("movs r2, #0; nop; tbb [pc, r2]; .byte 1, 0; nop", 4, 9),
    "weights": (".rept 8; ldrd r2, r3, [r1], #8; .endr", 8, 24),
    "same_weights": (".rept 8; ldrd r2, r3, [r1]; .endr", 8, 24),
}


@pytest.fixture(scope="module")
def elf(tmp_path_factory):
    code = "".join(
        f".p2align 4; .global {name}; .thumb_func; {name}: {text}; bx lr;"
        for name, (text, *_) in SNIPPETS.items()
    )
    files = library_sources(random_pipeline()).files
    files["preictal.c"] += f'__asm__(".section .text.preictal_init; {code}");\n'
    return build_image(files, BOARD, tmp_path_factory.mktemp("image")).elf


def spent(elf, name, timing=None):
    core = TimedCore(elf, replace(BOARD, timing=timing), 10**6)
    core.call(name, ARGUMENTS + 64, 256)
    return core.clock.instructions, core.clock.cycles


@pytest.mark.parametrize("name", SNIPPETS)
def test_each_kind_of_instruction_takes_the_manual_s_cycles(elf, name):
    (instructions, cycles), empty = spent(elf, name), spent(elf, "nothing")
    assert (instructions - empty[0], cycles - empty[1]) == SNIPPETS[name][1:]


def test_each_line_of_flash_costs_its_wait_states_unless_a_cache_holds_it(elf):
    def waits(name, **caches):
        return spent(elf, name, Timing(5, 8, **caches))[1] - spent(elf, name)[1]

    code_lines = 5
    assert waits("weights", data_cache_bytes=256) == waits("same_weights") == 5 * (code_lines + 8)
    assert waits("same_weights", data_cache_bytes=256) == 5 * (code_lines + 1)
    assert waits("same_weights", data_cache_bytes=256, prefetch=True) <= 5 * 2


def test_a_loop_is_fetched_once_only_if_the_cache_holds_it(elf):
    uncached, cached = (spent(elf, "loop", Timing(3, 4, size))[1] for size in (0, 64))
    assert cached - spent(elf, "loop")[1] == 3 * 2
    assert uncached > cached + 3 * 9


def test_a_pipeline_s_estimate_runs_what_the_device_counts_and_stays_within_the_budget_s_allowance(
    tmp_path, monkeypatch
):
    pipeline, cores = random_pipeline(), []
    front, elf = pipeline.front_end, image_of(pipeline, BOARD, tmp_path).elf
    monkeypatch.setattr(estimate, "TimedCore", lambda *given: cores.append(TimedCore(*given)) or cores[-1])
    timed = estimate.time_pipeline(elf, BOARD, front)
    with connect(Endpoint(emulated(BOARD), elf=elf), pipeline.graph) as device:
        device.start()
        work = device.push(random_signal(front.window + front.hop, 3))["work"]
    assert cores[0].clock.instructions == pytest.approx(int(work.sum()), rel=0.03)
    assert 1.3 < timed.cycles_per_instruction < CYCLES_PER_INSTRUCTION
    assert "2 wait states" in timed.method and "7% too low to 2% too high" in timed.method

    bare = estimate.time_pipeline(elf, replace(BOARD, timing=None), front)
    assert bare.cycles_per_instruction < timed.cycles_per_instruction and "no [timing]" in bare.method
    assert estimate.time_pipeline(elf, replace(BOARD, core="cortex-m33"), front) is None

    monkeypatch.setattr(estimate, "MAX_INSTRUCTIONS", 30_000)
    assert estimate.time_pipeline(elf, BOARD, front).cycles(1000) == pytest.approx(
        timed.cycles(1000), rel=0.2
    )
    assert cores[-1].clock.instructions < 30_010
