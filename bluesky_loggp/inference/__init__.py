"""What the counts say: the rate map, a model's posterior, a surrogate's."""
