"""Doing a slow step of a build only once for the same input, for as long as the tests' process lasts.

Most images of the tests share most of their C. The compiler itself says which files an object was made of, and the
object is used again only if the command and all those files are the same.
"""

import shlex
from collections import defaultdict
from contextlib import contextmanager
from functools import cache
from unittest.mock import patch

import pytest

from preictal.boards.toolchain import Toolchain
from preictal.export import interpreter_arena

_compile = Toolchain.compile
_measure_arena = cache(interpreter_arena._measure)
_objects = defaultdict(list)
"""For each command, the objects that it has made, each with the content of its files by their names."""


def _contents(folder, names):
    return {name: (folder / name).read_bytes() for name in names if (folder / name).is_file()}


def _compile_once(tools, source, output, options, folder):
    earlier = _objects[tools, str(source), tuple(options)]
    for made, files in earlier:
        if _contents(folder, files) == files:
            (folder / output).write_bytes(made)
            return
    _compile(tools, source, output, [*options, "-MMD", "-MF", "files.d"], folder)
    rule = (folder / "files.d").read_text(encoding="utf-8").replace("\\\n", " ")
    _target, *names = shlex.split(rule.replace("'", r"\'"))
    files = _contents(folder, names)
    if str(source) in files and files.keys() == set(names):  # or else a name was not read rightly
        earlier.append(((folder / output).read_bytes(), files))


@contextmanager
def reusing_builds():
    with (
        patch.object(Toolchain, "compile", _compile_once),
        patch.object(interpreter_arena, "_measure", _measure_arena),
    ):
        yield


@pytest.fixture(scope="module", autouse=True)
def reused_builds():
    """conftest.py imports this for all tests."""
    with reusing_builds():
        yield
