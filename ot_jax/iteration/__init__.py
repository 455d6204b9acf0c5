"""What all solvers share. None of it knows a geometry.

loop, packed          the one loop, and its form on a GPU
dual                  what an entropic solver must give: one plain step
conjugate_gradients   the next point, from that step
annealing             the temperatures, and when to stop
equation, implicit    derivatives from the equation that a solution meets
linear, gmres         their linear solve. Unlike conjugate gradients, it holds in light entries and at saddles
unrolled, undefined   derivatives through the steps, and results that have none
status, progress      how the user is told
roots, simplex        scalar equations, and small quadratic programs
"""
