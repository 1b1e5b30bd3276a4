import shutil

import pytest
from devices import image_of, pipeline_of


@pytest.fixture(scope="session")
def pipeline(compressed_run):
    return pipeline_of(compressed_run)


@pytest.fixture(scope="session")
def native_elf(pipeline, tmp_path_factory):
    return image_of(pipeline, "native", tmp_path_factory.mktemp("native")).elf


@pytest.fixture(scope="session")
def m4_elf(pipeline, tmp_path_factory):
    return image_of(pipeline, "qemu-m4", tmp_path_factory.mktemp("m4")).elf


@pytest.fixture(scope="session")
def exported(compressed_run, tmp_path_factory):
    """Copies the run, with an export for a board, to a folder. Each board is built once."""
    from preictal.export import export

    source = shutil.copytree(compressed_run, tmp_path_factory.mktemp("exported") / "run")

    def copy(board, folder):
        if not (source / "export" / board).exists():
            export(source, board=board)
        return shutil.copytree(source, folder / "my rün")

    return copy


@pytest.fixture(scope="session")
def recording(sim):
    return sorted(sim.rglob("*.edf"))[0]
