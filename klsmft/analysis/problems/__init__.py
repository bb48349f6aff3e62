"""From a user's arguments to closed equations with numbers in them, and their solution."""
