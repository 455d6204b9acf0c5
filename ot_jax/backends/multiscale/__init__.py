"""The back end for many points in few dimensions, which visits only some tiles of pairs one by one.

tree        the k-d tree, and the coarse points
    selection   brackets on every tile's sums, and the choice of tiles
    expansion   smooth tiles, from moments
    products    the kernel. Each product chooses tiles for its own vector, so no list goes stale

A CPU does not vectorise a loop that reads a dynamic slice, and is then six times slower. So these files, and
`banded`, gather two or more blocks at a time.
"""
