"""Fit data that is spread over several processes, and compare with one device.

Run it once for each rank::

    python docs/two_processes.py 127.0.0.1:7777 2 0 &
    python docs/two_processes.py 127.0.0.1:7777 2 1
"""

import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxcov

address, processes, rank = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
# Under Slurm or on a TPU pod, initialize() needs no arguments.
jax.distributed.initialize(
    address,
    processes,
    rank,
    coordinator_bind_address=address,
    cluster_detection_method="deactivate",
)
mesh = jax.make_mesh((jax.device_count(),), ("devices",))

# This stands in for a memory-mapped file, of which each process reads only its own part.
source = np.random.default_rng(0).standard_normal((240, 960), np.float32)
source += np.roll(source, 1, axis=1)
one_device = np.asarray(jaxcov.estimate(source, 1.0, max_block_size=12))

for name, spec in [("rows", PartitionSpec("devices")), ("columns", PartitionSpec(None, "devices"))]:
    X = jax.make_array_from_callback(source.shape, NamedSharding(mesh, spec), source.__getitem__)
    Sigma = jaxcov.estimate(X, 1.0, max_block_size=12)
    parts = Sigma.addressable_shards
    error = max(abs(np.asarray(part.data) - one_device[part.index]).max() for part in parts)
    print(f"{name} over {mesh.size} devices: differs from one device by {error:.1e}")

jax.distributed.shutdown()
