"""What a user asks of the theory: steady states, time evolution, gradients, waves and headways."""
