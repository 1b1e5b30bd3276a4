"""The data and the settings with which a run was made."""

from ..core.frontend.contact import HIGHEST_LINE, MAINS_HZ
from ..core.frontend.filtering import HIGHEST_EDGE, Filter
from ..core.run import Run
from ..eeg.dataset.record import DataRecord, data_record
from ..eeg.dataset.settings import Settings
from .findings import Findings
from .page import Section, Table


def _signal(filter: Filter, settings: Settings) -> str:
    """What the filter does, which leaves out an upper edge or a notch that lies near or past half the rate."""
    parts = [f"{filter.rate_hz:g} Hz"]
    low, high = settings.band_hz
    if high < HIGHEST_EDGE * filter.rate_hz:
        parts.append(f"filtered to {low:g} to {high:g} Hz")
    else:
        parts.append(f"high-passed at {low:g} Hz")
    lines_hz = MAINS_HZ if settings.any_montage else (settings.mains_hz,)
    notches = [f"{hz:g}" for hz in lines_hz if hz and hz < HIGHEST_LINE * filter.rate_hz]
    if notches:
        parts.append(f"notched at {' and '.join(notches)} Hz")
    if filter.baseline:
        parts.append("over its running baseline")
    return ", ".join(parts)


def split_name(data: DataRecord) -> str:
    """The split and its fold. A split with one fold may have named that after itself."""
    if data.fold_name == data.settings.split:
        return data.fold_name
    return f"{data.settings.split}, {data.fold_name}"


def settings_section(run: Run, findings: Findings | None) -> Section:
    data = data_record(run)
    settings = data.settings
    front = run.pipeline().front_end if findings else run.manifest.front_end
    facts = []
    if data.patients:
        facts.append(("patients", ", ".join(data.patients)))
    facts += [
        ("channels", ", ".join(front.channels)),
        ("signal", _signal(front.filter, settings)),
        ("window", f"{front.window_s:.3g} s, every {front.hop_s:.3g} s"),
    ]
    if data.parts:
        facts.append(("split", split_name(data)))
    facts.append(("seed", str(settings.seed)))
    if run.manifest.task == "predict":
        nearest_s = settings.labels.horizon_s
        furthest_s = nearest_s + settings.labels.occurrence_s
        facts.append(("preictal", f"{nearest_s / 60:g} to {furthest_s / 60:g} min before an onset"))
    if findings:
        facts.append(("model hash", findings.compression.model_hash[:12]))

    blocks = [Table("Settings", ["", ""], facts, labels=2)]
    if data.parts:
        rows = [[name, part.hours, part.windows, part.seizures] for name, part in data.parts.items()]
        blocks.append(Table("Data", ["", "hours", "windows", "seizures"], rows))
    return Section("Data and settings", blocks)
