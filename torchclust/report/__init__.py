"""The report and the tables of an analysis or of a replication, as the commands write them."""

from .folders import write_report

__all__ = ["write_report"]
