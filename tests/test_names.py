"""A class's name means one thing in the whole package."""

import ast
from collections import defaultdict

from tests.helpers import ROOT


def defined_twice(folder):
    files = defaultdict(list)
    for file in sorted(folder.rglob("*.py")):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                files[node.name].append(file.relative_to(folder).as_posix())
    return {name: places for name, places in files.items() if len(places) > 1}


def test_no_two_classes_have_one_name():
    assert defined_twice(ROOT / "bluesky_loggp") == {}


def test_a_second_class_is_found_even_inside_a_function(tmp_path):
    (tmp_path / "inner").mkdir()
    (tmp_path / "a.py").write_text("class Box: ...\nclass Fit: ...\n")
    (tmp_path / "inner" / "b.py").write_text("def make():\n    class Box: ...\n")
    assert defined_twice(tmp_path) == {"Box": ["a.py", "inner/b.py"]}
