"""Taking each engine through a plan, in rounds of half a second; and choosing the faster engine."""
