"""The one reader of tables: matrices, series, policies and case data, however they were saved."""

from epiopt.tables.labelled import read_labelled
from epiopt.tables.series import read_policy, read_series

__all__ = ["read_labelled", "read_policy", "read_series"]
