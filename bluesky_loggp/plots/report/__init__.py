"""One HTML page on a run, a chain of resumed runs or a night."""

from .writing import write_report

__all__ = ["write_report"]
