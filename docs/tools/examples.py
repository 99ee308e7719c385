"""Run the `python` blocks of the manual's pages, and keep what they print, show and draw.

The tests and Sphinx share the outcomes, so an example runs again only when it or the package has changed.
"""

import ast
import functools
import hashlib
import io
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent
ROOT = DOCS.parent
PICTURES = DOCS / "pictures"
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```$", re.DOTALL | re.MULTILINE)

# No example needs a display or EPICS. More than one thread only slows their small matrices.
ENVIRONMENT = {
    "OPHYD_CONTROL_LAYER": "dummy",
    "EPICS_CA_AUTO_ADDR_LIST": "NO",
    "EPICS_CA_ADDR_LIST": "127.0.0.1",
    "MPLBACKEND": "agg",
    "OMP_NUM_THREADS": "1",
}
_NEED_SERVERS = {"deployment"}  # tests/facility runs this page


@dataclass(frozen=True)
class Outcome:
    digest: str  # of the code that gave it
    printed: list[str]  # the lines from the page's own calls of print
    values: list[str]  # for each block, what a prompt would show for its last line
    error: str


@dataclass(frozen=True)
class Page:
    path: Path

    @property
    def blocks(self) -> list[str]:
        return PYTHON_BLOCK.findall(self.path.read_text(encoding="utf-8"))

    @property
    def is_tutorial(self) -> bool:
        return self.path.parent.name == "tutorials"

    @property
    def folder(self) -> Path:
        return PICTURES / self.path.stem

    @property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps([_source_digest(), self.blocks]).encode()).hexdigest()

    def outcome(self) -> Outcome | None:
        """None unless the examples have run as they now stand."""
        try:
            outcome = Outcome(**json.loads((self.folder / "outcome.json").read_text()))
        except FileNotFoundError:
            return None
        return outcome if outcome.digest == self.digest else None

    def faults(self) -> list[str]:
        """Where the examples did not do what the page says."""
        outcome = self.outcome()
        if outcome is None:
            return ["its examples have not run"]
        if outcome.error:
            return [outcome.error]
        faults = []
        promised = re.findall(r"^print\(.*  # (.*)$", "\n".join(self.blocks), re.MULTILINE)
        if outcome.printed != promised:
            faults.append(f"it prints {outcome.printed}, and its comments say {promised}")
        shown = re.findall(rf"pictures/{self.path.stem}/([^)\s]+)", self.path.read_text(encoding="utf-8"))
        faults += [f"it shows {name}, which no example saves" for name in shown if not (self.folder / name).exists()]
        return faults


def pages() -> list[Page]:
    """Those that have examples."""
    every = map(Page, [ROOT / "README.md", *sorted(DOCS.glob("**/*.md"))])
    return [page for page in every if page.blocks and page.path.stem not in _NEED_SERVERS]


def run(wanted: Sequence[Page]) -> None:
    """Run the pages in a new process. They share it, which saves importing for each, but no names or files."""
    for page in wanted:
        shutil.rmtree(page.folder, ignore_errors=True)
    command = [sys.executable, "-m", "docs.tools.examples", *(str(page.path) for page in wanted)]
    result = subprocess.run(command, cwd=ROOT, env=os.environ | ENVIRONMENT, capture_output=True, text=True)
    if result.returncode:
        raise RuntimeError(f"The process that runs the examples failed:\n{result.stdout}{result.stderr}")


@functools.cache
def _source_digest() -> str:
    files = [Path(__file__), *ROOT.glob("bluesky_loggp/**/*.py"), *ROOT.glob("sim_devices/**/*.py")]
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()


def _run_block(code: str, label: str, names: dict[str, object]) -> str:
    module = ast.parse(code, label)
    last = module.body.pop() if module.body and isinstance(module.body[-1], ast.Expr) else None
    exec(compile(module, label, "exec"), names)
    if not isinstance(last, ast.Expr):
        return ""
    value = eval(compile(ast.Expression(last.value), label, "eval"), names)
    return "" if value is None else repr(value)


def _run_page(page: Page) -> Outcome:
    digest = page.digest
    printed = io.StringIO()
    names: dict[str, object] = {"print": functools.partial(print, file=printed)}
    values = []
    try:
        for number, code in enumerate(page.blocks, 1):
            values.append(_run_block(code, f"{page.path.name}, block {number}", names))
    except Exception:
        return Outcome(digest, [], [], traceback.format_exc())
    return Outcome(digest, printed.getvalue().splitlines(), values, "")


def _main(paths: Sequence[str]) -> None:
    # Imported here, because they are slow and only this process needs them.
    import matplotlib.pyplot as plt
    import pandas as pd

    from bluesky_loggp.runs.folder import prepare

    pd.set_option("display.width", 100, "display.max_columns", 12)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        empty_catalog = Path(scratch, "empty")
        prepare(empty_catalog)  # once, since making a catalog takes seconds
        for page in map(Page, map(Path, paths)):
            working = Path(scratch, "pages", page.path.stem)
            shutil.copytree(empty_catalog, working / "runs")
            os.chdir(working)
            outcome = _run_page(page)
            plt.close("all")
            page.folder.mkdir(parents=True, exist_ok=True)
            for picture in working.glob("*.png"):
                shutil.copy(picture, page.folder)
            (page.folder / "outcome.json").write_text(json.dumps(asdict(outcome)))
        os.chdir(ROOT)


if __name__ == "__main__":
    _main(sys.argv[1:])
