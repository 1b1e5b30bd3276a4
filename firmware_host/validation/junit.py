"""Results as JUnit XML, which CI systems show as tests."""

from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

from ...core.outputs import Output
from ...core.text import printable

REPORT = Output("a JUnit report", b'errors="0" name="preictal')


def write_junit(
    path: str | Path, suite: str, cases: Mapping[str, str | None], properties: Mapping[str, object]
) -> None:
    """`cases` has each test's reason for failing, or None if it passed."""
    name = printable(suite)
    failures = sum(reason is not None for reason in cases.values())
    counts = {"tests": str(len(cases)), "failures": str(failures), "errors": "0"}
    root = ElementTree.Element("testsuites", counts)
    suite_element = ElementTree.SubElement(root, "testsuite", counts, name=name)
    properties_element = ElementTree.SubElement(suite_element, "properties")
    for key, value in properties.items():
        if value is not None:
            ElementTree.SubElement(properties_element, "property", name=key, value=printable(str(value)))
    for title, reason in cases.items():
        case = ElementTree.SubElement(suite_element, "testcase", classname=name, name=title)
        if reason is not None:
            failure = ElementTree.SubElement(case, "failure", message=printable(reason))
            failure.text = printable(reason)
    ElementTree.indent(root)
    REPORT.write(Path(path), ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n")
