"""The formats that are known and not read. Each is refused by its name, with a way on."""

import re
from dataclasses import dataclass
from pathlib import Path

from ...core.errors import InputError
from ...core.text import opening_text
from .archives import TEXT_SUFFIXES, is_zip
from .brainflow import is_brainflow_row, stamp_column
from .headset_rows import cells_of, headset_texts

_AS_ARRAYS = "Load its samples in Python, and write them with preictal.eeg.save_recordings."
_AS_EDF = "Export it as EDF from the program that recorded it."
_OPENVIBE = "Write it again as EDF in OpenViBE's Designer."
_UNPACK = "Unpack it first."


@dataclass(frozen=True)
class Unread:
    """A format that is not `surely_eeg` may hold anything, and is only spoken of where EEG was expected of it."""

    name: str
    way_on: str
    surely_eeg: bool = True

    def refusal(self, path: Path) -> str:
        return f"{path} is not read: it is {self.name}. {self.way_on}"


_BRAINFLOW = Unread(
    "BrainFlow's CSV, but empty or with the columns of no known board's EEG",
    "Use the OpenBCI-RAW file beside it, or write its samples with preictal.eeg.save_recordings.",
)
_BRAINFLOW_UNDER_TEXT = Unread(
    "like BrainFlow's CSV, but for a header or a damaged row at its top",
    "If the columns are as BrainFlow wrote them, delete the lines before the first whole row of samples.",
)
_BY_LINE = {
    r"%OBCI Data Log": Unread(
        "an OpenBCI SD card's recording that was converted without its rate",
        "Put the two lines '%OpenBCI Raw EEG Data' and '%Sample Rate = 250 Hz', with its own rate, at its top.",
    ),
    r"[0-9A-F]{2}(,[0-9A-F]{6}){8}": Unread(
        "an OpenBCI SD card's recording in hexadecimal",
        "Turn its counts into microvolts in Python, and write them with preictal.eeg.save_recordings.",
    ),
    r'"?EEG 1\W+EEG 2\W.*EEG 8\b': Unread(
        "Unicorn Recorder's CSV",
        "Record as BDF, or load its first 8 columns in Python and write them with preictal.eeg.save_recordings at "
        "250 Hz.",
    ),
    r'"?(title:.*headset type:|Timestamp\W+(MOT|PM|POW)\.)': Unread(
        "an export of EmotivPRO without raw EEG", "Export it again with the stream EEG, as CSV or EDF."
    ),
    r"[\d.]+, ?/muse/eeg,": Unread("Muse Player's list of messages", _AS_ARRAYS),
    r'"?Time:\d+Hz\W+Epoch\W': Unread("OpenViBE's CSV", _OPENVIBE),
}
"""By how one of the first lines begins."""
_BY_NAME = {
    r".*\.(xdfz|xdf\.gz)": Unread("packed XDF", "Unpack it with gzip, and name it .xdf."),
    r".*\.(edf|bdf)\.(gz|bz2|xz|zip)": Unread("a packed recording", _UNPACK),
    r".*\.muse": Unread("a Muse's own format", f"Convert it with Muse Player. {_AS_ARRAYS}"),
    r".*\.ov": Unread("OpenViBE's own format", _OPENVIBE),
    r".*\.easy": Unread("Neuroelectrics' text", "Use the .nedf or .edf file of the same recording."),
    r".*\.trc": Unread("Micromed's TRC", _AS_EDF),
    r".*\.(erd|ent)": Unread("a part of a Natus XLTEK study", _AS_EDF),
    r".*\.e": Unread("Nicolet's format", _AS_EDF, surely_eeg=False),
    r".*\.(ezdata|arc)": Unread("Cadwell's format", _AS_EDF, surely_eeg=False),
    r".*\.poly5": Unread("TMSi's Poly5", _AS_EDF),
    r".*\.acq": Unread("BIOPAC's AcqKnowledge format", _AS_EDF),
    r".*\.(smr|smrx)": Unread("Spike2's format", _AS_EDF),
    r".*\.ncs": Unread(
        "a channel of Neuralynx", f"Open its folder with mne.io.read_raw_neuralynx. {_AS_ARRAYS}"
    ),
    r".*\.nwb": Unread("Neurodata Without Borders", _AS_ARRAYS),
    r"brainflow-raw.*\.csv": _BRAINFLOW,
    r".*\.dcm": Unread("DICOM", _AS_EDF, surely_eeg=False),
    r".*\.hea": Unread("a header of WFDB", "Convert its record with WFDB's mit2edf.", surely_eeg=False),
    r".*\.mat": Unread("a MATLAB file", _AS_ARRAYS, surely_eeg=False),
    r".*\.np[yz]": Unread("a NumPy file", _AS_ARRAYS, surely_eeg=False),
    r".*\.(h5|hdf5)": Unread("HDF5", _AS_ARRAYS, surely_eeg=False),
    r".*\.parquet": Unread("a Parquet table", _AS_ARRAYS, surely_eeg=False),
    r".*\.(pkl|pickle)": Unread("a pickle", _AS_ARRAYS, surely_eeg=False),
    r".*\.(zip|7z|rar|tar|tgz|gz|bz2|xz)": Unread(
        "an archive",
        "Unpack it first. A ZIP is read only if it holds one recording as text.",
        surely_eeg=False,
    ),
}
_NUMBERS = Unread("a table of numbers from no known program", _AS_ARRAYS, surely_eeg=False)
_NUMERIC_LINE = re.compile(r"[-+\d.,;eE\s]+")


def _unread_format(path: Path) -> Unread | None:
    opening = opening_text(path) if path.suffix.lower() in TEXT_SUFFIXES else ""
    lines = [line for line in opening.split("\n") if line.strip()]
    for pattern, unread in _BY_LINE.items():
        if any(re.match(pattern, line) for line in lines):
            return unread
    if lines and "\t" in lines[0] and stamp_column(cells_of(lines[0])):
        return _BRAINFLOW
    if any(is_brainflow_row(cells_of(line)) for line in lines[1:]):
        return _BRAINFLOW_UNDER_TEXT
    for pattern, unread in _BY_NAME.items():
        if re.fullmatch(pattern, path.name.lower()):
            return unread
    under_header = lines[1:]
    if under_header and all(_NUMERIC_LINE.fullmatch(line) for line in under_header):
        return _NUMBERS
    return None


def refusal_of(path: Path, expected: bool) -> str | None:
    """Why a file that is no recording is not read. Unless EEG is `expected` of it, it must surely hold some."""
    if is_zip(path):
        try:
            count = len(headset_texts(path))
        except (InputError, OSError) as error:
            named_as_recording = re.match(r"(mind|muse)monitor", path.name.lower())
            return str(error) if expected or named_as_recording else None
        if count > 1:
            return (
                f"{path} is a ZIP with several recordings, and only one with a single one is read. Unzip it."
            )
    unread = _unread_format(path)
    if unread and (expected or unread.surely_eeg):
        return unread.refusal(path)
    return None
