"""Scan files of the facilities, and plain tables: one module a format."""

from .errors import MAX_BYTES, MAX_FILES, MAX_ROWS, ScanError, ScanWarning
from .header import Header
from .reading import headers_of, read_frame, read_header, read_scans

__all__ = [
    "MAX_BYTES",
    "MAX_FILES",
    "MAX_ROWS",
    "Header",
    "ScanError",
    "ScanWarning",
    "headers_of",
    "read_frame",
    "read_header",
    "read_scans",
]
