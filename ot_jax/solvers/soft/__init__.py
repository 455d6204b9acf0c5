"""Sorting, ranking and selection, made smooth by transport."""
