import os
import shutil

import pytest

# Tests run side by side, and numeric libraries collapse when their threads fight over a core.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

from reused_builds import reused_builds  # noqa: E402, F401


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["PREICTAL_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def sim(tmp_path_factory):
    """Two simulated patients, enough for detection. Not to be changed."""
    from preictal.eeg import simulate

    folder = tmp_path_factory.mktemp("sample") / "sim"
    simulate(folder, patients=2, hours=0.3, rate_hz=128)
    return folder


@pytest.fixture(scope="session")
def compressed_run(sim):
    from preictal.compress import compress
    from preictal.train import train

    compress(train(sim, out=sim.parent / "run", epochs=2).run, board="qemu-m4")
    return sim.parent / "run"


@pytest.fixture
def run(compressed_run, tmp_path):
    """The test's own copy of a small detection run on `sim`, compressed for qemu-m4."""
    return shutil.copytree(compressed_run, tmp_path / "run")
