"""Barycenters on a fixed support."""
