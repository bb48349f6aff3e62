"""Small waves on a uniform steady state: the site-by-site equations, linearised."""
