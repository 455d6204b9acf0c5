"""Barycenters with no fixed support, for the squared cost."""
