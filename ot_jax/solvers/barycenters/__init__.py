"""Barycenters on a fixed support.

One kernel serves all the measures by plain products, which mark the sums that may have underflowed. A step is
redone exactly only if those sums carry mass.
"""
