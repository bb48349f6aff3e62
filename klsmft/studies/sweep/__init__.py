"""Theory and simulation over a grid: batches, checkpoints, workers and files."""
