"""Output error and maximum likelihood by Radau collocation."""
