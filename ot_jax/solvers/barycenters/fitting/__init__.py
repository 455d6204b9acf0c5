"""Fitting the barycentric coordinates of one target, and their derivative.

Each step solves the barycenter and its adjoint, from the last ones and only as accurately as it needs.

    objective     makes the loss's gradient, and a model of its Hessian, from the linearised step
    newton        takes quasi-Newton steps on the simplex
    annealing     starts those at a warmer epsilon
    sensitivity   differentiates the minimum
"""
