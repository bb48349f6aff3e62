"""The `Problem` of a state that repeats in a larger cell."""
