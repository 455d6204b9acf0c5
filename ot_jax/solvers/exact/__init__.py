"""Exact transport and assignments."""
