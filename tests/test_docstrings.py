"""The API reference is generated from docstrings, so those of the top-level names must be complete."""

import inspect
import re

import pytest

import bluesky_loggp


def sections(docstring):
    """The text under each NumPy-style heading."""
    _, *parts = re.split(r"^([A-Z][A-Za-z ]+)\n-{3,}\n", docstring, flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described(section):
    """The names that have an indented description below them. Several may share one: `a, b : float`."""
    entries = re.findall(r"^(\S[^:\n]*).*\n +\S", section, flags=re.MULTILINE)
    return {name.strip(" \\*") for entry in entries for name in entry.split(",")}


def faults(member):
    found = sections(inspect.cleandoc(member.__doc__ or ""))
    documented = described(found.get("Parameters", "")) | described(found.get("Other Parameters", ""))
    signature = inspect.signature(member)
    open_ended = {name for name, p in signature.parameters.items() if p.kind is p.VAR_KEYWORD}
    missing = set(signature.parameters) - documented
    unknown = documented - set(signature.parameters)
    if open_ended:  # it is described by its own name, or by the keywords that it stands for
        missing -= open_ended if unknown else set()
        unknown = set()
    result = [f"Parameters lacks {name}" for name in sorted(missing)]
    result += [f"Parameters has {name}, which is no parameter" for name in sorted(unknown)]
    gives_something = not inspect.isclass(member) and signature.return_annotation not in (None, "None")
    if gives_something and not found.get("Returns", "").strip():
        result.append("Returns is missing")
    return result


@pytest.mark.parametrize("name", bluesky_loggp.__all__)
def test_a_public_name_documents_its_parameters_and_what_it_returns(name):
    assert faults(getattr(bluesky_loggp, name)) == []


def test_an_incomplete_or_outdated_docstring_is_found():
    def scan(start, stop, steps, seconds) -> list:
        """Scan.

        Parameters
        ----------
        start, stop : float
            The ends.
        steps : int
        monitor : int
            The preset.
        """

    assert faults(scan) == [
        "Parameters lacks seconds",
        "Parameters lacks steps",
        "Parameters has monitor, which is no parameter",
        "Returns is missing",
    ]
