import signal
from contextlib import closing, contextmanager

import numpy as np
import pytest

from preictal.eeg.corpora.loading import load
from preictal.firmware_host.sources.recorder import Recorder


@contextmanager
def disk_that_fills(size_bytes):
    resource = pytest.importorskip("resource")
    before, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


def test_a_full_disk_raises_nothing_and_keeps_the_whole_seconds(tmp_path):
    path, microvolts = tmp_path / "a.bdf", np.arange(1000.0)[:, None]
    header_bytes, second_bytes = 512, 300
    with (
        disk_that_fills(header_bytes + 3 * second_bytes + 10),
        closing(Recorder(path, ["T7"], 100, False)) as recorder,
    ):
        for part in np.split(microvolts, 20):
            recorder.write(part)
    assert "It holds the first 3 s" in recorder.failure
    (recording,) = load(path).recordings
    assert recording.duration_s == 3
    np.testing.assert_allclose(recording.source.read([0], 0, 300)[0], microvolts[:300, 0], atol=0.05)


def test_a_file_that_has_appeared_meanwhile_is_left_alone(tmp_path):
    (tmp_path / "a.edf").write_text("mine")
    with closing(Recorder(tmp_path / "a.edf", ["T7"], 100, False)) as recorder:
        recorder.write(np.zeros((200, 1)))
    assert "Nothing is recorded" in recorder.failure and (tmp_path / "a.edf").read_text() == "mine"
