"""Barycenters on a fixed support.

One kernel serves all the measures by plain products, which mark the sums that may have underflowed. A step is
redone exactly only if those sums carry mass.

`equation` has the step, and `tangent` its linear form. That serves both `derivative` and the `fitting` of
coordinates. The debiased scaling d is solved for within each step, so the potentials see a concave dual.
"""
