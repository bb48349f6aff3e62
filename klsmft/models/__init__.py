"""What can happen: local rules with symbolic rates."""
