"""Linear algebra: exact row reduction, small dense systems, growth, and GMRES."""
