"""Compiling JAX functions once, and keeping them between runs."""
