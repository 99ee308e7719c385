"""Write the pages of the API reference, and the page of the command's options.

A name is public if it is in an `__all__`, or if the manual imports it or gives its dotted path.
"""

import ast
import contextlib
import importlib
import inspect
import io
import re
from collections import defaultdict
from collections.abc import Iterator

from sphinx.application import Sphinx

from bluesky_loggp.legacy import MOVED

from . import examples

PACKAGES = ("bluesky_loggp", "sim_devices")
FOLDER = examples.DOCS / "reference" / "api"


def public_names() -> dict[str, list[str]]:
    """The names that each module offers. The outermost modules come first."""
    names = defaultdict(set)
    for module, name in (*_exported(), *_in_the_manual()):
        if f"{module}.{name}".removeprefix("bluesky_loggp.") not in MOVED:
            names[module].add(name)
    order = sorted(names, key=lambda module: (PACKAGES.index(module.split(".")[0]), module.count("."), module))
    return {module: sorted(names[module], key=str.lower) for module in order}


def _exported() -> Iterator[tuple[str, str]]:
    for package in PACKAGES:
        for file in (examples.ROOT / package).glob("**/*.py"):
            module = ".".join(file.relative_to(examples.ROOT).with_suffix("").parts).removesuffix(".__init__")
            if "._" not in module and re.search(r"^__all__\b", file.read_text(encoding="utf-8"), re.MULTILINE):
                yield from ((module, name) for name in importlib.import_module(module).__all__)


def _in_the_manual() -> Iterator[tuple[str, str]]:
    ours = rf"(?:{'|'.join(PACKAGES)})(?:\.\w+)*"
    for page in examples.DOCS.glob("**/*.md"):
        text = page.read_text(encoding="utf-8")
        for line in re.findall(rf"^from {ours} import (?:\([^)]*\)|.*)", text, re.MULTILINE):
            statement = ast.parse(line).body[0]
            yield from ((statement.module, alias.name) for alias in statement.names)
        yield from re.findall(rf"`({ours})\.(\w+)", text)


def _members(module: str, names: list[str]) -> dict[str, object]:
    """The functions, classes and constants among `names`. A name that does not exist raises an ImportError."""
    members = {}
    for name in names:
        try:
            member = getattr(importlib.import_module(module), name)
        except AttributeError:
            member = importlib.import_module(f"{module}.{name}")
        if not inspect.ismodule(member):
            members[name] = member
    return members


def _entry(name: str, member: object, public: set[int]) -> str:
    if inspect.isroutine(member):
        return f".. autofunction:: {name}"
    if not inspect.isclass(member):
        return f".. autodata:: {name}" + ("" if isinstance(member, int | float | str | tuple) else "\n   :no-value:")
    options = [":show-inheritance:"]
    if attributes := _attributes(member, public):
        options += [f":members: {', '.join(attributes)}", ":undoc-members:"]
    return "\n   ".join([f".. autoclass:: {name}", *options])


def _attributes(kind: type, public: set[int]) -> list[str]:
    """A class's own, and those of its bases that are ours but have no entry. Overrides need a text of their own."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith(PACKAGES)]
    shown = [base for base in ours if base is kind or id(base) not in public]
    elsewhere = {name for base in kind.__mro__ if base not in shown for name in vars(base)}
    found = {name: value for base in reversed(shown) for name, value in vars(base).items() if name[0] != "_"}
    return sorted(name for name, value in found.items() if name not in elsewhere or value.__doc__)


def api_pages() -> dict[str, str]:
    """A page for each module. What several modules offer is described at the outermost, and linked from the others."""
    modules = {module: _members(module, names) for module, names in public_names().items()}
    public = {id(member) for members in modules.values() for member in members.values()}
    homes: dict[tuple[int, str], str] = {}
    pages = {}
    for module, members in modules.items():
        paths = {name: homes.setdefault((id(member), name), f"{module}.{name}") for name, member in members.items()}
        own = [name for name, path in paths.items() if path == f"{module}.{name}"]
        if not own:
            continue
        parts = [f"{module}\n{'=' * len(module)}", f".. automodule:: {module}"]
        parts.append("\n   ".join([".. autosummary::\n   :nosignatures:\n", *own]))
        if others := [f":py:obj:`~{path}`" for name, path in paths.items() if name not in own]:
            parts.append(f"It also offers {', '.join(others)}.")
        parts += [_entry(name, members[name], public) for name in own]
        pages[module] = "\n\n".join(parts) + "\n"
    return pages


def former_names_page() -> str:
    rows = [f"* `{former}` is now `{present}`." for former, present in sorted(MOVED.items())]
    introduction = "These names below `bluesky_loggp` still work, so that older programs do."
    return "\n".join(["Former names\n============\n", f"{introduction}\n", *rows, ""])


def _help(*arguments: str) -> str:
    text = io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.suppress(SystemExit):
        importlib.import_module("bluesky_loggp.cli").main([*arguments, "--help"])
    return text.getvalue()


def command_page() -> str:
    parts = ["The command\n==========="]
    overview = _help()
    for command in ("", *re.findall(r"^    (\w\S*)", overview, re.MULTILINE)):
        if command:
            parts.append(f"{command}\n{'-' * len(command)}")
        lines = (_help(command) if command else overview).splitlines()
        parts.append("\n   ".join([".. code-block:: text\n", *lines]))
    return "\n\n".join(parts) + "\n"


def _write_pages(app: Sphinx) -> None:
    texts = api_pages() | {"command": command_page(), "former-names": former_names_page()}
    pages = {FOLDER / f"{name}.rst": text for name, text in texts.items()}
    FOLDER.mkdir(exist_ok=True)
    for outdated in set(FOLDER.iterdir()) - set(pages):
        outdated.unlink()
    for path, text in pages.items():
        path.write_text(text, encoding="utf-8")


def _hide_stock_text(app: Sphinx, what: str, name: str, member: object, options: object, lines: list[str]) -> None:
    """A NamedTuple's field, and a constant without a comment, have Python's text about their type."""
    is_field = "".join(lines).startswith("Alias for field number")
    if is_field or (what == "data" and str(type(member).__doc__).startswith("".join(lines[:1]))):
        lines.clear()


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", _write_pages)
    app.connect("autodoc-process-docstring", _hide_stock_text)
    return {"parallel_read_safe": True}
