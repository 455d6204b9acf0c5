"""Exact transport and assignments.

results      certificate   on a CPU   on an accelerator
    assignment    assignment   pairing       paths      warpgroup, or forests
    Exact()       transport    vertex        pivots     wide_pivots

The two share their start (`sketch`), their bounds (`bracket`) and their derivative (`value`). `simplex` runs
the rounds on a `Network`, which offers it arcs: `networks` from a pass of `pricing`, or `lattice` from the
edges of an l1 grid. Partial transport adds a `dustbin` to each side.

Both run inside `with_float64`. The CPU's forms are scalar programs on `core.tables`, in which an operation
takes about three times as long as in C. tests/core/test_tables.py checks that each is still one kernel.
"""
