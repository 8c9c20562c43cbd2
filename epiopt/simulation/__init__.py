"""Adaptive stiff integration of a model under any policy."""
