"""One session in two formats counts once."""

import zipfile

from headset_files import cyton_table, write_brainflow
from recordings import write, write_table

from preictal.eeg.corpora.loading import load, load_signals

TABLE = cyton_table()


def write_session(folder):
    rows = (", ".join(f"{value:.2f}" for value in row[:9]) + f", {row[-2]:.3f}" for row in TABLE)
    write(
        folder / "OpenBCI-RAW-1.txt", "\n".join(["%OpenBCI Raw EXG Data", "%Sample Rate = 250 Hz", *rows, ""])
    )
    return write_brainflow(folder / "BrainFlow-RAW_0.csv", TABLE)


def names(corpus):
    return sorted(recording.name for recording in corpus.recordings)


def test_brainflows_copy_of_the_guis_file_is_left_out_and_another_session_is_not(tmp_path):
    copy = write_session(tmp_path)
    write_brainflow(tmp_path / "BrainFlow-RAW_1.csv", TABLE[500:])
    corpus = load(tmp_path)
    assert names(corpus) == ["BrainFlow-RAW_1.csv", "OpenBCI-RAW-1.txt"]
    assert [warning for warning in corpus.warnings if "left out" in warning] == [
        "BrainFlow-RAW_0.csv begins with the same samples as OpenBCI-RAW-1.txt, and is left out as its copy."
    ]
    assert [recording.name for recording in load_signals(tmp_path)[0]] == names(corpus)
    assert names(load(copy)) == [copy.name]


def test_the_copy_that_has_the_labels_is_the_one_that_stays(tmp_path):
    write_session(tmp_path)
    corpus = load(write_table(tmp_path, [("BrainFlow-RAW_0.csv", 1, 2)]))
    assert [(r.name, len(r.seizures)) for r in corpus.recordings] == [("BrainFlow-RAW_0.csv", 1)]


def test_a_zip_yields_to_what_was_unpacked_from_it(tmp_path):
    unpacked = write_brainflow(tmp_path / "night/night.csv", TABLE)
    with zipfile.ZipFile(tmp_path / "night.zip", "w") as archive:
        archive.write(unpacked, unpacked.name)
    assert names(load(tmp_path)) == ["night/night.csv"]


def test_a_run_of_an_earlier_release_sees_only_the_formats_that_it_knew(tmp_path):
    write_session(tmp_path)
    write(tmp_path / "a.xdf", "XDF:")
    assert names(load(tmp_path, unchecked=True)) == ["OpenBCI-RAW-1.txt"]
