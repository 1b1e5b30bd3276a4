import json

import needs
from commands import call


def test_the_demo_predicts_prunes_validates_and_says_that_it_is_simulated(tmp_path, rendered_charts):
    needs.program("qemu-system-arm")
    out, err = call("demo", "--out", tmp_path, "--json")
    done = json.loads(out)
    assert "simulated" in err and done["decisions"] > 100 and done["mismatches"] == 0
    assert [item["answer"] for item in done["report"]["verdict"]] == ["Yes", "Yes", "Yes", "Simulated EEG"]
    page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert "Seizure prediction" in page and "Pruning curve" in page
    assert "--force" in call("demo", "--out", tmp_path, status=2)[1]


def test_without_qemu_the_demo_says_so_before_it_starts(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "qemu-system-arm" in call("demo", "--out", tmp_path, status=2)[1]
    assert list(tmp_path.iterdir()) == []
