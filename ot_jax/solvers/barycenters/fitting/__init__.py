"""Fitting the barycentric coordinates of one target, and their derivative."""
