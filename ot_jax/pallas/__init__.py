"""Streaming kernels for TPU and GPU. This package is imported only when a kernel is wanted.

`arithmetic` writes each reduction once, on the operations of a `Tile`. A driver lays the tile out for its
hardware, and launches it. `backends.accelerators` holds the table of drivers, `backends.dispatch` makes the
last choice while a program is lowered, and `core.linear` lets JAX transpose a kernel's product.
"""
