import json
import shutil
from pathlib import Path

import needs
import numpy as np
import pytest
import torch
from commands import call
from recordings import noise, write, write_edf

from preictal.compress import compress, pretrained
from preictal.core import InputError, Run
from preictal.core.graph.operators import Conv
from preictal.eeg import simulate
from preictal.report import report
from preictal.train import evaluate, load_model, train
from preictal.train.personal.memory import Memory
from preictal.train.personal.scorer import Scorer
from preictal.train.retargeting import SHIPPED_RUN

SHIPPED = Run.open(SHIPPED_RUN)
THRESHOLD = np.log(0.95 / 0.05)


def reaching(run, rows):
    return int((Scorer.of(load_model(run))(rows) >= THRESHOLD).sum())


@pytest.fixture(scope="module")
def minute(tmp_path_factory):
    return write_edf(tmp_path_factory.mktemp("calm") / "calm.edf", 60, channels=[("F7-T7", noise(60, 128))])


@pytest.fixture(scope="module")
def personal(sim, tmp_path_factory):
    folder = tmp_path_factory.mktemp("personal") / "personal"
    done = train(sim, patient="sim01", init="pretrained", split="first-seizure", out=folder)
    compress(done.run)
    return done


@pytest.mark.parametrize("options", [{}, {"epochs": 0}, {"false_alarms": "10/h"}])
def test_a_minute_of_background_changes_neither_the_threshold_nor_the_int8_model(minute, tmp_path, options):
    run = train(minute, init="pretrained", out=tmp_path / "run", **options).run
    assert run.manifest.policy == SHIPPED.pipeline().policy
    compress(run)
    assert run.pipeline().hash == pretrained("F7-T7", 128, out=tmp_path / "plain").run.pipeline().hash


def test_a_review_of_several_folders_is_one_person_s(tmp_path):
    for day in ("monday", "tuesday"):
        write_edf(tmp_path / "eeg" / day / "a.edf", 200, rate_hz=128)
    table = write(
        tmp_path / "v.csv",
        "onset,duration,verdict,source,score,file\n99,20,seizure,near miss,0.2,monday/a.edf",
    )
    done = train(tmp_path / "eeg", init="pretrained", seizures=table, epochs=1, out=tmp_path / "run")
    # It is noise, and a detector that rang for it would ring all day.
    assert done.personalising.taught.after.caught == 0 and "still misses 1" in " ".join(done.warnings)


def test_one_seizure_changes_the_dense_layers_alone_and_the_memory_rings_much_as_it_did(personal):
    before, after, memory = SHIPPED.weights(), personal.run.weights(), Memory.of(SHIPPED)
    changed = {
        name.split(".")[0] for name in before if "/" not in name and np.any(before[name] != after[name])
    }
    assert changed == {"hidden", "evidence"}
    assert reaching(personal.run, memory.background) <= 1.5 * reaching(SHIPPED, memory.background)
    assert reaching(personal.run, memory.seizures) >= 0.95 * reaching(SHIPPED, memory.seizures)
    assert len(Memory.of(personal.run).seizures) > len(memory.seizures)
    held_out = personal.personalising.held_out
    assert not personal.personalising.cross_validated and held_out.seizures == 2
    assert held_out.after.caught == personal.test["events"]["detected"] >= held_out.before.caught


def test_int8_keeps_the_shipped_convolutions_and_follows_the_new_dense_layers(personal):
    old, new = (
        [op for op in run.pipeline().graph.ops if isinstance(op, Conv)] for run in (SHIPPED, personal.run)
    )
    assert [np.array_equal(a.weights, b.weights) for a, b in zip(old, new, strict=True)] == [True] * 5 + [
        False
    ] * 2
    made = evaluate(personal.run).decisions
    odds = [torch.logit(torch.tensor(made[name].score / 32768), 0.01).numpy() for name in ("float", "int8")]
    assert np.abs(odds[0] - odds[1]).mean() < 0.1


def test_a_later_round_keeps_an_earlier_review_and_an_unjudged_alarm_is_named(tmp_path):
    simulate(tmp_path / "sim", patients=1, hours=0.3, seizures=3, rate_hz=128)
    first, second = (
        shutil.copy(tmp_path / f"sim/sim01/sim01_00{n}.edf", tmp_path / f"{n}.edf") for n in (1, 2)
    )
    unlabelled = train(first, init="pretrained", out=tmp_path / "one")
    (alarm,) = unlabelled.personalising.taught.before.false_alarms
    assert f"taught as false ones: 1.edf at {alarm.onset_s:g} s" in " ".join(unlabelled.warnings)
    assert unlabelled.personalising.taught.after.false_alarms == ()
    # Held out, nothing has been learned of it: the comparison does not flatter.
    assert len(unlabelled.personalising.held_out.after.false_alarms) == 1
    again = train(second, init=unlabelled.run.path, out=tmp_path / "two")
    earlier, both = (Memory.of(each.run).rejected for each in (unlabelled, again))
    assert len(earlier) and torch.equal(both[: len(earlier)], earlier)
    assert evaluate(again.run, first).events == ()

    doubt = write(
        tmp_path / "v.csv", f"onset,duration,verdict\n{alarm.onset_s},{alarm.duration_s + 30},doubt"
    )
    out, _ = call("train", first, "--init", "pretrained", "--seizures", doubt, "--out", tmp_path / "three")
    assert "the detector is as it was" in out and out.count("too little to tell") == 2


def test_training_all_layers_warns_that_it_may_forget(sim, tmp_path):
    quick = {"patient": "sim01", "epochs": 1, "epoch_windows": 64}
    done = train(sim, init="pretrained", out=tmp_path / "all", **quick)
    assert (
        done.personalising is None
        and "may forget" in done.warnings[0]
        and "epoch_windows" in done.warnings[0]
    )
    assert len(Memory.of(done.run).background) < len(Memory.of(SHIPPED).background)  # it is of the new layers
    former = needs.ROOT / "tests/fixtures/format-2/pretrained"
    done = train(sim, init=former, out=tmp_path / "former", patient="sim01", epochs=1, channels="F7-T7")
    assert "has no memory to rehearse" in done.warnings[0]


def test_two_runs_are_reported_side_by_side(personal, sim, run, tmp_path):
    plain = pretrained("F7-T7,F8-T8", 256, out=tmp_path / "<plain>").run
    done = report(personal.run, other=plain, out=tmp_path)
    text = done.file.read_text()
    assert done.file.name == "against-<plain>.html" and "<plain>" not in text and "leaky" not in text
    assert done.verdict[0].answer == "2 against 2" and "Against the detector that it started from" in text
    out, _ = call("report", run, plain.path, sim / "sim02", "--json")
    assert "The scores of run are leaky" in Path(json.loads(out)["file"]).read_text()
    with pytest.raises(InputError, match="Both runs came trained"):
        report(plain, other=SHIPPED_RUN)
