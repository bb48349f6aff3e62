"""Linear algebra: exact row reduction, small dense systems, and GMRES."""
