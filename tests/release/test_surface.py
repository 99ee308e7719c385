"""Programs written for the release keep working: what it offered may grow, and may not change or go."""

import ast
import dataclasses
import importlib
import json
import re
from abc import ABC, abstractmethod
from importlib.metadata import entry_points

import pytest

from bluesky_loggp import replay
from bluesky_loggp.agents import make_agent
from tests.helpers import ROOT
from tests.release import examples, surface


def stored(name):
    return json.loads((examples.STORED / f"{name}.json").read_text())


NAMES = stored("names")
KINDS = stored("kinds")


@pytest.mark.parametrize("module", sorted({path.split(":")[0] for path in NAMES}))
def test_every_offered_name_takes_the_calls_that_it_took(module):
    faults = []
    for path, old in NAMES.items():
        if not path.startswith(f"{module}:"):
            continue
        try:
            thing = surface.resolve(path)
        except AttributeError:
            faults.append(f"{path} is gone")
            continue
        if old["in_all"] and path.split(":")[1] not in importlib.import_module(module).__all__:
            faults.append(f"{path} has left __all__")
        if "same_as" in old and thing is not surface.resolve(old["same_as"]):
            faults.append(f"{path} is no longer {old['same_as']}")
        faults += [f"{path}: {fault}" for fault in surface.broken_promises(old, thing)]
    assert not faults, "\n".join(faults)


def test_objects_have_the_attributes_that_the_manual_used():
    faults = []
    for label, members in stored("attributes").items():
        thing = examples.objects()[label]
        for name, old in members.items():
            if not hasattr(thing, name):
                faults.append(f"{label}: .{name} is gone")
            elif old is not None:
                broken = surface.broken_calls(old, surface.parameters(getattr(thing, name)))
                faults += [f"{label}: .{name}(): {fault}" for fault in broken]
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("module", stored("commands"))
def test_every_command_takes_the_flags_that_it_took(module):
    assert surface.broken_flags(stored("commands")[module], surface.command_line(module)) == []


def test_the_command_is_installed_under_its_name(capsys):
    [script] = entry_points(group="console_scripts", name="bluesky-loggp")
    with pytest.raises(SystemExit, match="0"):
        script.load()(["--help"])
    assert "demo" in capsys.readouterr().out


@pytest.mark.parametrize("what", stored("words"))
def test_the_code_still_uses_the_words_that_deployments_and_stored_runs_hold(what):
    words = stored("words")[what]
    files = [file for folder in (*surface.PACKAGES, "profile_startup") for file in (ROOT / folder).rglob("*.py")]
    quoted = "|".join(f'"{word}"' for word in words)
    texts = [text for file in files if re.search(quoted, text := file.read_text())]
    strings = {node.value for text in texts for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Constant)}
    assert set(words) - strings == set()


@pytest.mark.parametrize("name", KINDS)
def test_every_stored_kind_is_read_and_written_as_it_was(name):
    case = KINDS[name]
    space = (
        replay(examples.read_run(case["space_of"])).space if "space_of" in case else examples.space_for(case["agent"])
    )
    settings = make_agent(case["agent"], space, **case["settings"]).settings()
    assert surface.lost(case["settings"], surface.as_stored(settings)) == []
    if "by_name" in case:
        settings = surface.as_stored(make_agent(case["agent"], space, **case["by_name"]).settings())
        assert surface.lost({key: case["settings"][key] for key in case["by_name"]}, settings) == []


@pytest.mark.parametrize(
    ("later", "fault"),
    [
        (lambda a, b=1, *, c=2: 0, None),
        (lambda a=0, b=1, c=2, d=3, **more: 0, None),
        (lambda a, b=1: 0, "c is gone"),
        (lambda x, b=1, *, c=2: 0, "a is gone"),
        (lambda a, d=0, b=1, *, c=2: 0, "b has moved"),
        (lambda a, *, b=1, c=2: 0, "b was POSITIONAL_OR_KEYWORD"),
        (lambda a, b=5, *, c=2: 0, "the default of b"),
        (lambda a, b, *, c=2: 0, "the default of b"),
        (lambda a, b=1, *, c=2, d: 0, "d is new"),
    ],
)
def test_the_comparison_of_functions_allows_only_additions(later, fault):
    faults = surface.broken_promises(surface.describe(lambda a, b=1, *, c=2: 0), later)
    assert fault in faults[0] if fault else faults == []


def test_the_comparison_of_classes_allows_only_additions():
    @dataclasses.dataclass
    class Grown:
        size: int = 1
        colour: str = ""

        def fit(self, x, steps=3): ...

    class Shrunk(ABC):
        def fit(self):
            return self.more()

        @abstractmethod
        def more(self): ...

    old = {
        "parameters": [],
        "members": {"size": None, "fit": [["x", "POSITIONAL_OR_KEYWORD"]]},
        "settable": [],
        "abstract": [],
        "bases": [],
    }
    assert surface.broken_promises(old, Grown) == []
    assert surface.broken_promises({**old, "bases": ["builtins:ValueError"]}, Shrunk) == [
        ".size is gone",
        ".fit(): x is gone",
        "a subclass must now define more",
        "it is no builtins:ValueError",
    ]


def test_the_comparison_of_flags_allows_only_additions():
    flag = {"values": None, "default": "a", "required": False, "choices": ["a", "b"]}
    assert surface.broken_flags({"--x": flag}, {"--x": {**flag, "choices": ["a", "b", "c"]}, "--y": flag}) == []
    for change in ({"values": 2}, {"default": "b"}, {"required": True}, {"choices": ["a"]}):
        assert len(surface.broken_flags({"--x": flag}, {"--x": flag | change})) == 1
    assert surface.broken_flags({"map": {"flags": {"--x": flag}}}, {"map": {"flags": {}}}) == ["map --x is gone"]
