"""An amplifier's counts, from a recording to a device's alarms."""

import json
import shutil
from dataclasses import replace

import edfio
import needs
import numpy as np
import pytest
from commands import call
from devices import emulated, image_of
from pipelines import random_pipeline

from preictal.boards import load_amplifier
from preictal.compiler.raw_stage import raw_cost
from preictal.core import CheckFailed
from preictal.core.decision import DAY_S, Modulator, Policy
from preictal.core.frontend.raw import RawState
from preictal.core.pipeline import Reference
from preictal.export import export
from preictal.firmware_host import Bench, stream, validate
from preictal.firmware_host.endpoints import Endpoint, connect
from preictal.firmware_host.validation.raw_trial import converts_exactly, trial_counts
from preictal.firmware_host.validation.replay import Batch, Follower

ELECTRODES = ["F7", "T3", "T5", "F8", "T4", "T6"]
CYTON = load_amplifier("cyton", ELECTRODES)
FIXTURES = needs.ROOT / "tests/fixtures"


@pytest.fixture(scope="module")
def raw_run(compressed_run, tmp_path_factory):
    run = shutil.copytree(compressed_run, tmp_path_factory.mktemp("raw") / "run")
    export(run, board="native", amplifier=CYTON)
    return run


def small(rate_hz, **options):
    pipeline = random_pipeline(channels=2, **options)
    front = pipeline.front_end
    front = replace(front, channels=("F7-T7", "T7-P7"), filter=replace(front.filter, rate_hz=rate_hz))
    return replace(pipeline, front_end=front)


@pytest.mark.parametrize(
    ("board", "cc", "rate_hz"),
    [("qemu-m4", None, 256), ("nrf52840-dk", "arm-none-eabi-gcc", 64), ("qemu-m55", None, 250)],
)
def test_a_device_converts_exactly_within_its_budget_and_as_estimated(board, cc, rate_hz, tmp_path):
    pipeline, board = small(rate_hz), emulated(board)
    stage = load_amplifier("ads1299", ELECTRODES[:3]).stage(pipeline.front_end)
    options = {"cc": needs.program(cc) if cc else None, "flags": ["-Werror"]}
    image = image_of(pipeline, board, tmp_path, stage=stage, **options)
    plain = image_of(pipeline, board, tmp_path / "plain", **options)
    counts = trial_counts(stage)
    cost = raw_cost(stage)
    with connect(Endpoint(board, elf=image.elf), pipeline.graph) as device:
        assert converts_exactly(device, stage, [counts])
        drift = (150_000 + 80 * np.arange(750) / 250)[:, None] * [1, -1, 1]
        counts, works = stage.counts(drift + np.random.default_rng(0).normal(0, 30, drift.shape)), []
        for frames, raw in ((counts, True), (RawState(stage).push(counts), False)):
            device.start()
            works.append(device.push(frames, raw)["work"][1:].mean())
    each_second = (works[0] - works[1]) / pipeline.front_end.hop_s
    assert each_second / 2 <= 60_000
    assert cost.instructions_per_s == pytest.approx(each_second, rel=0.25)
    assert 0 <= image.library_ram_bytes - plain.library_ram_bytes - cost.ram_bytes <= 4
    assert image.library_flash_bytes - plain.library_flash_bytes == pytest.approx(cost.flash_bytes, abs=600)


def test_validate_and_stream_send_counts_when_the_export_takes_them(raw_run, run, native_elf, recording):
    result = json.loads(call("validate", raw_run, "--board", "native", "--json")[0])
    plain = validate(run, board="native", image=native_elf)
    assert (result["amplifier"], result["mismatches"], result["decisions"]) == ("cyton", 0, plain.decisions)
    assert result["scores"]["auc"] == pytest.approx(plain.scores["auc"], abs=0.01) and result["alarms"] > 0
    done = stream(raw_run, recording, board="native")
    assert done.amplifier == "cyton" and done.alarms > 0
    assert (
        Bench(raw_run, "native").decide(np.full((2000, 6), 2**23 - 1, np.int32), raw=True).state == 3
    ).all()


