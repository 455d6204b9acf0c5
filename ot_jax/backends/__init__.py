"""How the n*m pairs are visited. `base.Backend` is the interface.

Four `Scaling`s keep the entries that a solver needs within float32's range:

    kernel      a plan's potentials: for plans, soft-minima and derivatives
    anchored    each column peaks at 1, near the present potentials: for Sinkhorn's steps
    gibbs       the least costs of the rows and columns: for barycenters, whose measures share it
    reduced     a potential and its c-transform: for certified solvers, at any temperature

A grid overrides the last three, since r and s do not separate over its axes, and those have forms that do.
"""
