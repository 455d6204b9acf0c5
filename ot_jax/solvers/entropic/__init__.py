"""Entropic transport between two measures, balanced or not, and the Sinkhorn divergence.

`Accelerated` runs the steps of `alternating`, `unbalanced` or `partial`, and `Guarded` watches the value's
error. That error is priced from 16 rows of the cost. A measure against itself takes averaged steps.

A Newton step of `Guarded` counts as one step, though each of its products costs about one. In all they add at
most twice `max_steps`. There are none with `tol=0`, `anderson=0` or `Unrolled`.
"""
