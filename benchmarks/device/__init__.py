"""The pieces of benchmarks/gpu.py.

`plan`, `schedule`, `children` and `report` run in the parent, which imports no JAX and so outlives any crash.
`worker` times one contender at one job of `entropic`, `barycenters` or `certified`.
"""
