"""Downloads from a server of our own on loopback. Every call names it, so nothing else is ever contacted."""

import hashlib
import threading
from collections import Counter
from contextlib import nullcontext
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import unquote

import commands
import needs
import numpy as np
import pytest

from preictal.core.errors import CheckFailed, InputError
from preictal.core.progress import shown_on
from preictal.eeg import download, inspect
from preictal.eeg.corpora import downloading

SIGNAL = "chb02/chb02_16+.edf"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, name = self.server, unquote(self.path[1:])
        start = int(self.headers.get("Range", "bytes=0-")[6:-1])
        server.requests.append((name, start))
        fault = server.faults.pop(0) if name == SIGNAL and server.faults else None
        start = start if server.resumes else 0
        if name not in server.files or fault == "busy":
            self.send_error(503 if fault else 404)
            return
        content = server.files[name]
        if start >= len(content):
            self.send_error(416)
            return
        self.send_response(206 if start else 200)
        if start:
            self.send_header("Content-Range", f"bytes {start}-{len(content) - 1}/{len(content)}")
        self.send_header("Content-Length", str(len(content) - start))
        self.end_headers()
        self.wfile.write(content[start : start + 1000] if fault == "drop" else content[start:])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(downloading, "RETRY_WAITS_S", (0, 0))
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}/"
        server.requests, server.faults, server.resumes = [], [], True
        names = (SIGNAL, "RECORDS", "chb01/chb01_01.edf", "chb02/chb02-summary.txt")
        server.files = {name: np.random.default_rng(index).bytes(5000) for index, name in enumerate(names)}
        sums = "".join(
            f"{hashlib.sha256(content).hexdigest()} {name}\n" for name, content in server.files.items()
        )
        server.files["SHA256SUMS.txt"] = sums.encode()
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.fixture
def fetch(server, tmp_path):
    return lambda corpus="chbmit", **options: download(corpus, tmp_path, url=server.url, **options)


def starts(server):
    return [start for name, start in server.requests if name == SIGNAL]


def test_everything_is_fetched_once_with_the_annotations_first(server, fetch, tmp_path):
    done = fetch()
    assert done.fetched == ("RECORDS", "chb02/chb02-summary.txt", SIGNAL, "chb01/chb01_01.edf")
    assert all((tmp_path / name).read_bytes() == content for name, content in server.files.items())
    assert (fetch().kept, starts(server)) == (done.fetched, [0])


def test_progress_counts_files_and_bytes(fetch):
    done = Counter()

    def display(title, total):
        return nullcontext(lambda amount=1, note="": done.update({(title, total): amount}))

    with shown_on(display):
        fetch()
    assert (done["Downloading chbmit", 4], done[SIGNAL, 5000]) == (4, 5000)


def test_one_patient_or_the_annotations_can_be_chosen(fetch):
    assert fetch(patients=["CHB01"]).fetched == ("RECORDS", "chb01/chb01_01.edf")
    assert fetch(annotations_only=True).fetched == ("chb02/chb02-summary.txt",)
    with pytest.raises(InputError, match="There are: chb02, chb01"):
        fetch(patients=["chb3"])
    with pytest.raises(InputError, match="Did you mean 'chbmit'"):
        fetch("chb-mit")


def test_a_dropped_connection_resumes_where_it_stopped(server, fetch, tmp_path):
    server.faults = ["drop", "busy", "drop", "drop", "drop"]
    fetch()
    assert starts(server) == [0, 1000, 1000, 2000, 3000, 4000]
    assert (tmp_path / SIGNAL).read_bytes() == server.files[SIGNAL]


@pytest.mark.parametrize("resumes", [True, False])
def test_a_failed_download_leaves_no_half_file_and_the_next_goes_on(server, fetch, tmp_path, resumes):
    server.faults, server.resumes = ["drop", "busy", "busy"], resumes
    with pytest.raises(CheckFailed, match=r"HTTP 503.*Repeat the command to resume"):
        fetch()
    assert not (tmp_path / SIGNAL).exists()
    fetch()
    assert starts(server)[-1] == 1000
    assert (tmp_path / SIGNAL).read_bytes() == server.files[SIGNAL]


