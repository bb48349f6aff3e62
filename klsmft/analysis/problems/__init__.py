"""From a user's arguments to closed equations at each point, and the attempts to solve them."""
