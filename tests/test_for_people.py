"""The start-up profile and the manual's examples all run."""

import os
import re
import shutil

import nbformat
import pytest
from matplotlib.image import imread
from nbclient import NotebookClient

import bluesky_loggp
from docs.tools import examples, tutorials
from tests.helpers import ROOT, SLICE, python

PAGES = examples.pages()
TUTORIALS = [page for page in PAGES if page.is_tutorial]
OTHERS = [page for page in PAGES if not page.is_tutorial]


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
    for name in ("MPLBACKEND", "DISPLAY", "WAYLAND_DISPLAY"):  # it must start without a display
        environment.pop(name, None)
    session = "%mov tas (2,2,0,0)\n%wh\n%wa\n%ct\nRE(rel_scan([detector], tas.a3, -0.1, 0.1, 2)); print(wh)\n"
    session += "fit_peaks, fit_map, fit_model, plot_fit, write_report, qe_maps, steer, const_q, align_crystal\n"
    session += f"RE(qe_map([detector], tas, **{SLICE}, max_points=3, agent='published'))"
    session += "; print(len(db[-1].table()), replay(db[-1]))"
    printed = python("-m", "IPython", f"--profile-dir={profile}", "-c", session, env=environment, cwd=tmp_path)
    assert "3 <LogGPAgent" in printed
    assert "Traceback" not in printed
    assert printed.count("h = 2.0000   k = 2.0000   l = 0.0000   en = 0.0000 meV") == 2
    assert re.search(r"tas_a4 +-63.98\d+ +-125", printed)
    assert re.search(r"detector_monitor +\d+", printed)
    assert re.findall(r"\| +seq_num \| +time \| +(\w+)", printed) == ["tas_a3"]  # and no table of the map


def run_selected(request, pages):
    """Run those of the pages whose tests were selected. `make docs` takes its pictures from this run."""
    selected = [item.callspec.params.get("page") for item in request.session.items if hasattr(item, "callspec")]
    examples.run([page for page in pages if any(page is other for other in selected)])


@pytest.fixture(scope="module")
def tutorials_ran(request):
    run_selected(request, TUTORIALS)


@pytest.fixture(scope="module")
def others_ran(request):
    run_selected(request, OTHERS)


@pytest.mark.xdist_group("tutorials")
@pytest.mark.timeout(480)
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.path.name)
def test_a_tutorial_runs_and_draws(page, tutorials_ran):
    assert page.faults() == []
    pictures = [imread(path)[..., :3] for path in page.folder.glob("*.png")]
    assert len(pictures) >= 2
    assert min(picture.std() for picture in pictures) > 0.05


@pytest.mark.xdist_group("pages")
@pytest.mark.timeout(480)
@pytest.mark.parametrize("page", OTHERS, ids=lambda page: page.path.name)
def test_a_pages_examples_run_in_order_and_print_what_it_says(page, others_ran):
    assert page.faults() == []


def test_no_two_pages_share_a_folder_of_pictures():
    assert len({page.folder for page in PAGES}) == len(PAGES)


@pytest.mark.parametrize("tutorial", TUTORIALS, ids=lambda page: page.path.name)
def test_a_tutorials_notebook_has_its_code_and_no_dead_links(tutorial):
    notebook = tutorials.notebook(tutorial)
    nbformat.validate(notebook)
    code = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    assert code == [block.strip() for block in tutorial.blocks]
    assert not any(re.search(r"\]\((?!http)", cell.source) for cell in notebook.cells if cell.cell_type == "markdown")


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_notebook_shows_the_live_figure_and_a_stored_run(tmp_path, catalog_path, monkeypatch):
    """A notebook's kernel has an event loop of its own, and draws into the page."""
    cells = [
        "from bluesky import RunEngine\n"
        "from bluesky_loggp import LiveMap, open_catalog, plot_run, qe_map\n"
        "from sim_devices import simulated_tas\n"
        "live = LiveMap()\n"
        "RE = RunEngine(during_task=live)\n"
        f"db = open_catalog({str(catalog_path)!r}, RE)\n"
        "tas, detector = simulated_tas('phonon')",
        f"RE(qe_map([detector], tas, **{SLICE}, max_points=5), live)",
        "figure = plot_run(db[-1])",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    NotebookClient(notebook, timeout=200).execute(cwd=tmp_path)
    pictures = [sum("image/png" in output.get("data", {}) for output in cell.outputs) for cell in notebook.cells]
    assert pictures == [0, 1, 1]
    assert not any("Traceback" in output.get("text", "") for cell in notebook.cells for output in cell.outputs)
