"""The standalone image in the emulator, round a small model that alarms whenever it has a signal, or never."""

from dataclasses import replace
from datetime import datetime

import needs
import numpy as np
import pytest
from pipelines import random_pipeline
from wearables import Wearable, notes_of, sessions_of

from preictal.boards import load_amplifier
from preictal.core import CheckFailed
from preictal.core.decision import Policy
from preictal.core.frontend.raw import RawState
from preictal.firmware_host.emulation.chips.chip import ChipFault
from preictal.firmware_host.link.device import Device
from preictal.firmware_host.link.requests import Link
from preictal.firmware_host.wearable.log_format import CAUSES
from preictal.firmware_host.wearable.monitor import Monitor
from preictal.firmware_host.wearable.recordings import events_in

ALARMED = replace(random_pipeline(), policy=Policy(threshold=0, refractory=100))
QUIET = replace(random_pipeline(), policy=Policy(threshold=32769))


@pytest.fixture(scope="module")
def quiet(tmp_path_factory):
    return Wearable(QUIET, tmp_path_factory.mktemp("quiet"))


@pytest.fixture(scope="module")
def alarmed(tmp_path_factory):
    """Built by the other compiler, with the electrodes as OpenBCI wires them."""
    cc = needs.program("arm-none-eabi-gcc")
    return Wearable(ALARMED, tmp_path_factory.mktemp("alarmed"), "cyton", "-,C0,C1,-,C2", cc=cc)


def watching(wearable, **options):
    wearer = wearable.switch_on(**options)
    assert wearer.machine.run(4, until=lambda: not wearer.cannot_see)
    return wearer


def assert_logs_what_went_in(wearable, wearer):
    (stretch,) = sessions_of(wearer)[-1].stretches
    samples = RawState(wearable.amplifier.stage(wearable.pipeline.front_end)).push(
        np.tile(wearable.counts, (3, 1))
    )
    assert len(stretch.samples) >= 128 and np.array_equal(stretch.samples, samples[: len(stretch.samples)])


def causes(wearer):
    return [CAUSES[value] for kind, value in notes_of(wearer) if kind == "BLIND"]


def test_the_button_silences_an_alarm_and_a_stalled_converter_ends_it(alarmed):
    wearer = watching(alarmed)
    machine, wiring = wearer.machine, wearer.machine.wiring
    assert wearer.alarm_pin and machine.chip.level(wiring.alarm_light) is False
    wearer.press_button()
    assert not wearer.alarm_pin and machine.chip.level(wiring.alarm_light) is False
    assert_logs_what_went_in(alarmed, wearer)
    machine.converters.stalled = True
    machine.run(2)
    assert wearer.cannot_see and machine.chip.level(wiring.alarm_light) is True
    noted = {kind for kind, _ in notes_of(wearer)}
    assert noted == {"START", "SEEING", "ALARM", "SILENCED", "BLIND", "ALARM_OVER"}


def test_watching_flashes_a_light_and_the_uart_sleeps_until_it_is_called(quiet):
    wearer = watching(quiet)
    machine, levels = wearer.machine, []
    for _ in range(160):
        machine.run(0.05)
        levels.append(machine.chip.level(machine.wiring.watching_light))
    assert 0 < levels.count(False) < len(levels) / 5 and not wearer.alarm_pin and not wearer.cannot_see
    assert "crystal is off" in machine.chip.uart_fault()
    assert Monitor(Link(machine)).status.model_hash == QUIET.hash
    with pytest.raises(CheckFailed, match="runs the wearable monitor"):
        Device(Link(machine))


@pytest.mark.parametrize("clock_error", [-0.025, 0.025])
def test_erasing_loses_no_frame_although_the_converter_s_clock_is_off(quiet, clock_error):
    wearer = quiet.switch_on()
    wearer.machine.converters.clock_error = clock_error
    wearer.machine.run(2.5)
    wearer.press_button()
    wearer.machine.run(1)
    assert sum(wearer.machine.flash.erases.values()) >= 3 and wearer.ask().status.lost_frames == 0
    assert_logs_what_went_in(quiet, wearer)


def test_lost_frames_are_counted_and_time_stays_true(quiet):
    wearer = watching(quiet)
    machine = wearer.machine
    machine.converters.stalled = True
    machine.run(0.1)
    machine.converters.stalled = False
    machine.run(1)
    assert wearer.ask().status.lost_frames in (24, 25, 26) and not wearer.cannot_see
    apart_s = np.diff([seen.time_s for seen in wearer.seen])
    assert abs(apart_s.mean() - QUIET.front_end.hop_s) < 0.04


