import gc
import os
import shutil

import pytest

# Tests run side by side, and numeric libraries collapse when their threads fight over a core.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"
# Many tests start Python. Without its bytecode, each would spend seconds on compiling preictal again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# With torch and TensorFlow loaded, the collector's usual 700 objects cost 7% of the time.
gc.set_threshold(50_000)

from reused_builds import reused_builds  # noqa: E402, F401
from shortcuts import all_windows, few_windows, rendered_charts, unrendered_charts  # noqa: E402, F401


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """One for all workers, whose own folders lie side by side."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent
    os.environ["PREICTAL_CACHE"] = str(folder / "cache")


@pytest.fixture(scope="session")
def sim(tmp_path_factory):
    """Two simulated patients, enough for detection. Not to be changed."""
    from preictal.eeg import simulate

    folder = tmp_path_factory.mktemp("sample") / "sim"
    simulate(folder, patients=2, hours=0.3, rate_hz=128)
    return folder


@pytest.fixture(scope="session")
def short_corpus(tmp_path_factory):
    """One simulated patient with four channels, and just enough seizures to train, validate and test on."""
    from preictal.eeg import simulate

    folder = tmp_path_factory.mktemp("short") / "sim"
    simulate(folder, patients=1, hours=0.2, seizures=4, rate_hz=128)
    return folder


def _compressed(corpus):
    from preictal.compress import compress
    from preictal.train import train

    compress(train(corpus, out=corpus.parent / "run", epochs=2).run, board="qemu-m4")
    return corpus.parent / "run"


@pytest.fixture(scope="session")
def short_run(short_corpus):
    """For tests that compress it again many times. Not to be changed."""
    return _compressed(short_corpus)


@pytest.fixture(scope="session")
def compressed_run(sim):
    return _compressed(sim)


@pytest.fixture
def run(compressed_run, tmp_path):
    """The test's own copy of a small detection run on `sim`, compressed for qemu-m4."""
    return shutil.copytree(compressed_run, tmp_path / "run")
