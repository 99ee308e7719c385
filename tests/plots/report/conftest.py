import logging

import pytest

from bluesky_loggp import write_report
from bluesky_loggp.plots.report import blocks, maps
from tests.plots.report.reading import Read


@pytest.fixture
def report(tmp_path, monkeypatch, caplog):
    """Writes and reads a report, in which no part may fail. Figures are made but not rendered, which is their cost."""
    monkeypatch.setattr(blocks.Figure, "savefig", lambda *_, **__: None)
    monkeypatch.setattr(maps, "_PIXELS", 12)
    monkeypatch.setattr(maps, "_PIXELS_OF_OTHERS", 12)

    def write(run, *, whole=True, **options):
        with caplog.at_level(logging.WARNING, blocks.logger.name):
            page = Read(write_report(run, tmp_path / "report.html", **options))
        assert ("This page lacks" not in page.text) == whole, page.top
        return page

    return write
