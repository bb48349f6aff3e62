"""Time headways: the site-by-site equations, given that no hop has passed a detector yet."""
