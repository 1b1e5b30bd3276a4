"""The review page, in a real browser."""

import csv
from dataclasses import replace

import mne
import numpy as np
import pytest
from browser import chromium
from recordings import seizure_times, write_discontinuous, write_edf

from preictal.compress import compress
from preictal.eeg import inspect
from preictal.eeg.corpora.loading import load_signals
from preictal.eeg.events import Event
from preictal.review import detect, excerpts
from preictal.review import page as review_page
from preictal.review.page import ToReview, write_review
from preictal.train import train

LEFT, UP, RIGHT, DOWN = "\ue012", "\ue013", "\ue014", "\ue015"
"""WebDriver's codes for the arrow keys."""
HOSTILE = '=cmd,"x" </script><img src=x onerror=alert(1)>é.edf'


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("browser")) as opened:
        yield opened


def rows(path):
    return list(csv.DictReader(path.open(encoding="utf-8")))


def review_of(path, folder, events, name=None, warnings=None):
    (recording,), _ = load_signals(path)
    recording = replace(recording, name=name or recording.name)
    channels = tuple(each.name for each in recording.channels)
    listed = [Event(recording.name, *event) for event in events]
    return write_review(
        folder, [ToReview(recording, channels, listed)], [] if warnings is None else warnings
    )[0]


def test_a_review_teaches_the_detector_to_drop_the_rejected_alarms_and_keep_the_seizure(
    page, night, tmp_path
):
    before = detect(night, out=tmp_path / "review")
    page.open(tmp_path / "review/review.html")
    page.press("f", "f")
    page.find("#eeg").click()  # in its middle, which lies before the alarm
    page.press("s")
    saved = page.save()
    assert [row["verdict"] for row in rows(saved)] == ["false alarm", "false alarm", "seizure"]
    assert 3 < before.events[2].onset_s - float(rows(saved)[2]["onset"]) < 6
    assert page.errors() == []

    trained = train(night, init="pretrained", seizures=saved, out=tmp_path / "run")
    saved.unlink()  # the run keeps its labels
    assert trained.warnings == () and trained.personalising.seizures_kept > 0.95
    assert compress(trained.run).warnings == ()
    (event,) = detect(night, run=trained.run).events
    assert 3154 < event.onset_s <= before.events[2].onset_s + 1


def test_verdicts_and_moved_edges_survive_a_reload_and_mne_reads_them(page, tmp_path):
    path = write_edf(tmp_path / "eeg/a.edf", 600, rate_hz=128)
    events = [
        (100, 20, 0.99),
        (200, 20, 0.98),
        (300, 20, 0.97),
        (400, 9, 0.6, "near miss"),
        (500, 9, 0.7, "near miss"),
    ]
    file = review_of(path, tmp_path / "review", events)
    page.open(file)
    page.press("f", "d", DOWN)
    page.find("#onset").send_keys("\ue009a\ue000", "492.5\n")  # Control-A, and then the number
    page.press("s")
    page.open(file)
    assert page.find("#progress").text == "2 of 3 events judged; seizures: 1"
    assert page.find("#heading").text.startswith("Near miss at 0:06:40")
    saved = page.save()
    verdicts = [("100", "false alarm"), ("200", "doubt"), ("300", "unreviewed"), ("492.5", "seizure")]
    assert [(row["onset"], row["verdict"]) for row in rows(saved)] == verdicts
    assert seizure_times(inspect(path, seizures=saved)) == [(492.5, 16.5)]

    for_mne = page.save("#save-mne", "a_annotations.txt")
    notes = mne.read_annotations(for_mne)
    assert list(zip(map("{:g}".format, notes.onset), notes.description, strict=True)) == verdicts
    assert seizure_times(inspect(path, seizures=for_mne)) == [(492.5, 16.5)]
    page.press(UP, "u")
    assert len(rows(page.save())) == 3

    page.open(review_of(write_edf(tmp_path / "other/a.edf", 600, rate_hz=128), tmp_path / "second", events))
    assert page.find("#progress").text.startswith("0 of 3")


