"""The library in builds that are not ours: CMake projects, Arduino's builder and a stand-in for Zephyr."""

import json
import re
import shutil
import subprocess
import zipfile
from pathlib import Path

import needs
import numpy as np
import pytest
from commands import call
from pipelines import random_pipeline

from preictal.boards import load_board
from preictal.compiler.library import library_sources
from preictal.core import InputError
from preictal.core.frontend.raw import RawState
from preictal.core.pipeline import Reference
from preictal.core.run import Run
from preictal.eeg.dataset.stored import open_data
from preictal.export import export
from preictal.export.cmake import cmake_lists
from preictal.export.targets.request import write_files
from preictal.firmware_host import endpoints, validate
from preictal.firmware_host.emulation.chips.ads129x import Converters
from preictal.firmware_host.emulation.emulators import emulate
from preictal.firmware_host.sources.counts import recorded_counts
from preictal.firmware_host.validation.worn import alarm_pin

SUPPORT = needs.ROOT / "tests/support"
PROJECT = """
cmake_minimum_required(VERSION 3.16)
project(firmware C)
add_library(core INTERFACE)
target_compile_options(core INTERFACE -O0 -mcpu=cortex-m4 "$<$<COMPILE_LANGUAGE:C>:-mthumb>")
add_subdirectory(library preictal)
add_executable(app main.c)
target_link_libraries(app PRIVATE core -mcpu=cortex-m4 -mthumb --specs=nosys.specs)
"""
APPLICATION = '#include "preictal.h"\nint main(void) { return preictal_push(0, 0); }\n'


def cross_build(source, build, *options):
    cross = ["-DCMAKE_SYSTEM_NAME=Generic", "-DCMAKE_TRY_COMPILE_TARGET_TYPE=STATIC_LIBRARY"]
    cross += [
        f"-DCMAKE_C_COMPILER={needs.program('arm-none-eabi-gcc')}",
        "-DCMAKE_EXPORT_COMPILE_COMMANDS=ON",
    ]
    subprocess.run([needs.program("cmake"), "-S", source, "-B", build, *cross, *options], check=True)
    return subprocess.run(["cmake", "--build", build], capture_output=True, text=True)


def assert_fast_thumb(build):
    for entry in json.loads((build / "compile_commands.json").read_text()):
        if re.search(r"preictal(_net|_raw)?\.c$", entry["file"]):
            assert re.findall(r" -O(\w)", entry["command"])[-1] == "2"
    assert b"smlad" in subprocess.check_output(["arm-none-eabi-objdump", "-d", build / "app"])
    assert b"Tag_ARM_ISA_use: Yes" not in subprocess.check_output(
        ["arm-none-eabi-readelf", "-A", build / "app"]
    )


@pytest.fixture
def project(tmp_path):
    files = library_sources(random_pipeline()).files
    write_files(tmp_path / "library", files | {"CMakeLists.txt": cmake_lists("preictal", files)})
    (tmp_path / "main.c").write_text(APPLICATION)
    return tmp_path


def test_the_library_takes_its_core_from_the_target_that_links_it_and_is_fast_in_a_debug_build(project):
    (project / "CMakeLists.txt").write_text(PROJECT + "target_link_libraries(app PRIVATE preictal)\n")
    done = cross_build(project, project / "build", "-DCMAKE_BUILD_TYPE=Debug")
    assert done.returncode == 0, done.stderr
    assert_fast_thumb(project / "build")


def test_where_the_core_cannot_be_learnt_it_does_not_compile(project):
    (project / "CMakeLists.txt").write_text(PROJECT + "target_link_libraries(core INTERFACE preictal)\n")
    done = cross_build(project, project / "build")
    assert done.returncode and "with the -mcpu, -mthumb and -mfloat-abi of your firmware" in done.stderr


def test_the_zephyr_module_and_the_portable_c_link_in_a_project_that_sets_flags_as_zephyr_does(run, tmp_path):
    folder = export(run, target="zephyr", name="preictal", electrodes="-,-,-,F7,T3,T5,F8,T4,T6").folder
    overlay = (folder / "sample/boards/xiao_ble.overlay").read_text()
    assert "select-gpios = <&gpio0 4 GPIO_ACTIVE_LOW>, <&gpio0 3 GPIO_ACTIVE_LOW>;" in overlay
    assert (
        "reg = <0x6a000 0x80000>" in overlay and "CONFIG_BT" not in (folder / "sample/prj.conf").read_text()
    )
    for sample in ("sample", "test-protocol"):
        for source in (folder / sample / "src").glob("*.c"):
            if "<zephyr/" in source.read_text():  # the port, which only Zephyr itself can build
                source.write_text("")
        meter = "void meter_start(void) {}\nunsigned long meter_stop(void) { return 0; }\n"
        (folder / sample / "src/main.c").write_text(APPLICATION + meter)
        options = f"-DZephyr_DIR={SUPPORT / 'zephyr'}", "-DCMAKE_C_FLAGS=-ffunction-sections"
        build = tmp_path / sample
        done = cross_build(folder / sample, build, *options, "-DCMAKE_EXE_LINKER_FLAGS=-Wl,--gc-sections")
        assert done.returncode == 0, done.stderr
        assert_fast_thumb(build)


