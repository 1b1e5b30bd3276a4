import base64
import io
import json
import shutil
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import browser
import needs
import numpy as np
import pytest
from commands import call
from matplotlib.figure import Figure

from preictal.compress import compress
from preictal.core import InputError
from preictal.core.decision import Policy
from preictal.export import export
from preictal.firmware_host import profile, validate
from preictal.report import report, risk
from preictal.report.study import _within_shares
from preictal.train import evaluate, study, train

MARKUP = "<script>$a_{b$ & é"


class Page(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.text, self.tags, self.addresses = "", set(), []
        self.feed(file.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "srcset", "href")]

    def handle_data(self, data):
        self.text += data

    def chart_text(self):
        images = [base64.b64decode(a.partition(",")[2]) for a in self.addresses if a.startswith("data:")]
        return " ".join(text for image in images for text in ElementTree.fromstring(image).itertext())


def answers(done):
    return [item.answer for item in done.verdict]


def test_the_verdict_claims_no_more_than_has_been_measured(run, rendered_charts):
    needs.program("qemu-system-arm")
    assert answers(report(run))[:2] == ["By estimate", "Not checked"]
    result, counted = validate(run, decisions=20), profile(run)
    done = report(run)
    assert answers(done) == ["Yes", "Yes", "Too little data", "Simulated EEG"]  # two seizures in minutes
    page = Page(done.file)
    for part in ("EEG is simulated", "not a medical device", "Float against int8", "By patient", "sim02"):
        assert part in page.text
    for figure in (
        result.instructions_per_decision,
        result.library_flash_bytes,
        counted.layers[0].instructions,
    ):
        assert f"{figure:,}" in page.text
    assert all(word in page.chart_text() for word in ("seizure", "alarm", "threshold", "precision", "Hz"))
    assert all(address.startswith(("data:", "#")) for address in page.addresses)

    compress(run, max_channels=2, max_loss=1, epochs=0)
    done = report(run)
    assert answers(done)[:2] == ["By estimate", "Not checked"]
    assert "older than the model" in " ".join(done.warnings)


def test_a_failed_validation_is_not_called_exact(run):
    needs.program("qemu-system-arm")
    other = export(run, out=run.parent / "other").elf
    compress(run, max_channels=2, max_loss=1, epochs=0)
    assert not validate(run, image=other, check=False).passed
    assert report(run).verdict[1].tone == "bad"


def test_a_run_that_has_lost_its_data_and_has_no_int8_model_still_gets_a_page(sim, tmp_path):
    data = shutil.copytree(sim, tmp_path / "data")
    run = train(data, out=tmp_path / "run", epochs=1, split="shuffled").run
    shutil.rmtree(data)
    done = report(run)
    assert answers(done)[:3] == ["Not known", "Not checked", "Not known"]
    assert all(
        part in Page(done.file).text for part in ("is no longer there", "scores are leaky", "ROC area")
    )


def test_a_patient_without_an_alarm_gets_a_chart_of_full_size(run, monkeypatch, rendered_charts):
    tested, canvas = evaluate(run), Figure((11.5, 2.6), layout="constrained")
    quiet = replace(tested.decisions["int8"], alarm=np.zeros(len(tested.windows), bool))
    drawings = []
    monkeypatch.setattr(risk, "wide_chart", lambda name, draw, height: drawings.append(draw))
    risk.timeline_section(tested.windows, quiet, Policy(), "int8")
    drawings[0](canvas)
    canvas.savefig(io.BytesIO(), format="svg")
    place = canvas.axes[0].get_position()
    assert place.width > 0.92 and place.height > 0.6


def test_users_text_stays_text(tmp_path, rendered_charts):
    signal = np.random.default_rng(0).normal(0, 20, (2, 64 * 1200))
    seizures = [(onset, 20) for onset in (200, 600, 1000)]
    channel = MARKUP.replace("é", "e")  # an array's channel names are ASCII
    options = {"rate_hz": 64, "channels": [channel, "C3"], "band_hz": (1, 20), "epochs": 1}
    run = train(signal, out=tmp_path / MARKUP, seizures=seizures, **options).run
    page = Page(report(run).file)
    assert "script" not in page.tags and MARKUP in page.text
    assert channel.lower() in page.chart_text().lower()


def test_a_study_gets_a_page_that_keeps_leaky_scores_out_of_its_verdict(sim, tmp_path, rendered_charts):
    (tmp_path / "recipe.toml").write_text(
        f'title = "{MARKUP}"\n[options]\nepochs = 1\n[methods.narrow]\nmodel = "wrist"\nwidth = 0.5\n'
        '[protocols.mixed]\nsplit = "shuffled"\nfold = 0\n[protocols.honest]\n',
        encoding="utf-8",
    )
    result = study(tmp_path / "recipe.toml", sim, out=tmp_path / "study")
    done = json.loads(call("report", tmp_path / "study", "--json")[0])
    honest = next(row for row in result.summary if row.protocol == "honest")
    assert done["verdict"][0]["answer"] == f"{honest.mean:.3f}" and done["verdict"][1]["answer"].endswith(
        "of 1"
    )
    page = Page(tmp_path / "study/report.html")
    assert "script" not in page.tags and MARKUP in page.text and "mean, leaky" in page.chart_text()


@pytest.mark.parametrize("values", [(0.2, 1), (0.97, 1), (0, 0.1), (1, 1)])
def test_an_axis_of_shares_has_no_tick_past_0_or_1(values):
    axes = Figure().subplots()
    axes.plot(values, (0, 1), ".")
    _within_shares(axes)
    low, high = axes.get_xlim()
    assert min(axes.get_xticks()) >= 0 and round(max(axes.get_xticks()), 9) <= 1
    assert -0.02 <= low <= min(values) and max(values) <= high <= 1.02


def test_float_and_int8_stand_side_by_side_on_a_phone(run, tmp_path):
    with browser.chromium(tmp_path) as page:
        page.load(report(run).file, width=400)
        assert page.value("document.documentElement.scrollWidth") <= 400
        cards = page.value(
            "[...document.querySelectorAll('.card:not(.wide) .scroll')]"
            ".map(box => [box.querySelector('tr').textContent, box.scrollWidth - box.clientWidth])"
        )
    hidden_pixels = [hidden for heading, hidden in cards if "int8" in heading]
    assert hidden_pixels and not any(hidden_pixels)


def test_a_file_that_is_no_report_is_not_replaced(run):
    (run / "report.html").write_text("mine")
    with pytest.raises(InputError, match="is not a report"):
        report(run)
    assert (run / "report.html").read_text() == "mine"


def test_an_alarm_that_is_always_on_is_called_no_better_than_chance(run, rendered_charts):
    said = call("evaluate", run, "--threshold", "0")
    assert "no better than chance" in said[0] and "SzCORE's tolerances" in said[1]
    assert "no better than chance" in Page(report(run).file).text
    done = report(run, threshold=0)
    assert answers(done)[2] == "No" and "100.0% of the background in alarm" in done.verdict[2].detail
    assert "seconds from the alarm" in Page(done.file).chart_text()


def test_the_eeg_round_each_missed_seizure_is_drawn(run, rendered_charts):
    page = Page(report(run, threshold=1).file)
    assert "2 missed seizures, and 0 false or early alarms." in page.text
    assert page.chart_text().count("seconds from the onset") == 2
    assert "false alarms a day" in page.chart_text()
    assert "high-passed at 0.5 Hz" in page.text and "pooled, pooled" not in page.text
