"""What a measurement is worth, and what it costs."""
