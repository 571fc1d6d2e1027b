"""Compile a program for a device that is only described, and read its cost off the result."""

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
    """What a compiler made of a program.

    Attributes:
        seconds: The CPU time to compile it, summed over threads, without JAX's tracing.
        cycles_by_source: The TPU compiler's estimate of its cycles, by the line that they are for.
        kernels_by_source: How many fusions and library calls it runs, by line.
        scratch: Its temporary memory, in bytes.
        inputs_and_outputs: The bytes of its arguments and results.
        is_within_bound: Whether its scratch is within the bound in docs/accelerators.md.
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
        """The cost of running no program."""
        return cls(
            seconds=0.0,
            cycles_by_source=collections.Counter(),
            kernels_by_source=collections.Counter(),
            scratch=0,
            inputs_and_outputs=0,
            is_within_bound=True,
        )

    def followed_by(self, other: "Cost", launches: int) -> "Cost":
        """The cost with another program, compiled once and launched so often. Memory is a peak."""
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
    """One chip of a TPU v5e, or an H100, with its compiler loaded and started."""
    jax.devices()  # JAX finds its plugins when it first starts a backend
    if platform == "tpu":
        topology = topologies.get_topology_desc("v5e:2x2", platform="tpu")
    else:
        topology = topologies.get_topology_desc(
            platform="cuda", topology="1x1x1", target_config=H100
        )
    device = topology.devices[0]
    # A compiler's start would otherwise be charged to the yardstick, and flatter every ratio.
    compile_for(device, Program("warm-up", jax.lax.neg, (jax.ShapeDtypeStruct((8,), "float32"),)))
    return device


def compile_for(device: jax.Device, program: Program) -> Cost:
    """Compile the program for the device, and return its cost."""
    on_device = jax.sharding.SingleDeviceSharding(device)
    arguments = [argument.update(sharding=on_device) for argument in program.arguments]
    # A program with no arguments learns its device from its results.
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
