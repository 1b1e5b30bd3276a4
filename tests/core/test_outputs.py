"""Only what we wrote, and is unchanged, is replaced; and a folder has one writer at a time."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from preictal.core import InputError
from preictal.core.files import replacing_folder
from preictal.core.locking import sole_writer
from preictal.core.outputs import Output, check_folder_replaceable, contents

TABLE = Output("a table", b"onset,")


def test_a_file_is_replaced_until_the_user_changes_it(tmp_path):
    path = tmp_path / "new/a.csv"
    for text in ("onset,1", "onset,2", "onset,3"):
        assert TABLE.write(path, text).read_text() == text
    path.write_text("onset,3,mine")
    with pytest.raises(InputError, match=r"a\.csv has been changed since preictal wrote it"):
        TABLE.write(path, "onset,4")
    assert path.read_text() == "onset,3,mine" and contents(path.parent) == {"a.csv"}
    path.unlink()
    assert TABLE.write(path, "onset,4").read_text() == "onset,4"


@pytest.mark.parametrize(("output", "text"), [(TABLE, "mine"), (Output("an array"), "onset,1")])
def test_a_file_of_another_program_is_refused(tmp_path, output, text):
    (tmp_path / "a").write_text(text)
    with pytest.raises(InputError, match=f"is not {output.kind} that preictal wrote"):
        output.write(tmp_path / "a", "onset,2")
    assert (tmp_path / "a").read_text() == text


def test_a_file_of_an_earlier_release_is_kept_under_another_name(tmp_path):
    (tmp_path / "a.csv").write_text("onset,1")
    (tmp_path / "a.csv.old").write_text("older")
    TABLE.write(tmp_path / "a.csv", "onset,2")
    texts = {name: (tmp_path / name).read_text() for name in contents(tmp_path)}
    assert texts == {"a.csv": "onset,2", "a.csv.old": "older", "a.csv.old1": "onset,1"}


def stop_at(monkeypatch, method, name):
    """Ctrl-C comes as the file or folder `name` is first about to be put in its place."""
    real = getattr(Path, method)

    def stopping(self, target):
        if Path(target).name != name:
            return real(self, target)
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(Path, method, stopping)


def test_a_stop_between_the_receipt_and_the_file_does_not_look_like_an_edit(tmp_path, monkeypatch):
    path = TABLE.write(tmp_path / "a.csv", "onset,1")
    stop_at(monkeypatch, "replace", "a.csv")
    with pytest.raises(KeyboardInterrupt):
        TABLE.write(path, "onset,2")
    assert TABLE.write(path, "onset,3").read_text() == "onset,3"


def test_a_stop_between_two_renames_gives_the_old_folder_back(tmp_path, monkeypatch):
    TABLE.write(tmp_path / "out/a.csv", "onset,1")
    stop_at(monkeypatch, "rename", "out")
    with pytest.raises(KeyboardInterrupt), replacing_folder(tmp_path / "out"):
        pass
    assert (tmp_path / "out/a.csv").read_text() == "onset,1"


def test_a_link_to_a_folder_is_the_users(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/sources").symlink_to(tmp_path)
    with pytest.raises(InputError, match="sources is not ours"):
        check_folder_replaceable(tmp_path / "out", {}, "is not ours")


def enter(folder):
    with sole_writer(folder):
        return folder.is_dir()


def test_a_lock_nests_keeps_other_threads_out_and_leaves_nothing(tmp_path):
    folder = tmp_path / "a/run"
    with sole_writer(folder), ThreadPoolExecutor() as pool:
        assert enter(folder)
        with pytest.raises(InputError, match="Another command is writing"):
            pool.submit(enter, folder).result()
    assert not list(tmp_path.iterdir())


HOLDER = """
import pathlib, sys
from preictal.core.locking import sole_writer
with sole_writer(pathlib.Path(sys.argv[1])):
    print(flush=True)
    input()
"""


def test_the_lock_of_another_process_holds_until_that_is_killed(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="Another command is writing"):
            enter(tmp_path)
        holder.kill()
    assert enter(tmp_path) and not list(tmp_path.iterdir())
