import json

import commands
from recordings import write_corpus, write_edf


def test_inspect_gives_the_contracts_keys_and_nothing_else_on_standard_output(tmp_path):
    write_corpus(tmp_path, {"[red]é": [[(50, 20)], [(590, 99)]]})
    found = commands.preictal_json("inspect", tmp_path)
    (patient,) = found["patients"]
    assert (patient["id"], patient["hours"], patient["channels"]) == ("[red]é", 1 / 3, ["F7-T7"])
    assert [(s["recording"], s["onset_s"], s["duration_s"]) for s in patient["seizures"]] == [
        ("[red]é/1.edf", 50, 20),
        ("[red]é/2.edf", 590, 10),
    ]
    assert "line 3" in found["warnings"][0]


def test_inspect_lists_a_patients_seizures_and_names_the_next_step(tmp_path):
    write_corpus(tmp_path, {"a": [[(50, 20)]], "b": [[(590, 99)]]})
    out, err = commands.call("inspect", tmp_path, "--patient", "a")
    assert ["a/1.edf", "50", "20", "09:30:50", "yes"] in [line.split() for line in out.splitlines()]
    assert f"Next: preictal train {tmp_path} --patient a" in out
    assert not err
    assert "Warning: " in commands.call("inspect", tmp_path)[1]


def test_inspect_does_not_send_one_to_train_without_seizures(tmp_path):
    next_step = commands.call("inspect", write_edf(tmp_path / "a.edf"))[0].partition("Next: ")[2]
    assert next_step.startswith("preictal detect ")
    assert "list the seizures in a seizures.csv, and then preictal train" in next_step


def test_a_missing_corpus_is_one_message_and_exit_status_2(tmp_path):
    assert commands.call("inspect", tmp_path / "absent", status=2)[1].count("\n") == 1


def test_simulate_says_that_it_is_simulated_and_does_not_overwrite(tmp_path):
    arguments = "simulate", tmp_path / "a é", "--patients", 1, "--hours", 0.05
    assert "Simulated 1 × 0.05 h of 4-channel EEG" in commands.call(*arguments)[0]
    assert "--force" in commands.call(*arguments, status=2)[1]
    assert json.loads(commands.call(*arguments, "--force", "--json")[0])["simulated"]
