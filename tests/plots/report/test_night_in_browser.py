"""The report on a night with a path, a lost beam, a change of mind and hostile names, in a real browser."""

import os
import shutil

import pytest
from bluesky import RunEngine

from bluesky_loggp import qe_maps, steer, write_report
from bluesky_loggp.runs.summary import RunSummary
from sim_devices import simulated_tas
from tests.helpers import Documents
from tests.plots.report.reading import HOSTILE, Read

pytestmark = pytest.mark.xdist_group("report on a night")

# Or Chromium would call its makers.
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
MAPS = [
    {"name": "scan", "origin": (0.7, 0.7, 3), "en": (2, 6), "max_points": 8},
    {"name": HOSTILE, "path": [(1, 1, 3), (1.3, 1.3, 3), (1.3, 1.3, 3.3)], "en": (2, 6)},
]


@pytest.fixture(scope="module")
def night(loop):
    tas, detector = simulated_tas("phonon", seed=0)
    detector.drop_beam(60, after=200)
    documents = Documents()

    def change_mind(name, document):
        if name == "descriptor" and document["name"] == "primary" and len(documents.of("start")) == 1:
            steer(mask={"en": (5.8, None)}, map="scan")

    maps = [MAPS[0], {**MAPS[1], "path_labels": ["Gamma", "$M", "K"], "max_points": 40}]
    plan = qe_maps([detector], tas, maps, hours=2, md={"sample": HOSTILE})
    RunEngine(loop=loop, context_managers=[])(plan, [documents, change_mind])
    return documents


@pytest.fixture(scope="module")
def path(night, tmp_path_factory):
    return write_report(night, tmp_path_factory.mktemp("report") / "night.html")


def runs_of(documents):
    starts = [number for number, (name, _) in enumerate(documents) if name == "start"]
    return [documents[begin:end] for begin, end in zip(starts, [*starts[1:], None], strict=True)]


def test_the_page_has_the_whole_night(night, path):
    page = Read(path)
    summaries = [RunSummary.of(run) for run in runs_of(night)]
    assert "This page lacks" not in page.text
    assert f"Night {night.start['night_uid'][:8]}" in page.top
    assert "The night finished: no map needs more time" in page.top
    assert f"Maps 2 Points {sum(summary.points for summary in summaries)} " in page.top
    assert all(summary.uid[:8] in page.sections["Where the time went"] for summary in summaries)
    assert "no beam" in page.sections["Faults"]
    assert "en from 5.8 is masked" in page.sections["Changes of mind"]
    assert "Q from Gamma (1, 1, 3) by $M" in page.sections[HOSTILE]
    assert any(caption.startswith("The cut at Q = ") for caption in page.pictures)


def test_a_night_that_broke_off_between_two_turns_is_not_called_finished(night, report):
    page = report(runs_of(night)[0])
    assert "Another turn may follow" in page.top
    assert "not begun" in page.sections["The maps"]


def test_one_map_of_a_night(night, report):
    page = report(runs_of(night)[0], whole_night=False)
    assert page.top.startswith("scan: Run ")
    assert "The maps" not in page.sections


@pytest.fixture(scope="module")
def browser():
    executable = shutil.which("chromium")
    if executable is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the report's test needs a browser: install chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=QUIET)


def test_it_reads_on_a_desk_and_on_a_phone(browser, path):
    page = browser.new_page()
    requests = []
    complaints = []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("dialog", lambda dialog: complaints.append(dialog.message) or dialog.dismiss())
    page.goto(path.as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert page.locator("script, [onerror]").count() == 0
    assert page.locator("h2.chapter").last.inner_text() == HOSTILE
    assert page.evaluate("[...document.links].every(a => document.getElementById(a.hash.slice(1)))")

    table = page.locator("details", has_text="The plan's arguments").first
    assert not table.locator("table").is_visible()
    table.locator("summary").click()
    assert table.locator("table").is_visible()
    page.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")

    for width, side_by_side in ((1280, True), (360, False)):
        page.set_viewport_size({"width": width, "height": 740})
        assert page.evaluate("document.documentElement.scrollWidth") == width
        images = page.evaluate("[...document.images].map(i => [i.naturalWidth, i.width, i.x + i.width, i.y])")
        assert len(images) >= 6
        assert all(natural > 600 and shown > 300 and right <= width for natural, shown, right, _ in images)
        assert (len({top for *_, top in images}) < len(images)) == side_by_side
        message = page.locator("section", has_text="Counts that are left out").locator("td").last.bounding_box()
        assert message["x"] + message["width"] <= width
    assert complaints == []
