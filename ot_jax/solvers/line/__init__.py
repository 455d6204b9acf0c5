"""Unregularised transport on the line.

On an accelerator the plan comes from cumulative sums and a merge. A CPU takes the loops of `serial`, which
are a hundred times slower if XLA does not make each one kernel: run the benchmark after changing one.

Under the KL penalty a barycenter first drops each point that costs over 20 rho to reach from some measure.
"""
