"""Tables of distances between collections of point clouds.

For small clouds most of the time would go to compiling. So outside jit `brief` runs first, with a quarter of
the kernels. If it is slow on a sample of 32 pairs, or fails on a quarter of them, all go to the full solver.
"""
