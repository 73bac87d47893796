"""A result as one HTML page that needs no other file, no network and no scripts."""

from jaxga.analysis.report.page import write_report

__all__ = ["write_report"]
