"""Unregularised transport on the line."""
