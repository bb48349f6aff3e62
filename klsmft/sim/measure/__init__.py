"""From a finished run to averages, their errors, and reasons to doubt them."""
