"""The start-up profile, the notebooks and the manual's examples all run."""

import os
import re
import shutil

import nbformat
import pytest
from nbclient import NotebookClient

import bluesky_loggp
from tests.helpers import ROOT, SLICE, python

PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))) if "```python" in page.read_text()]
PAGES.remove(ROOT / "docs" / "how-to" / "deployment.md")  # it needs servers, so tests/facility runs it
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def test_every_public_name_imports():
    assert [getattr(bluesky_loggp, name).__name__ for name in bluesky_loggp.__all__] == bluesky_loggp.__all__


def test_the_ipython_profile_gives_an_engine_a_catalog_devices_and_plans(tmp_path, catalog_path):
    profile = shutil.copytree(ROOT / "profile_startup", tmp_path / "profile")
    environment = {
        **os.environ,
        "IPYTHONDIR": str(tmp_path),
        "BLUESKY_LOGGP_CATALOG": str(catalog_path),
        "BLUESKY_LOGGP_SPEEDUP": "1e5",
    }
    session = f"RE(qe_map([detector], tas, **{SLICE}, max_points=3, agent='published'))"
    session += "; print(len(db[-1].table()), replay(db[-1]))"
    printed = python("-m", "IPython", f"--profile-dir={profile}", "-c", session, env=environment, cwd=tmp_path)
    assert "3 <LogGPAgent" in printed
    assert "Traceback" not in printed


def folder_for(path, tmp_path_factory, empty_catalog):
    folder = tmp_path_factory.mktemp(path.stem)
    shutil.copytree(empty_catalog, folder / "runs")
    return folder


@pytest.fixture(scope="module")
def executed(tmp_path_factory, empty_catalog):
    """The cells of each notebook. They share a kernel, which saves importing for each, but no names or files."""
    cells, whole = {path: nbformat.read(path, as_version=4).cells for path in NOTEBOOKS}, nbformat.v4.new_notebook()
    for path in NOTEBOOKS:
        folder = str(folder_for(path, tmp_path_factory, empty_catalog))
        whole.cells += [nbformat.v4.new_code_cell(f"%reset -f\n__import__('os').chdir({folder!r})"), *cells[path]]
    for number, cell in enumerate(whole.cells):
        cell.id = f"cell-{number}"
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MPLBACKEND")
        patch.setenv("IPYTHONDIR", str(tmp_path_factory.mktemp("ipython")))
        NotebookClient(whole, timeout=200, allow_errors=True).execute()
    return cells


@pytest.mark.xdist_group("notebooks")
@pytest.mark.timeout(480)
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_and_draw(path, executed):
    outputs = [output for cell in executed[path] for output in cell.get("outputs", [])]
    assert ["\n".join(output.traceback) for output in outputs if output.output_type == "error"] == []
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
    assert not any("Traceback" in output.get("text", "") for output in outputs)


@pytest.fixture(scope="module")
def page_folders(tmp_path_factory, empty_catalog):
    folders = {page: folder_for(page, tmp_path_factory, empty_catalog) for page in PAGES}
    for page, folder in folders.items():
        (folder / "example.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)))
    python(ROOT / "tests" / "run_pages.py", *folders.values())
    return folders


@pytest.mark.xdist_group("pages")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_in_order_and_print_what_it_says(page, page_folders):
    code, printed = ((page_folders[page] / name).read_text() for name in ("example.py", "printed.txt"))
    assert printed.splitlines() == re.findall(r"^print\(.*  # (.*)$", code, re.MULTILINE)
