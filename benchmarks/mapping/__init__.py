"""How well each method maps 20 simulated samples in the same beam time: python -m benchmarks.mapping."""