def test_the_eeg_is_drawn_at_a_fixed_scale_with_negative_up_and_pages(page, tmp_path):
    time_s = np.arange(200 * 128) / 128
    wave = np.where(time_s < 110, 50, 200) * (
        np.sin(2 * np.pi * 5 * time_s) - np.cos(2 * np.pi * 10 * time_s) / 2
    )
    page.open(
        review_of(write_edf(tmp_path / "a.edf", 200, channels=[("F7-T7", wave)]), tmp_path, [(100, 30, 1.0)])
    )
    dark_rows = """(() => {
        const canvas = byId("eeg"), height = canvas.height - 16, found = [];
        const pixels = canvas.getContext("2d").getImageData(100, 0, 600, height).data;
        for (let i = 0; i < pixels.length; i += 4)
            if (pixels[i] < 80 && pixels[i + 3] > 128) found.push(Math.floor(i / 4 / 600) - height / 2);
        return [found[0], found.at(-1)];
    })()"""

    def drawn_uv():
        uv_per_mm = float(page.find("#scale").get_attribute("value"))
        return np.array(page.value(dark_rows)) / (96 / 25.4) * uv_per_mm

    page.press("+", "+")
    assert page.find("#scale").get_attribute("value") == "7"
    assert drawn_uv() == pytest.approx([-37.5, 75], abs=6)
    page.press(RIGHT, RIGHT)
    assert drawn_uv() == pytest.approx([-150, 300], abs=12)
    page.press(*[LEFT] * 9)
    assert page.value("view.left_s") == 40


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """A page of 500 events, on a recording and a channel with hostile names."""
    folder = tmp_path_factory.mktemp("crowded")
    path = write_edf(folder / "a.edf", 5100, channels=["<B>F7"], rate_hz=128)
    return review_of(path, folder, [(10 * number + 5, 5, 0.96) for number in range(500)], HOSTILE)


@pytest.mark.parametrize(("width", "verdict"), [(1400, "seizure"), (380, "doubt")])
def test_500_events_with_a_hostile_name_work_wide_and_narrow(page, crowded, width, verdict):
    page.open(crowded, width)
    assert page.value("document.documentElement.scrollWidth") <= width
    assert page.find("#recording").text == HOSTILE and not page.value("document.querySelector('img, b')")
    page.find("#list button:last-of-type").click()
    page.settle()
    page.find(f"#verdicts [data-verdict={verdict}]").click()
    saved = rows(page.save())
    assert len(saved) == 500 and (saved[-1]["onset"], saved[-1]["verdict"]) == ("4995", verdict)
    assert saved[0]["file"] == rows(crowded.with_name("events.csv"))[0]["file"] == f"'{HOSTILE}"
    assert page.errors() == [] and page.value("performance.getEntriesByType('resource').length") == 0


def test_a_page_without_events_or_without_room_for_their_eeg_says_so(page, tmp_path, monkeypatch):
    path, warnings = write_edf(tmp_path / "a.edf", 600, rate_hz=128), []
    page.open(review_of(path, tmp_path / "none", []))
    page.press("s", DOWN, RIGHT)
    assert page.find("#heading").text == "There is no event in this recording."
    monkeypatch.setattr(review_page, "MOST_SAMPLES", 20_000)
    page.open(review_of(path, tmp_path / "full", [(100, 9, 1.0), (300, 9, None, "mark")], warnings=warnings))
    page.press("f", "s")
    assert "room for the EEG of 1 of its 2" in warnings[0]
    assert [row["source"] for row in rows(page.save())] == ["alarm", "mark"] and page.errors() == []


def test_an_excerpt_leaves_a_gap_empty_and_what_follows_in_its_place(tmp_path):
    wave = 100 * np.sin(2 * np.pi * 3 * np.arange(40 * 256) / 256)
    wave[0], wave[-1] = (
        -3000,
        3000,
    )  # the file's range is fitted to these, so the wave's peaks are not at its rails
    path = write_discontinuous(tmp_path / "a.edf", [*range(20), *range(30, 50)], channels=[("F7-T7", wave)])
    (recording,), _ = load_signals(path)
    shown = excerpts.microvolts(recording, ["F7-T7"], 10, 45)[:, 0]
    assert np.array_equal(np.isnan(shown), np.arange(35 * 128) // 1280 == 1)
    assert shown[25 * 128 : 30 * 128] == pytest.approx(wave[25 * 256 : 30 * 256 : 2], abs=2)


def test_an_excerpt_leaves_out_a_lost_packet_but_shows_an_electrode_that_stays_at_its_rail(tmp_path):
    wave = 100 * np.sin(2 * np.pi * 3 * np.arange(60 * 128) / 128)
    wave[10 * 128 : 10 * 128 + 6], wave[40 * 128 : 45 * 128], wave[-1] = -3000, -3000, 3000
    (recording,), _ = load_signals(write_edf(tmp_path / "a.edf", 60, channels=[("F7-T7", wave)]))
    shown = excerpts.microvolts(recording, ["F7-T7"], 0, 50)[:, 0]
    assert np.isnan(shown).sum() == 6 and np.nanmax(abs(shown[: 30 * 128])) < 130
    assert np.nanmax(abs(shown[39 * 128 : 46 * 128])) > 1000
