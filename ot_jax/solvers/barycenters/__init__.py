"""Barycenters on a fixed support.

The sums are plain products, which mark those that may have underflowed. They are redone exactly only if those
carry mass. On grids and large supports one kernel serves all the measures. On small or separate supports,
each measure's kernel is scaled to its potential, and so does not underflow at any epsilon.

`equation` has the step, and `tangent` its linear form. That serves both `derivative` and the `fitting` of
coordinates. The debiased scaling d is solved for within each step, so the potentials see a concave dual.

`marginals` has all that rho changes in the step, and `unbalanced` what it adds.
"""
