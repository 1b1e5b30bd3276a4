"""A reviewer's verdicts, under any heading, and columns that are not understood."""

import re
import shlex

import needs
import pytest
from openpyxl import Workbook
from recordings import seizure_times, write, write_edf

from preictal.eeg import inspect


@pytest.fixture
def data(tmp_path):
    return write_edf(tmp_path / "p/a.edf", 2000, rate_hz=1).parents[1]


def counted(data, heading, cells, annotations=()):
    """Which rows count, as 1 or 0 for each, and the warnings."""
    cells = cells.split("|")
    rows = [f'a.edf,{100 * index},10,"{cell}"' for index, cell in enumerate(cells)]
    write(data / "seizures.csv", "\n".join([f"file,onset,duration,{heading}", *rows]))
    found = inspect(data, annotations=annotations)
    onsets_s = [onset_s for onset_s, _ in seizure_times(found)]
    return "".join(str(int(100 * index in onsets_s)) for index in range(len(cells))), found.warnings


@pytest.mark.parametrize("name", ["verdict", "result", "review", "notes"])
def test_the_dismissed_row_of_each_review_is_no_seizure(name):
    found = inspect(needs.shared(f"cases/recordings/review-verdict-column/data/{name}"))
    assert seizure_times(found) == [(60, 20)]


@pytest.mark.parametrize(
    ("heading", "cells", "expected", "warned"),
    [
        ("Verdict", "Seizure|FALSE_ALARM", "10", False),
        ("verdict", "yes|no", "10", False),
        ("status", "accepted|Rejected|chewing artefact", "100", False),
        ("classification", "TP|FP", "10", False),
        ("seizure type", "focal|false positive", "10", False),
        ("label", "false alarm", "0", False),
        ("Dr Rao", "ok|rejected", "10", True),
        ("reviewer 2", "false alarm", "0", True),
        ("comment", "left arm jerks for a while|not a seizure, was chewing|", "101", True),
        ("notes", "false alarm (brushing teeth)|artifact|no artifact", "001", True),
        ("verdict", "seizure|false alarm?|possible artifact", "111", True),
        ("notes", "this may well have been a false alarm|", "11", True),
        ("channel", "FP|T7", "11", False),
        ("Fehlalarm", "|x", "10", False),
        ("EEG quality", "good|artifact", "11", True),
        ("notes", "clonic jerks, no further seizures|", "11", True),
    ],
)
def test_a_row_that_says_it_is_no_seizure_does_not_count(data, heading, cells, expected, warned):
    found, warnings = counted(data, heading, cells)
    assert (found, bool(warnings)) == (expected, warned)


@pytest.mark.parametrize(
    ("heading", "cells", "expected"),
    [
        ("ocena", "tak|błąd|tak", "101"),
        ("verdict", "seizure|nope", "10"),
        ("verdict", "bogus|bogus", "00"),
        ("onset check", "fine|fine|off", "110"),
        ("grade", "1|1|2", "110"),
        ("category", "A|A|B", "110"),
        ("type", "focal|bogus", "10"),
        ("mark", "✓|✗", "10"),
        ("checked by Ann", "x|x|", "110"),
        ("notes", "real|nope", "10"),
        ("", "good|good|poor", "110"),
    ],
)
def test_a_column_that_is_not_understood_is_named_with_its_values_and_options(data, heading, cells, expected):
    heading = heading or ",score"  # a table of text ends at its last heading
    found, (warning,) = counted(data, heading, cells)
    assert found == "1" * len(expected)
    assert all(repr(text) in warning for text in (heading.partition(",")[0], *cells.split("|")))
    one, every = (
        shlex.split(rule) for rule in re.findall(r"--annotation (.+?) (?:for each|if all)", warning)
    )
    assert counted(data, heading, cells, one) == (expected, ())
    assert counted(data, heading, cells, every) == (found, ())


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("score", "0.91|0.55"),
        ("amplitude", "120|85"),
        ("entered", "2022-06-14|2022-06-15"),
        ("reviewer", "AB|AB"),
        ("Remarks", "checked|checked"),
        ("side", "left|right"),
        ("#", "1|2|3"),
        ("code", "|".join(f"event {letter}" for letter in "abcdefgh")),
    ],
)
def test_measurements_and_descriptions_pass_in_silence(data, heading, cells):
    assert counted(data, heading, cells) == ("1" * len(cells.split("|")), ())


def test_the_users_rule_wins_over_a_verdict(data):
    assert counted(data, "review", "ok|rejected", "review:rejected=seizure") == ("11", ())


@pytest.mark.parametrize(("heading", "expected"), [("result", []), ("notes", []), ("label", [(10, 20)])])
def test_a_verdict_takes_back_the_files_own_mark_and_an_artefact_over_it_does_not(
    tmp_path, heading, expected
):
    write_edf(tmp_path / "a.edf", notes=[(10, 20, "seizure")])
    write(tmp_path / "seizures.csv", f"file,onset,duration,{heading}\na.edf,10,20,artifact")
    assert seizure_times(inspect(tmp_path)) == expected


def test_two_rows_that_disagree_are_named(data):
    write(data / "seizures.csv", "file,onset,duration,verdict\na.edf,9,9,seizure\na.edf,9,9,rejected")
    assert re.search("line 2 lists a seizure that .*line 3 denies", inspect(data).warnings[0])


def test_a_verdict_beside_a_workbooks_last_heading_is_read(data):
    book = Workbook()
    for row in (["file", "onset", "duration"], ["a.edf", 10, 5], ["a.edf", 50, 5, "false alarm"]):
        book.active.append(row)
    book.save(data / "seizures.xlsx")
    assert seizure_times(inspect(data)) == [(10, 5)]


def test_the_events_of_bids_may_be_reviewed_too(tmp_path):
    write_edf(tmp_path / "sub-01/eeg/sub-01_task-x_eeg.edf", notes=[(30, 5, "seizure")])
    rows = [
        "onset duration trial_type verdict",
        "10 5 sz ok",
        "30 5 sz rejected",
        "50 5 sz hmm",
        "70 1 blink x1",
    ]
    write(tmp_path / "sub-01/eeg/sub-01_task-x_events.tsv", "\n".join(rows).replace(" ", "\t"))
    found = inspect(tmp_path)
    assert seizure_times(found) == [(10, 5), (50, 5)]
    assert "Rows with 'hmm' are taken for seizures" in found.warnings[0]
