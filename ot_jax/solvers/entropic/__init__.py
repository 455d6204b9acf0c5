"""Entropic transport between two measures, balanced or not, and the Sinkhorn divergence.

    marginal          what the marginals must do. `penalty` and `partial` relax them
    problem, inputs   the problem as an equation, from which derivatives come, and its checks
    semidual          its fast step, which `iteration.annealing` accelerates
    accuracy          when to stop: the value's error is priced from 16 rows of the cost
    measured          the error of the plan that is returned
    solve             one solve, from `options` and a start to a differentiable `solution`

A step is one sweep over the pairs. Partial transport takes the rows once more, for its threshold.
"""
