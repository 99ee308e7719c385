"""How well each method maps 24 simulated samples in the same beam time: python -m benchmarks.mapping."""