@pytest.mark.parametrize("size", [100, 9000])
def test_a_damaged_part_is_fetched_afresh(server, fetch, tmp_path, size):
    (tmp_path / "chb02").mkdir()
    (tmp_path / "chb02/.chb02_16+.edf.part").write_bytes(bytes(size))
    fetch()
    assert starts(server) == [size, 0]
    assert (tmp_path / SIGNAL).read_bytes() == server.files[SIGNAL]


def test_a_file_with_the_wrong_checksum_is_not_kept(server, fetch, tmp_path):
    server.files[SIGNAL] = bytes(5000)
    with pytest.raises(CheckFailed, match="does not have the checksum"):
        fetch()
    assert [path.name for path in (tmp_path / "chb02").iterdir()] == ["chb02-summary.txt"]


def test_a_file_that_the_user_changed_is_replaced_only_by_force(server, fetch, tmp_path):
    (tmp_path / "RECORDS").write_text("mine")
    with pytest.raises(InputError, match=r"RECORDS differs.*--force"):
        fetch()
    assert (tmp_path / "RECORDS").read_text() == "mine"
    assert "RECORDS" in fetch(force=True).fetched


@pytest.mark.parametrize(
    "listing", [f"{'0' * 64} ../outside", f"{'0' * 64} a/../../b", "<html>Sign in</html>", ""]
)
def test_a_list_that_is_none_or_leads_out_of_the_folder_is_refused(server, fetch, listing):
    server.files["SHA256SUMS.txt"] = listing.encode() + b"\n"
    with pytest.raises(CheckFailed, match=r"not a (plain path|list of checksums)"):
        fetch()
    assert len(server.requests) == 1


def test_physionets_own_list_is_understood_and_checked_against(server, fetch, tmp_path):
    mirror = needs.shared("data/chbmit-annotations")
    server.files = {
        p.relative_to(mirror).as_posix(): p.read_bytes() for p in mirror.rglob("*") if p.is_file()
    }
    lines = server.files["SHA256SUMS.txt"].splitlines(keepends=True)
    server.files["SHA256SUMS.txt"] = b"".join(
        n for n in lines if b"/" in n or n.split()[1].decode() in server.files
    )
    fetch(patients=["chb02"], annotations_only=True)
    assert len(inspect(tmp_path).patients[0].seizures) == 3


def test_the_command_reports_what_it_fetched_and_exits_1_on_a_lost_file(server, tmp_path):
    arguments = "download", "chbmit", tmp_path / "é a", "--url", server.url
    assert "Fetched 2 files" in commands.call(*arguments, "--patient", "chb01")[0]
    del server.files[SIGNAL]
    assert "HTTP 404" in commands.call(*arguments, status=1)[1]


@pytest.mark.parametrize("fault", ["none", "absent", "wrong", "empty"])
def test_the_mirror_comes_first_and_the_main_host_makes_up_for_it(server, tmp_path, monkeypatch, fault):
    mirrored = {} if fault == "empty" else {f"s3/{name}": content for name, content in server.files.items()}
    if fault == "absent":
        del mirrored[f"s3/{SIGNAL}"]
    elif fault == "wrong":
        mirrored[f"s3/{SIGNAL}"] = bytes(5000)
    server.files |= mirrored
    monkeypatch.setattr(downloading, "MIRRORS", {"chbmit": f"{server.url}s3/"})
    monkeypatch.setattr(downloading, "CORPORA", {"chbmit": server.url})
    done = download("chbmit", tmp_path)
    assert (tmp_path / SIGNAL).read_bytes() == server.files[SIGNAL]
    assert server.requests[0][0] == "s3/SHA256SUMS.txt"
    assert len(starts(server)) == len(done.warnings) == (fault != "none")
