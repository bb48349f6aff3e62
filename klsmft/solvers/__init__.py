"""Numerical methods that know no physics: roots, steps in time, linear algebra and batching."""
