"""Sorting, ranking and selection, made smooth by transport.

Up to 256 targets, `newton` takes about four steps from the hard sort, at any epsilon. A longer sort takes
Sinkhorn's steps, and `pieces` keeps the gaps between its clusters out of the gradient's round-off.
"""
