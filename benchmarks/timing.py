"""Timing two things against each other in one run."""

import time

import jax


def best_of(repeats, *functions):
    """The shortest time of each function, taking turns, after one call each to warm up."""
    times = [[] for _ in functions]
    for _ in range(repeats + 1):
        for function, spent in zip(functions, times, strict=True):
            start = time.perf_counter()
            jax.block_until_ready(function())
            spent.append(time.perf_counter() - start)
    return [min(spent[1:]) for spent in times]


def report(rows):
    """Print (what, baseline, seconds, baseline's seconds) as a Markdown table."""
    print("| measured | against | seconds | against | ratio |\n|---|---|---|---|---|")
    for what, baseline, ours, theirs in rows:
        print(f"| {what} | {baseline} | {ours:.3g} | {theirs:.3g} | {ours / theirs:.3g} |")
