"""Gromov-Wasserstein: transport between spaces that share no cost.

A step replaces the distortion by its gradient at the last plan, and solves that transport problem. Squared
distances have rank d + 2, so between two clouds that gradient is itself a squared distance (Zhang, Goldfeld,
Mroueh and Sriperumbudur). The iterate is then a small matrix, and every back end serves.

    inputs, spaces    the checks, and each side's costs as a low-rank product or a matrix
    problem           a plan's moments, the gradient that they give, its geometry, and the best mass
    starts            the race among starts, on 64 cells a side
    descent, linear   the entropic iteration, and one step's transport, whose tolerance follows the outer move
    anderson          its extrapolation. The problem is not concave, so conjugate gradients do not apply
    equation          what is read from a plan, and the equation for its derivatives
    frank_wolfe       the iteration at epsilon = 0
    solve             the choice among runs, and the solution with its derivatives

`geometry.bridge` lets a step's plan keep the caller's points and shapes, and `backends.shifted` adds the row
and column terms that an unbalanced step cannot ignore.
"""