@pytest.mark.parametrize("upset", ["reset with START tied high", "one register"])
def test_a_converter_that_goes_on_with_other_settings_is_set_up_again(quiet, upset):
    wearer = watching(quiet)
    machine, converters = wearer.machine, wearer.machine.converters
    if upset == "one register":
        converters.chips[0].registers[0x06] = 0x00
    else:
        converters.start_pin = True
        converters.reset(machine.now_s)
    assert machine.run(2, until=lambda: wearer.cannot_see)
    assert machine.run(6, until=lambda: not wearer.cannot_see)
    assert converters.chips[0].registers[0x06] == 0x60 and causes(wearer) == [CAUSES[6]]
    (session,) = sessions_of(wearer)
    assert [event.source for event in events_in(session, session.stretches[0])] == ["fault"]


@pytest.mark.parametrize(("part", "cause"), [(None, "no converter answers"), ("ads1298", "is another chip")])
def test_a_missing_or_wrong_converter_is_named(quiet, part, cause):
    wearer = quiet.switch_on(part=part)
    if part is None:
        wearer.machine.converters.unplug()
    assert not wearer.machine.run(4, until=lambda: not wearer.cannot_see)
    (logged,) = causes(wearer)
    assert cause in logged


def test_the_four_input_ads1299_serves_too_and_a_damaged_image_cannot_see(quiet):
    watching(quiet, part="ads1299-4")
    sound = quiet.image
    content = bytearray(sound.content)
    content[content.index(b"cannot see")] ^= 1
    quiet.image = replace(sound, content=bytes(content))
    wearer, quiet.image = quiet.switch_on(), sound
    assert not wearer.machine.run(3, until=lambda: not wearer.cannot_see) and causes(wearer) == [CAUSES[8]]


def test_two_ads1298_share_a_clock_and_one_drives_the_bias(tmp_path):
    wearable = Wearable(QUIET, tmp_path, "ads1298", "C0,-,-,-,-,-,-,C1,-,C2", board="xiao-nrf52840")
    wearer = watching(wearable)
    wearer.press_button()
    assert [chip.registers[0x03] for chip in wearer.machine.converters.chips] == [0xCC, 0xC0]
    assert_logs_what_went_in(wearable, wearer)


def test_a_new_model_keeps_the_log_and_the_clock_dates_a_session(quiet, alarmed):
    first = watching(quiet)
    first.press_button()
    first.machine.cut_power(0)
    second = watching(alarmed, flash=first.machine.flash)
    second.machine.run(0.3)
    second.ask().set_clock(datetime(2026, 3, 1, 12))
    second.machine.run(0.1)
    old, new = sessions_of(second)
    assert (old.model_hash, new.model_hash) == (QUIET.hash[:12], ALARMED.hash[:12])
    assert [event.source for event in events_in(old, old.stretches[0])] == ["mark"]
    assert old.time_of(0) is None and 1 < (datetime(2026, 3, 1, 12) - new.time_of(0)).total_seconds() < 5


@pytest.mark.parametrize(
    ("setting", "wrong", "message"),
    [
        (b"\x01\xd6", b"\x01\xc6", "reserved"),
        (b"\x03\xec", b"\x03\xe8", "0 converters drive the bias"),
        (b"\x03\xec", b"\x03\x6c", "before its reference"),
        (b"\x0d\x07\x0e\x07", b"\x0d\x00\x0e\x00", "senses no electrode"),
        (b"\x01\xd6", b"\x01\xd5", "do not run together at 250 Hz"),
    ],
)
def test_the_converter_s_model_refuses_wrong_settings(quiet, setting, wrong, message):
    sound, table = quiet.image, quiet.image.content.index(b"\x01\xd6\x03\xec")
    quiet.image = replace(
        sound, content=sound.content[:table] + sound.content[table:].replace(setting, wrong, 1)
    )
    wearer, quiet.image = quiet.switch_on(), sound
    with pytest.raises(ChipFault, match=message):
        wearer.machine.run(1)


def test_the_model_gives_no_eeg_to_a_monitor_for_other_wiring(quiet):
    wearer = quiet.switch_on()
    wearer.machine.converters.__init__(load_amplifier("cyton", "C0,C1,C2"), quiet.counts, repeat=True)
    assert not wearer.machine.run(4, until=lambda: not wearer.cannot_see)
