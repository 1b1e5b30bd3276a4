import shutil

import pytest


@pytest.fixture(scope="session")
def night(tmp_path_factory):
    """An hour without labels. It has a simulated seizure at 3,154 s, artefacts that ring, and two blind stretches."""
    from preictal.eeg import simulate

    folder = tmp_path_factory.mktemp("night")
    simulate(folder / "sim", patients=1, hours=1, seizures=1, wear=True)
    (folder / "alone").mkdir()
    return shutil.copy(folder / "sim/sim01/sim01_001.edf", folder / "alone/night.edf")
