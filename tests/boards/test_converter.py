"""The registers' values are as the data sheets give them. OpenBCI's library writes the same CONFIG3 and CHnSET."""

import pytest

from preictal.boards import load_amplifier
from preictal.boards.converter import set_up


def registers(name, electrodes, used):
    chips = set_up(load_amplifier(name, electrodes), used).chips
    return [dict(chip.general + chip.inputs + chip.sensing + chip.other) for chip in chips]


def test_the_bias_loop_senses_the_inputs_in_use_and_the_others_are_off():
    (chip,) = registers("ads1299", "F7,T3,-,T4,Cz", [0, 1, 3])
    assert [chip[address] for address in range(0x05, 0x0D)] == [0x60, 0x60, 0x81, 0x60, *[0x81] * 4]
    assert [chip[address] for address in (0x0D, 0x0E, 0x0F, 0x10)] == [0b1011, 0b1011, 0b1011, 0]
    assert [chip[address] for address in (0x01, 0x03, 0x04, 0x15, 0x17)] == [0xD6, 0xEC, 0x00, 0x20, 0x02]


@pytest.mark.parametrize(
    ("name", "settings", "lead_off", "misc1"),
    [("cyton", (0x68, 0x60), (0b10, 0b11), 0), ("ads1299", (0x60, 0x60), (0b11, 0b10), 0)],
)
def test_srb2_serves_single_electrodes_beside_a_pair_and_srb1_does_not(name, settings, lead_off, misc1):
    (chip,) = registers(name, "Cz,F7-T7", [0, 1])
    assert ((chip[0x05], chip[0x06]), (chip[0x0F], chip[0x10]), chip[0x15]) == (settings, lead_off, misc1)


def test_of_several_chips_the_first_gives_the_clock_and_drives_the_bias():
    first, second = registers("ads1299", "F7," + "-," * 7 + "T3", [0, 8])
    assert (first[0x01], first[0x03], second[0x01], second[0x03]) == (0xF6, 0xEC, 0xD6, 0xE0)


def test_the_ads1294_runs_in_its_low_power_mode_and_has_its_own_codes():
    (chip,) = registers("ads1294", "F7-T7", [0])
    assert [chip[address] for address in (0x01, 0x03, 0x04, 0x05, 0x08)] == [0x46, 0xCC, 0x03, 0x60, 0x81]
    assert 0x09 not in chip and 0x15 not in chip
