"""A kill leaves on the disk what was there at that moment. So a copy before each change shows what any kill leaves."""

import os
import shutil

import pytest
from commands import call

from preictal.compress import compress
from preictal.core.run import Run
from preictal.export import export
from preictal.train import evaluate


def copies_before_each_change(run, words):
    """Run the command, and copy the run before each of its files is replaced or removed."""
    copies = []

    def after_a_copy(change):
        def changing(*paths, **options):
            if any(path.startswith(str(run)) and ".partial-" not in path for path in map(str, paths)):
                copies.append(shutil.copytree(run, run.with_name(f"killed-{len(copies)}")))
            return change(*paths, **options)

        return changing

    with pytest.MonkeyPatch.context() as monkeypatch:
        for name in ("rename", "replace", "remove", "unlink"):
            monkeypatch.setattr(os, name, after_a_copy(getattr(os, name)))
        call(*words)
    return copies


@pytest.mark.parametrize(
    "command",
    [
        "train {sim} --out {run} --epochs 1 --seed 5 --force",
        "compress {run} --max-channels 2 --max-loss 1 --epochs 0",
        "export {run} --target tflite-micro",
    ],
    ids=lambda command: command.split()[0],
)
def test_a_kill_before_any_change_to_its_files_leaves_the_run_usable(
    command, short_corpus, short_run, tmp_path
):
    run = shutil.copytree(short_run, tmp_path / "run")
    export(run, target="tflite-micro")
    before = Run.open(run).identity
    copies = copies_before_each_change(
        run, [word.format(sim=short_corpus, run=run) for word in command.split()]
    )
    after = Run.open(run).identity
    assert len(copies) > 1
    for copy in map(Run.open, copies):
        assert copy.identity in (before, after)
        assert evaluate(copy).float["auc"] == copy.manifest.scores["test"]["auc"]
        if copy.compression() is None:
            compress(copy, epochs=0, max_loss=1)
        assert export(copy, target="tflite-micro").model_hash == copy.pipeline().hash
