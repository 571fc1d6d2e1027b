"""Compile a program for a TPU or GPU that is not attached, and collect the compiler's estimates."""

import collections
import dataclasses
import time

import jax
from compiler_hlo import Module
from compiler_launches import Program
from jax.experimental import topologies

# The limits that NVIDIA publishes for the H100 SXM, as the text of XLA's `GpuTargetConfigProto`.
H100 = f"""
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version {{ major: 13 }}
dnn_version_info {{ major: 9 minor: 7 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 9 }}
  clock_rate_ghz: 1.98
  core_count: 132
  fpus_per_core: 128
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  block_dim_limit_x: {2**31 - 1}
  block_dim_limit_y: {2**16 - 1}
  block_dim_limit_z: {2**16 - 1}
  registers_per_block_limit: {2**16}
  registers_per_core_limit: {2**16}
  shared_memory_per_block: {48 * 2**10}
  shared_memory_per_block_optin: {227 * 2**10}
  shared_memory_per_core: {228 * 2**10}
  l2_cache_size: {50 * 2**20}
  device_memory_size: 84929347584
  memory_bandwidth: 3352320000000
}}
"""


@dataclasses.dataclass(frozen=True)
class Cost:
    """The compilation time of a program, and the compiler's estimates of its run-time cost.

    Attributes:
        seconds: The CPU time of compilation, summed over threads and excluding JAX's tracing.
        cycles_by_source: The TPU compiler's estimate of the clock cycles, by source line.
        kernels_by_source: The number of fusions and library calls executed, by source line.
        scratch: The temporary memory, in bytes.
        inputs_and_outputs: The size of the arguments and results, in bytes.
        is_within_bound: Whether ``scratch <= 1 GiB + 4 * inputs_and_outputs``, the bound that
            docs/reference/accelerator-path.md states.
    """

    seconds: float
    cycles_by_source: collections.Counter[str]
    kernels_by_source: collections.Counter[str]
    scratch: int
    inputs_and_outputs: int
    is_within_bound: bool

    @property
    def cycles(self) -> int:
        return self.cycles_by_source.total()

    @property
    def kernels(self) -> int:
        return self.kernels_by_source.total()

    @classmethod
    def nothing(cls) -> "Cost":
        """Return the cost of running no program."""
        return cls(
            seconds=0.0,
            cycles_by_source=collections.Counter(),
            kernels_by_source=collections.Counter(),
            scratch=0,
            inputs_and_outputs=0,
            is_within_bound=True,
        )

    def followed_by(self, other: "Cost", launches: int) -> "Cost":
        """Add the cost of another program that is compiled once and run ``launches`` times.

        Times and counts add up, whereas each memory figure is the larger of the two.
        """
        return Cost(
            seconds=self.seconds + other.seconds,
            cycles_by_source=self.cycles_by_source + _times(other.cycles_by_source, launches),
            kernels_by_source=self.kernels_by_source + _times(other.kernels_by_source, launches),
            scratch=max(self.scratch, other.scratch),
            inputs_and_outputs=max(self.inputs_and_outputs, other.inputs_and_outputs),
            is_within_bound=self.is_within_bound and other.is_within_bound,
        )


def _times(counts: collections.Counter[str], factor: int) -> collections.Counter[str]:
    return collections.Counter({source: factor * count for source, count in counts.items()})


def described_device(platform: str) -> jax.Device:
    """Return a compile-only device, one TPU v5e chip or an H100, with its compiler warmed up."""
    jax.devices()  # JAX finds its plugins when it first starts a backend
    if platform == "tpu":
        topology = topologies.get_topology_desc("v5e:2x2", platform="tpu")
    else:
        topology = topologies.get_topology_desc(
            platform="cuda", topology="1x1x1", target_config=H100
        )
    device = topology.devices[0]
    # Otherwise the compiler's start-up would count toward the baseline and lower every ratio.
    compile_for(device, Program("warm-up", jax.lax.neg, (jax.ShapeDtypeStruct((8,), "float32"),)))
    return device


def compile_for(device: jax.Device, program: Program) -> Cost:
    """Compile the program for the device, and return its cost."""
    on_device = jax.sharding.SingleDeviceSharding(device)
    arguments = [argument.update(sharding=on_device) for argument in program.arguments]
    # `out_shardings` sets the device of a program that has no arguments.
    jitted = jax.jit(program.function, donate_argnums=program.donated, out_shardings=on_device)
    lowered = jitted.lower(*arguments)
    start = time.process_time()
    compiled = lowered.compile()
    seconds = time.process_time() - start

    module = Module(compiled.as_text())
    cycles = collections.Counter()
    kernels = collections.Counter()
    for instruction, runs in module.executed():
        if instruction.cycles:
            cycles[module.source_of(instruction)] += runs * instruction.cycles
        if instruction.is_kernel:
            kernels[module.source_of(instruction)] += runs

    memory = compiled.memory_analysis()
    inputs_and_outputs = memory.argument_size_in_bytes + memory.output_size_in_bytes
    return Cost(
        seconds=seconds,
        cycles_by_source=cycles,
        kernels_by_source=kernels,
        scratch=memory.temp_size_in_bytes,
        inputs_and_outputs=inputs_and_outputs,
        is_within_bound=memory.temp_size_in_bytes <= 2**30 + 4 * inputs_and_outputs,
    )
