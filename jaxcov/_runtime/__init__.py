"""How work is run: compiled programs, batches, meshes, threads, memory limits and progress."""
