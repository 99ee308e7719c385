"""The start-up profile, the notebooks and the manual's examples all run."""

import os
import re
import shutil

import nbformat
import pytest
from nbclient import NotebookClient

import bluesky_loggp
from tests.helpers import ROOT, SLICE, python

PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()]
PAGES.remove(ROOT / "docs" / "deployment.md")  # it needs servers, so tests/facility runs it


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


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_draw(path, tmp_path, empty_catalog, monkeypatch):
    shutil.copytree(empty_catalog, tmp_path / "runs")
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
    assert not any("Traceback" in output.get("text", "") for output in outputs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_in_order_and_print_what_it_says(page, tmp_path, empty_catalog):
    shutil.copytree(empty_catalog, tmp_path / "runs")
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    printed = python("-c", code, cwd=tmp_path)
    assert printed.splitlines() == re.findall(r"^print\(.*  # (.*)$", code, re.MULTILINE)
