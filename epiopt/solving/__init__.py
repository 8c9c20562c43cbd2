"""Solving a problem by a method, verifying what it claims, and presenting the answer."""
