import needs

from preictal.compress import pretrained
from preictal.core.pipeline import Reference
from preictal.core.run import Run
from preictal.firmware_host.sources.excerpts import open_stimulus, rows_with_alarm


def test_an_excerpt_begins_early_enough_for_the_shipped_detector_to_ring_on_a_real_seizure(tmp_path):
    run = Run.open(pretrained("C3-P3,C4-P4", 250, out=tmp_path / "run").run)
    pipeline = run.pipeline()
    stimulus = open_stimulus(run, pipeline.front_end, needs.shared("data/chbmit-onsets/chb01"))
    (excerpt,) = stimulus.excerpts(rows_with_alarm(stimulus, pipeline, 100))
    reference = Reference(pipeline)
    assert any(reference.push(samples).alarm.any() for samples in excerpt.samples())
