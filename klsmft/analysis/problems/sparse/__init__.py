"""A chain taken site by site, or a ring of wide particles: many unknowns, in SciPy."""
