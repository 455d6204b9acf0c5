"""Streaming kernels for TPU and GPU. This package is imported only when a kernel is wanted."""
