"""The closures of the square lattice: sites, pairs and Kikuchi's rectangles."""
