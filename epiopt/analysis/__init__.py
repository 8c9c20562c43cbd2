"""What a model does without control: R0, its equilibria, and how they move with a parameter."""

from epiopt.analysis.result import Analysis, analyze

__all__ = ["Analysis", "analyze"]
