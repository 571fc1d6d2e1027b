"""Report the compilation time and estimated cost of jaxcov's main calls on a TPU v5e or an H100.

No accelerator is needed, and none is run. Only the compilation time is measured; every other figure
is the compiler's estimate.

`make check-compilers` installs both compilers and runs this script without network access. To run
it directly, in an environment with ``jax[tpu]`` or ``jax[cuda13]``:

    unshare -n python benchmarks/compilers.py tpu estimate batch --profile
"""

import os

# These are read when JAX and the TPU library load, so they come before the other imports.
os.environ.update(
    # Without these the TPU library asks a cloud's metadata server which machine it is on.
    TPU_SKIP_MDS_QUERY="1",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    TPU_WORKER_HOSTNAMES="localhost",
    TPU_LOG_DIR="disabled",
    # The library's lock protects a chip that we do not use, and would prevent concurrent runs.
    ALLOW_MULTIPLE_LIBTPU_LOAD="1",
    JAX_PLATFORMS="cpu",
    JAXCOV_SIZES="accelerator",
    # A stored program is launched without `jax.jit`, and so would not be recorded.
    JAXCOV_CACHE_DIR="",
)

import argparse
import collections
import warnings
from collections.abc import Callable, Sequence

import jax
from compiler_costs import Cost, compile_for, described_device
from compiler_launches import Program, record
from compiler_works import EAGER, TRACED, YARDSTICK
from shared import header, row

GIB = 2**30
PROFILE_LINES = 15


class Table:
    """A printed table with a row per program and the columns that the compiler can estimate."""

    def __init__(self, platform: str, yardstick: Cost) -> None:
        self.has_cycles = platform == "tpu"
        self.yardstick = yardstick

    def start(self, *labels: str) -> None:
        header(
            *labels,
            "CPU seconds to compile",
            "relative to `yardstick`",
            "million cycles" if self.has_cycles else "kernels",
            "scratch, GiB",
            "inputs and outputs, GiB",
            "within the bound",
        )

    def add(self, labels: Sequence[object], cost: Cost) -> None:
        row(
            *labels,
            f"{cost.seconds:.1f}",
            f"{cost.seconds / self.yardstick.seconds:.1f}",
            f"{cost.cycles / 1e6:,.2f}" if self.has_cycles else f"{cost.kernels:,}",
            f"{cost.scratch / GIB:.3f}",
            f"{cost.inputs_and_outputs / GIB:.3f}",
            "yes" if cost.is_within_bound else "NO",
        )

    def add_profile(self, name: str, cost: Cost) -> None:
        """Print the source lines with the most cycles on a TPU, or the most kernels on a GPU."""
        if self.has_cycles:
            print_shares(f"cycles of `{name}`", cost.cycles_by_source)
        else:
            print_shares(f"kernels of `{name}`", cost.kernels_by_source)


def print_shares(what: str, counts: collections.Counter[str]) -> None:
    header(what, "count", "share")
    for source, count in counts.most_common(PROFILE_LINES):
        row(source, f"{count:,}", f"{count / max(counts.total(), 1):.1%}")


def shape_text(shape: tuple[int, ...]) -> str:
    return " x ".join(f"{size:,}" for size in shape)


def traced_cost(name: str, device: jax.Device) -> Cost:
    """Return the cost of a workload that is compiled as one program."""
    work = TRACED[name]
    table = jax.ShapeDtypeStruct(work.shape, "float32")
    return compile_for(device, Program(name, work.function, (table,)))


def report_traced(names: list[str], device: jax.Device, table: Table, profile: bool) -> None:
    """Print one table for the single-program workloads, with the baseline in the first row."""
    table.start("workload", "input")
    table.add([f"`{YARDSTICK}`", shape_text(TRACED[YARDSTICK].shape)], table.yardstick)
    costs = {}
    for name in names:
        if name == YARDSTICK:
            costs[name] = table.yardstick
        else:
            costs[name] = traced_cost(name, device)
            table.add([f"`{name}`", shape_text(TRACED[name].shape)], costs[name])
    if profile:
        for name, cost in costs.items():
            table.add_profile(name, cost)


def report_eager(
    name: str, call: Callable[[], object], device: jax.Device, table: Table, profile: bool
) -> None:
    """Run a call on the CPU, and compile for the device each program that it launched.

    The cycles and kernels in a row are summed over all launches of that program.
    """
    recording = record(call)
    print(
        f"\n`{name}` makes {recording.launches.total()} launches of {len(recording.launches)} "
        f"programs. It reads {recording.reads.total()} arrays back, and {recording.waits.total()} "
        "of those reads wait for a launch."
    )
    if profile:
        print_shares(f"waits of `{name}`", recording.waits)
        print_shares(f"reads of `{name}`", recording.reads)
        by_name = collections.Counter(program.name for program in recording.launches.elements())
        print_shares(f"launches of `{name}`", by_name)
    table.start(f"program of `{name}`", "launches")
    total = Cost.nothing()
    operations = Cost.nothing()
    operation_launches = []
    programs = []
    for program, launches in recording.launches.items():
        cost = compile_for(device, program)
        total = total.followed_by(cost, launches)
        if program.is_single_operation:
            operations = operations.followed_by(cost, launches)
            operation_launches.append(launches)
        else:
            summed = Cost.nothing().followed_by(cost, launches)
            programs.append((program.name, summed))
            table.add([f"`{program.name}`", launches], summed)
    table.add([f"{len(operation_launches)} single operations", sum(operation_launches)], operations)
    table.add(["all", recording.launches.total()], total)
    if profile:
        table.add_profile(name, total)
        for program_name, cost in programs:
            table.add_profile(program_name, cost)


def main() -> None:
    known = [*TRACED, *EAGER]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("platform", choices=["tpu", "cuda"])
    parser.add_argument("works", nargs="*", help=f"by default all of: {', '.join(known)}")
    parser.add_argument("--profile", action="store_true", help="list the most expensive lines")
    arguments = parser.parse_intermixed_args()
    names = arguments.works or known
    for name in names:
        if name not in known:
            parser.error(f"there is no workload {name!r}; choose from {', '.join(known)}")

    warnings.simplefilter("ignore", UserWarning)  # jaxcov's advice on the simulated data
    device = described_device(arguments.platform)
    print(f"Compiled for {device.device_kind} by JAX {jax.__version__}. No device was run.")
    table = Table(arguments.platform, traced_cost(YARDSTICK, device))
    report_traced([name for name in names if name in TRACED], device, table, arguments.profile)
    for name in names:
        if name in EAGER:
            report_eager(name, EAGER[name](), device, table, arguments.profile)


if __name__ == "__main__":
    main()
