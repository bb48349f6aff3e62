"""Sites and bonds, patterns on them, and the clusters that a theory treats exactly."""
