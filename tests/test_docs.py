"""The manual is true: its `sh` and `python` blocks run, and its `console` blocks name real commands and options.

An `output` block is what the block before it prints, but for its numbers and for what `...` leaves out.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest
import typer
from commands import call
from needs import ROOT, program

from preictal.cli.main import COMMANDS, build_app
from preictal.firmware_host.sources import simulated

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def lines(block):
    return [line for line in block.replace("\\\n", " ").splitlines() if shlex.split(line, comments=True)]


def without_numbers(text):
    return " ".join(re.sub(r"[-+]?\d[\d,]*(\.\d+)?(e-\d+)?", "0", text).split())


def headings(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


@pytest.mark.parametrize(
    "page", [p for p in PAGES if {"sh", "python"} & dict(blocks(p)).keys()], ids=lambda page: page.stem
)
def test_the_examples_run(page, sim, run, monkeypatch):
    program("qemu-system-arm")
    if "cmake -S" in page.read_text():
        program("cmake")
    shutil.copytree(sim, run.parent / "sim")
    (run.parent / "empty").mkdir()  # a tutorial starts from nothing
    monkeypatch.chdir(run.parent / "empty" if page.stem.startswith("tutorial") else run.parent)
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=":")
    monkeypatch.setattr(simulated, "HOURS", 0.05)  # an emulator takes half a minute for the usual signal
    monkeypatch.setattr(simulated, "SEIZURES", 1)
    names = {"__name__": "example"}
    for language, block in blocks(page):
        if language == "python":
            exec(compile(block, page.name, "exec"), names)
        elif language == "sh" and all(line.startswith("preictal ") for line in lines(block)):
            printed = "".join(call(*shlex.split(line, comments=True)[1:])[0] for line in lines(block))
        elif language == "sh":
            printed = subprocess.check_output(["bash", "-ec", block], text=True, timeout=300)
        elif language == "output":
            shown = [re.escape(without_numbers(part)) for part in block.split("...")]
            assert re.match(".*".join(shown), without_numbers(printed)), printed


@every_page
def test_commands_that_are_too_long_to_run_have_real_options(page):
    commands = typer.main.get_command(build_app()).commands
    for line in [line for language, block in blocks(page) if language == "console" for line in lines(block)]:
        words = shlex.split(line, comments=True)
        if words[0] == "preictal":
            commands[words[1]].make_context(words[1], words[2:])
        for script in re.findall(r"benchmarks/\w+\.py", line):
            assert (ROOT / script).is_file()


@every_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in headings(target), anchor


def test_the_manual_shows_every_command_and_the_readme_lists_every_page():
    text = "".join(page.read_text() for page in PAGES)
    assert [name for name in COMMANDS if f"preictal {name}" not in text] == []
    assert [page.name for page in PAGES[2:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []
