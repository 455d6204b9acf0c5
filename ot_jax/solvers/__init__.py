"""Solvers: one algorithm a file. The loop and the derivative rules are in `ot_jax.iteration`."""
