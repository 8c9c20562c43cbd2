"""One self-contained page that a modeller can send to a decision maker."""

from epiopt.reporting.result import Report, report

__all__ = ["Report", "report"]
