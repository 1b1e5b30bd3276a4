"""Filling the C templates. Users' text reaches C only as escaped string literals."""

import re
import textwrap
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ..core.errors import InputError
from ..core.frontend.contact import Contact

KERNELS = Path(__file__).with_name("kernels")
TEMPLATES = Path(__file__).with_name("templates")


def check_name(name: str) -> None:
    """A library's name becomes file names, a CMake target and the prefix of its C symbols."""
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,31}", name) or re.match("pi(_|$)", name):
        raise InputError(
            f"{name!r} cannot name a C library. Use up to 32 small letters, digits and underscores, starting "
            "with a letter and not with pi_."
        )


def kernel_files(headers: Iterable[str]) -> dict[str, str]:
    return {header: (KERNELS / header).read_text(encoding="utf-8") for header in headers}


def c_list(members: Iterable[object]) -> str:
    """The initializer of an array or a structure, on one line."""
    return "{" + ", ".join(map(str, members)) + "}"


def c_string(text: str) -> str:
    escaped = re.sub(
        rb"[^A-Za-z0-9 _+.-]", lambda match: b"\\%03o" % match[0][0], text.encode(errors="replace")
    )
    return f'"{escaped.decode()}"'


def _array(kind: str, name: str, values: Any, storage: str = "static const") -> str:
    flat = np.ravel(values).tolist()
    body = textwrap.fill(", ".join(map(str, flat)), 110, initial_indent="    ", subsequent_indent="    ")
    return f"{storage} {kind} {name}[{len(flat)}] = {{\n{body}\n}};"


def _contact_plan(contact: Contact) -> str:
    numbers = ", ".join(map(str, contact.numbers))
    return f"{{\n    {numbers},\n    {c_list(contact.lines)}, {c_list(contact.loud)}\n}}"


@cache
def _environment(folder: Path) -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(folder),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["c_string"] = c_string
    environment.filters["contact_plan"] = _contact_plan
    environment.globals["array"] = _array
    return environment


def render(template: str, name: str, folder: Path, **values: Any) -> str:
    check_name(name)
    return _environment(folder).get_template(f"{template}.j2").render(name=name, NAME=name.upper(), **values)
