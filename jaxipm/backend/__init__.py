"""Batches on CPUs and accelerators. Only this folder uses the internals of JAX and the attributes of XLA."""
