"""Infrastructure for running computations: compilation, batching, sharding and resource limits."""