@pytest.fixture(scope="module")
def arduino(compressed_run, tmp_path_factory):
    """The run, and a function that builds an example of its installed ZIP file with the stand-in core."""
    folder = tmp_path_factory.mktemp("arduino")
    run = shutil.copytree(compressed_run, folder / "run")
    out, warned = call("export", run, "--target", "arduino")
    assert "preictal.zip" in out and "taken to be F7, T7, P7, F8, T8, P8" in warned
    zipfile.ZipFile(run / "export/arduino/preictal.zip").extractall(folder / "libraries")
    shutil.copytree(SUPPORT / "arduino", folder / "hardware/test/standin")
    builder = Path(needs.program("arduino-builder"))
    needs.program("arm-none-eabi-g++")

    def build(example, board, *flags):
        place = tmp_path_factory.mktemp(board)
        options = [f"-hardware={builder.parents[1] / 'share/arduino-builder'}", f"-tools={builder.parent}"]
        options += [f"-{key}={folder / key}" for key in ("hardware", "libraries")]
        options += [f"-fqbn=test:standin:{board}", f"-build-path={place}", *flags]
        sketch = folder / f"libraries/preictal/examples/{example}/{example}.ino"
        done = subprocess.run([builder, *options, sketch], capture_output=True, text=True)
        return place / "sketch.elf", done.stderr if done.returncode else None

    return run, build


def alarm_pin_levels(sketch, converters, seconds):
    """Plays the converter to the stand-in core. Returns each new level of the alarm pin, with its time."""
    changes, level = [], 0
    with subprocess.Popen([sketch], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as device:
        for time_us, what, *numbers in map(str.split, device.stdout):
            now_s, values = int(time_us) / 1e6, list(map(int, numbers))
            if now_s > seconds:
                return changes
            if what == "spi":
                print(*converters.transfer(bytes(values), now_s, 2e-6), file=device.stdin, flush=True)
            elif what == "wait":
                ready_s = converters.next_frame_s
                falls = ready_s <= now_s and converters.convert()
                print(round(ready_s * 1e6) if falls else 0, file=device.stdin, flush=True)
            elif values[0] == 4:
                converters.select(0, not values[1], now_s)
            elif values[0] == 3 and values[1] != level:
                level = values[1]
                changes.append(now_s - converters.first_frame_s)
    return changes


def test_the_arduino_monitor_links_for_an_m4_and_on_the_host_raises_the_reference_s_alarms(arduino, sim):
    run, build = arduino
    elf, error = build("Ads1299Alarm", "m4")
    assert not error and b"smlad" in subprocess.check_output(["arm-none-eabi-objdump", "-d", elf])
    error = build("Ads1299Alarm", "m4", "-prefs=build.extra_flags=-DSTANDIN_MOSI=4")[1]
    assert "is an SPI pin on this board" in error

    pipeline, amplifier = Run.open(run).pipeline(), export(run, target="arduino").amplifier
    front, stage = pipeline.front_end, amplifier.stage(pipeline.front_end)
    segment = open_data(run, sorted(sim.rglob("*.edf"))[0]).segments[0]
    counts = np.concatenate(list(recorded_counts(segment, stage))) + np.int32([6_000_000, -6_000_000] * 3)
    first = max(round((segment.seizures[0][0] - 30) * stage.rate_hz), 0)
    counts = counts[first : first + round(60 * stage.rate_hz)]
    levels = alarm_pin(Reference(pipeline).push(RawState(stage).push(counts)))
    due_s = front.window_s + front.hop_s * np.flatnonzero(np.diff(levels, prepend=False))
    changes_s = alarm_pin_levels(build("Ads1299Alarm", "host")[0], Converters(amplifier, counts), 60)
    assert len(due_s) and changes_s == pytest.approx(due_s + 0.15, abs=0.15)


def test_the_arduino_test_protocol_is_validated_as_its_own_board_with_its_own_baseline(arduino, monkeypatch):
    run, build = arduino
    elf, error = build("TestProtocol", "host")
    assert not error

    def open_port(*_):
        return emulate(elf, load_board("native"))

    monkeypatch.setattr(endpoints, "open_port", open_port)
    baseline = run.parent / "baseline.json"
    result = validate(run, port="tty", decisions=10, save_baseline=baseline)
    assert (result.board, result.unit, result.amplifier) == ("arduino/board", "cycles", "ads1299")
    assert result.flash_bytes is None and result.energy is None
    assert validate(run, port="tty", decisions=10, baseline=baseline).checks
    with pytest.raises(InputError, match="another board"):
        validate(run, board="native", baseline=baseline)


def test_an_amplifier_that_is_no_ads1299_gets_no_monitor_and_one_that_lacks_electrodes_is_refused(run):
    done = export(run, target="arduino", amplifier="ganglion")
    assert [path.name for path in (done.folder / "examples").iterdir()] == ["TestProtocol"]
    assert "example is left out" in done.warnings[-1]
    assert "It lacks F7, T7, P7, F8, T8, P8" in call("export", run, "--amplifier", "muse", status=2)[1]
    assert "--amplifier too" in call("export", run, "--electrodes", "F7", status=2)[1]
