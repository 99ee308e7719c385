"""Stored runs: the layout of their documents, the catalog, and replay."""

from .catalog import open_catalog
from .earlier import EarlierPoints, earlier_points
from .export import export_run
from .layout import FORMAT_VERSION
from .record import RunRecord
from .replaying import replay

__all__ = ["FORMAT_VERSION", "EarlierPoints", "RunRecord", "earlier_points", "export_run", "open_catalog", "replay"]
