import subprocess
from dataclasses import replace

import needs
import numpy as np
import pytest
from devices import emulated, image_of
from pipelines import random_pipeline, random_signal
from random_graphs import Builder

from preictal.compiler.library import library_sources
from preictal.compiler.raw_stage import raw_sources
from preictal.core import InputError
from preictal.core.decision import UNKNOWN, Modulator, Policy, State
from preictal.core.frontend.features import Spectrogram
from preictal.core.frontend.filtering import MISSING, design_filter
from preictal.core.frontend.raw import design_raw, raw_reference
from preictal.core.pipeline import Reference
from preictal.export.cmake import cmake_lists
from preictal.firmware_host.endpoints import Endpoint, connect
from preictal.firmware_host.validation.raw_trial import trial_counts
from preictal.firmware_host.validation.replay import Batch

REPLAY = needs.ROOT / "tests/support/replay.c"
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
SANITIZED = ["-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
CLOCK = Modulator("time of day", 0, 7, (300, -200, 90, 500, -40))
PULSE = Modulator("heart rate", 50, 9, (-300, 10, 256, 700))
CASES = {
    "scale": {},
    "no overlap": {"hop": 128, "channels": 1},
    "odd hop": {"hop": 7, "policy": Policy(k=20, n=40, refractory=9)},
    "relative": {"features": "relative"},
    "resampled": {"features": "resampled"},
    "many channels, at a rate that has the mains": {"features": "resampled", "channels": 11, "rate_hz": 200},
    "former": {"former": True},
    "former resampled": {"features": "resampled", "former": True},
    "former, many channels": {"features": "resampled", "channels": 11, "former": True},
    "too many channels for a block": {"features": "resampled", "channels": 43},
    "standardize": {"features": "standardize"},
    "spectrogram": {"features": "spectrogram", "window": 192, "hop": 48},
    "spectrogram without overlap": {"features": "spectrogram", "hop": 96},
    "added evidence": {"samples": 8, "policy": Policy(max_uncertainty=1440, clock=CLOCK, auxiliary=(PULSE,))},
    "level about the threshold": {
        "samples": 8,
        "policy": Policy(threshold=20000, max_uncertainty=4096, level_centre="threshold"),
    },
    "multiplied evidence": {
        "samples": 3,
        "policy": Policy(fusion="multiply", clock=CLOCK, auxiliary=(PULSE,)),
    },
}


def write(folder, files):
    folder.mkdir(exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text)


def hard_signal(channels):
    raw = random_signal(14000, channels)
    raw[1000:1300] = np.random.default_rng(0).choice([-32766, 32766], (300, channels))
    raw[2000:2100] = 32767
    raw[3000:3010] = MISSING
    raw[4000:4400] = 12
    raw[5000:5600] = raw[5000:5600:30].repeat(30, axis=0)  # just short of flat
    raw[5600:5900] = raw[5600:5900:33].repeat(33, axis=0)[:300]
    raw[6000:6400, 0] += (3000 * np.sin(np.arange(400) * np.pi / 2)).astype(np.int16)  # 50 Hz at 200
    raw[6500:7000:9], raw[7100:7600:3, -1], raw[7700:7703] = MISSING, -32767, 9000
    raw[7800:8200, 0] //= 8
    raw[8300:10500] = MISSING
    raw[12000:12600] *= 6
    return raw


def assert_replay_equals_the_reference(program, pipeline):
    raw = hard_signal(len(pipeline.front_end.channels))
    auxiliary = np.random.default_rng(0).choice([UNKNOWN, 0, 49, 55, 60, 70, 999], (len(raw), 1))
    expected = Reference(pipeline, 86380).push(raw, auxiliary if pipeline.policy.auxiliary else None)
    arguments = map(str, [86380, *auxiliary[: len(expected), 0]])
    lines = subprocess.run([program, *arguments], input=raw.tobytes(), capture_output=True, check=True).stdout
    blind = (expected.state == State.NO_SIGNAL)[:, None]
    columns = (
        expected.score,
        expected.uncertainty,
        expected.state,
        expected.active,
        expected.alarm,
        expected.fault,
        expected.muted if expected.muted.size else blind.repeat(raw.shape[1], axis=1),
        expected.logits,
    )
    assert len(set(expected.score)) > 5 and blind.any()
    assert expected.fault.any() == (pipeline.front_end.rate_hz == 64) and not expected.fault[-1]
    np.testing.assert_array_equal(
        np.loadtxt(lines.splitlines()), np.column_stack([range(len(expected)), *columns])
    )


@pytest.mark.parametrize("case", CASES)
def test_the_library_equals_the_reference_under_sanitizers(tmp_path, case):
    pipeline = random_pipeline(**CASES[case])
    write(tmp_path, library_sources(pipeline).files)
    flags = [*STRICT, *SANITIZED, f"-I{tmp_path}"]
    subprocess.run(
        [needs.program("cc"), *flags, REPLAY, *tmp_path.glob("*.c"), "-o", tmp_path / "replay"], check=True
    )
    assert_replay_equals_the_reference(tmp_path / "replay", pipeline)


RAW_REPLAY = """
#include <stdio.h>
#include "preictal.h"
size_t preictal_push(const int16_t *frames, size_t count) {
    return fwrite(frames, 2 * PREICTAL_CHANNELS, count, stdout);
}
int main(void) {
    static int32_t frames[97 * PREICTAL_ELECTRODES];
    size_t count, chunk = 1;
    preictal_init_raw();
    while ((count = fread(frames, 4 * PREICTAL_ELECTRODES, chunk = chunk * 5 % 97, stdin)) > 0) {
        for (size_t done = 0; done < count;) {
            done += preictal_push_raw(frames + done * PREICTAL_ELECTRODES, count - done);
        }
    }
    return 0;
}
"""


@pytest.mark.parametrize(
    ("channels", "rate_hz", "former"), [(4, 250, False), (11, 64, False), (2, 50, True), (43, 173.61, True)]
)
def test_an_amplifier_s_stage_is_exact_in_calls_of_1_to_96_frames(tmp_path, channels, rate_hz, former):
    pipeline = random_pipeline(channels=channels, former=former)
    pairs = [((0, 1),), *(((index, 1), (index + 1, -1)) for index in range(1, channels))]
    stage = design_raw(pipeline.front_end, list(map(str, range(channels + 1))), pairs, rate_hz, 24, 0.02235)
    files = library_sources(pipeline).files | raw_sources(pipeline, stage)
    write(tmp_path, files | {"main.c": RAW_REPLAY})
    command = [needs.program("cc"), *STRICT, *SANITIZED, "main.c", "preictal_raw.c", "-o", "replay"]
    subprocess.run(command, cwd=tmp_path, check=True)
    counts = np.tile(trial_counts(stage), (2, 1))
    samples = np.frombuffer(subprocess.check_output(tmp_path / "replay", input=counts.tobytes()), np.int16)
    expected = raw_reference(stage, counts)
    assert 0 < (expected == MISSING).mean() < 0.5
    np.testing.assert_array_equal(samples.reshape(-1, channels), expected)


def long_transform():
    """The longest spectrogram, whose values come nearest to overflow. Its network sees every bin."""
    pipeline = random_pipeline(channels=1, features="spectrogram", window=96, hop=48)
    front = replace(pipeline.front_end, window=2560, hop=1536, features=Spectrogram((330,) * 512))
    front = replace(front, filter=design_filter(64, (0.02, 40), None))
    b = Builder(front.input_shape)
    return replace(pipeline, front_end=front, graph=b.graph(b.dense(0, 8, activation="none")))


@pytest.mark.parametrize(
    ("case", "cc", "core"),
    [
        ("scale", None, "cortex-m4"),
        ("former resampled", None, "cortex-m4"),
        ("resampled", "arm-none-eabi-gcc", "cortex-m4"),
        ("standardize", "arm-none-eabi-gcc", "cortex-m4"),
        ("spectrogram", "arm-none-eabi-gcc", "cortex-m4"),
        ("long transform", None, "cortex-m4"),
        ("resampled", None, "cortex-m0plus"),  # which the M4 can run
        ("spectrogram", "arm-none-eabi-gcc", "cortex-m0plus"),
    ],
)
def test_the_front_end_s_assembly_equals_the_reference_on_hard_signal(tmp_path, case, cc, core):
    pipeline = random_pipeline(**CASES[case]) if case in CASES else long_transform()
    raw = hard_signal(len(pipeline.front_end.channels))
    if case == "long transform":
        raw[500:1500], raw[2000:3100:2], raw[2001:3100:2] = 32766, 32766, -32766
    elf = image_of(
        pipeline, replace(emulated("qemu-m4"), core=core), tmp_path, cc=cc and needs.program(cc)
    ).elf
    with connect(Endpoint(emulated("qemu-m4"), elf=elf), pipeline.graph) as device:
        device.start()
        records = device.push(raw)
    expected = Reference(pipeline).push(raw)
    assert len(np.unique(expected.logits, axis=0)) > 2
    np.testing.assert_array_equal(records["logits"], expected.logits)
    assert not Batch(0, records, expected).differs.any()


PROGRAM = """
#include <stdio.h>
#include "left.h"
#include "right.h"
int main(void) {
    static int16_t frames[128 * 3];
    static const char *const names[] = LEFT_CHANNEL_NAMES;
    left_decision a; right_decision b;
    for (int i = 0; i < 128 * 3; i++) frames[i] = (int16_t)(i * i % 701);
    left_init(); right_init();
    for (int i = 0; i < 128; i++) { left_push(frames + 3 * i, 1); right_push(frames + 3 * i, 1); }
    if (!left_read(&a) || !right_read(&b)) return 1;
    printf("%d %d %s", a.score, b.score, names[0]);
    return 0;
}
"""
PROJECT = """
cmake_minimum_required(VERSION 3.16)
project(user C CXX)
add_subdirectory(left)
add_subdirectory(right)
foreach(language c cpp)
  add_executable(from_${language} main.${language})
  target_link_libraries(from_${language} PRIVATE left right)
endforeach()
"""


def test_two_models_link_into_one_cmake_project_from_c_and_cpp(tmp_path):
    awkward = 'T7 */ "µ" ??/ \\ %s\n#error'
    left = random_pipeline()
    left = replace(left, front_end=replace(left.front_end, channels=(awkward, "b", "c")))
    pipelines = {"left": left, "right": random_pipeline(features="standardize", seed=1)}
    for name, pipeline in pipelines.items():
        files = library_sources(pipeline, name).files
        write(tmp_path / name, files | {"CMakeLists.txt": cmake_lists(name, files)})
    write(tmp_path, {"main.c": PROGRAM, "main.cpp": PROGRAM, "CMakeLists.txt": PROJECT})
    for arguments in (["-B", "build"], ["--build", "build"]):
        subprocess.run([needs.program("cmake"), *arguments], cwd=tmp_path, check=True)
    raw = (np.arange(128 * 3) ** 2 % 701).astype(np.int16).reshape(128, 3)
    a, b = (Reference(pipeline).push(raw).score[0] for pipeline in pipelines.values())
    for program in ("from_c", "from_cpp"):
        assert subprocess.check_output(tmp_path / "build" / program).decode() == f"{a} {b} {awkward}"


@pytest.mark.parametrize("name", ["9lives", "a-b", "x;y", "", "pi_filter", "../up"])
def test_a_name_that_is_no_c_identifier_is_refused(name):
    with pytest.raises(InputError, match="cannot name a C library"):
        library_sources(random_pipeline(), name)