def test_a_recording_s_own_offsets_and_drift_reach_the_device(raw_run, recording, tmp_path):
    pairs = np.array([signal.data for signal in edfio.read_edf(recording).signals])
    clean = np.stack([pairs[0], 0 * pairs[0], -pairs[1], pairs[2], 0 * pairs[0], -pairs[3]])
    clean += np.random.default_rng(0).normal(0, 20, clean.shape[1])  # which the pairs do not see
    signs, seconds = np.array([[1], [-1], [1], [-1], [1], [-1]]), np.arange(clean.shape[1]) / 128
    alarms = []
    for name, microvolts in (("clean", clean), ("drifting", clean + signs * (150_000 - 80 * seconds))):
        signals = [
            edfio.BdfSignal(
                row, 128, label=label, physical_dimension="uV", physical_range=(-187_500, 187_500)
            )
            for label, row in zip(ELECTRODES, microvolts, strict=True)
        ]
        edfio.Bdf(signals).write(tmp_path / f"{name}.bdf")
        seen = []
        stream(raw_run, tmp_path / f"{name}.bdf", board="native", watch=seen.append)
        assert not any(each.state == "no signal" for each in seen)
        alarms.append([each.time_s for each in seen if each.alarm])
    assert alarms[0] == alarms[1] != []


@pytest.mark.parametrize(
    "fault", [("PI_DRIFT_HASTE = 16", "PI_DRIFT_HASTE = 15"), ("input->loud = true", "input->loud = false")]
)
def test_a_fault_that_clean_eeg_would_hide_fails(fault, run, pipeline, tmp_path):
    elf = image_of(pipeline, "native", tmp_path, stage=CYTON.stage(pipeline.front_end), edits=[fault]).elf
    result = validate(run, board="native", image=elf, amplifier=CYTON, decisions=20, check=False)
    assert result.mismatches == 0 and "the amplifier's stage differs" in result.failures[0]


def test_a_mismatch_in_the_stage_is_traced_to_it(run, pipeline, tmp_path):
    stage = CYTON.stage(pipeline.front_end)
    elf = image_of(pipeline, "native", tmp_path, stage=stage, edits=[("{1, 0},", "{0, 0},")]).elf
    result = validate(run, board="native", image=elf, amplifier=CYTON, decisions=20, check=False)
    assert result.first_mismatch.stage == "the amplifier's stage"


def test_an_image_for_other_electrodes_or_none_is_not_taken_for_the_amplifier_s(raw_run, native_elf):
    for elf in (native_elf, raw_run / "export/native/firmware.elf"):
        with pytest.raises(CheckFailed, match="counts of cyton were to be checked"):
            validate(raw_run, board="native", image=elf, amplifier="cyton", electrodes=ELECTRODES[::-1])
    result = validate(raw_run, board="native", image=native_elf, decisions=5)
    assert result.amplifier is None and "Only int16 samples were checked" in result.warnings[-1]


def test_an_image_of_the_first_release_still_validates(tmp_path):
    run = shutil.copytree(FIXTURES / "format-1", tmp_path / "old") / "run"
    result = validate(
        run, board=emulated("qemu-m4"), image=FIXTURES / "protocol-1/firmware.elf", decisions=20
    )
    assert result.decisions == 20 and result.instructions_per_decision


def test_decisions_go_on_while_their_number_and_the_clock_wrap(tmp_path):
    clock = Modulator("clock", 0, DAY_S // 2, (300, -300))
    pipeline = small(64, policy=Policy(k=2, n=3, refractory=2**31 - 1, clock=clock))
    stage = load_amplifier("ads1299", ELECTRODES[:3]).stage(pipeline.front_end)
    edits = [("decision.index = UINT32_MAX", "decision.index = UINT32_MAX - 4")]
    elf, counts = image_of(pipeline, "native", tmp_path, stage=stage, edits=edits).elf, trial_counts(stage)
    with connect(Endpoint(emulated("native"), elf=elf), pipeline.graph) as device:
        device.link._sequence = 65533
        device.reopen()
        device.start(DAY_S - 3)
        records = device.push(counts, raw=True)
        assert records["index"][3:5].tolist() == [2**32 - 1, 0]
        assert not Batch(
            0, records, Reference(pipeline, DAY_S - 3).push(RawState(stage).push(counts))
        ).differs.any()
        follower = Follower(device, pipeline, stage)
        with pytest.raises(CheckFailed, match="skipped, repeated or added"):
            list(follower.push(counts))
