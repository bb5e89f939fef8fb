"""How well do studies suit a GPU? Counts what `mode="vmap"` executes, and estimates from that a study's time on one.

    python experiments/counts.py defaults presets      # or any of the rows by name, such as MinMaxBounds
    python experiments/counts.py MinMaxBounds --runs 100 --profile

Each study runs once on the CPU under JAX's profiler, which says how often every instruction of the compiled program
ran. The program's text gives each instruction's arithmetic and the bytes that it moves. The counts are exact for that
program. A GPU's compiler would fuse somewhat differently, and the time on a GPU is a model, not a measurement.
"""

from __future__ import annotations

import argparse
import collections
import math
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from common import table

import jaxrobust as rb
from jaxrobust._programs import xla
from jaxrobust._runners import engines
from jaxrobust._runners.repeats import Study

# The CPU's compiler would make one kernel of a small loop, which a GPU's does not.
os.environ["XLA_FLAGS"] = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0"

# The model of a data-centre GPU in float64. These are round assumptions, and none was measured.
LAUNCH_SECONDS = 4e-6  # No kernel takes less.
WAIT_SECONDS = 10e-6  # The host waits this long to read the condition of a loop or a branch.
ROW_SECONDS = 1e-6  # A factorization or a triangular solve goes through its rows one after another.
OPERATIONS_PER_SECOND = 1e13
BYTES_PER_SECOND = 1e12
TRANSCENDENTAL_COST = 20  # in plain operations

STUDY_SIZES = 100, 1000
TRANSCENDENTAL = re.compile("atan2|cbrt|cosine|erf|exponential.*|log.*|power|r?sqrt|sine|tanh?")
PLAIN = re.compile("abs|add|clamp|compare|divide|maximum|minimum|multiply|negate|remainder|select|subtract")
NO_KERNELS = {"bitcast", "constant", "get-tuple-element", "parameter", "tuple"}
SLICES = {"dynamic-slice", "gather", "slice"}


class Case(NamedTuple):
    """A method on one of `rb.problems`."""

    problem: str
    budget: int
    method: Callable[[], rb.methods.Method]


methods = rb.methods
DEFAULTS = {
    "EGO": Case("branin", 40, methods.EGO),
    "MinMaxBounds": Case("f4", 40, methods.MinMaxBounds),
    "Simultaneous": Case("michalewicz-2d", 30, methods.Simultaneous),
    "RiskBounds": Case("risk-cvar", 40, methods.RiskBounds),
    "QuantileRBDO": Case("three-constraints", 40, methods.QuantileRBDO),
    "TradeOff": Case("trade-off", 40, methods.TradeOff),
    "AKIS": Case("oscillator", 30, methods.AKIS),
}
PRESETS = {
    "EGO.paper": Case("branin", 40, methods.EGO.paper),
    "EGRO.paper": Case("P1", 40, methods.EGRO.paper),
    "MiMaReK1.paper": Case("f1", 40, methods.MiMaReK1.paper),
    "MiMaReK2.paper": Case("f1", 40, methods.MiMaReK2.paper),
    "Simultaneous.paper": Case("michalewicz-2d", 30, methods.Simultaneous.paper),
    "MCKriging.paper": Case("michalewicz-2d", 100, methods.MCKriging.paper),
    "DirectMC.paper": Case("michalewicz-2d", 200, methods.DirectMC.paper),
    "QuantileRBDO.paper": Case("three-constraints", 20, methods.QuantileRBDO.paper),
    "AKMCS.paper": Case("oscillator", 20, methods.AKMCS.paper),
    "CMAES.paper": Case("hartmann6", 1000, methods.CMAES.paper),
    "OnePlusOne.paper": Case("hartmann6", 1000, methods.OnePlusOne.paper),
}


def problem_named(name: str) -> rb.Problem | rb.Reliability:
    if name != "trade-off":
        return rb.problems.get(name).problem

    def distances(x, u):
        return {"near": ((x - u) ** 2).sum(), "far": ((x - 1) ** 2).sum() + u[0] * x[1]}

    objectives = [rb.Minimize("near"), rb.Minimize("far")]
    return rb.Problem(distances, rb.Box([0, 0], 1), rb.Normal(0, 0.1), objective=objectives)


class Instruction(NamedTuple):
    """One line of a compiled program. `shapes` are those of its results, each with the bytes of one entry."""

    name: str
    shapes: list[tuple[int, tuple[int, ...]]]
    opcode: str
    operands: list[str]
    attributes: str

    @property
    def entries(self) -> int:
        return max((math.prod(shape) for _, shape in self.shapes), default=0)

    @property
    def bytes(self) -> int:
        return sum(width * math.prod(shape) for width, shape in self.shapes)

    def attribute(self, name: str) -> str:
        found = re.search(rf'\b{name}=[%"{{]?([^\s"}}]*)', self.attributes)
        return found[1].rstrip(",") if found else ""


class Program:
    """The instructions of a compiled program, by name and by the computation that holds them."""

    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[Instruction]] = {}
        self.instructions: dict[str, Instruction] = {}
        self._text = text
        current: list[Instruction] = []
        for line in text.splitlines():
            if head := re.match(r"(ENTRY )?%(\S+) \(", line):
                current = self.computations.setdefault("entry" if head[1] else head[2], [])
            elif parts := re.match(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)", line):
                name, types, opcode, operands, attributes = parts.groups()
                shapes = [
                    (max(int(bits or 8) // 8, 1), tuple(int(size) for size in sizes.split(",") if size))
                    for bits, sizes in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", types)
                ]
                current.append(Instruction(name, shapes, opcode, re.findall(r"%([\w.-]+)", operands), attributes))
                self.instructions[name] = current[-1]

    def fused_in(self, kernel: Instruction) -> list[Instruction]:
        return self.computations[kernel.attribute("calls")] if kernel.opcode == "fusion" else [kernel]

    def is_one_kernel_on_a_gpu(self, loop: Instruction) -> bool:
        """Only for the CPU are scatters and the five rounds of the random generator written as loops."""
        body = self.computations[loop.attribute("body")]
        opcodes = {each.opcode for kernel in body for each in self.fused_in(kernel)}
        makes_random_bits = '{"n":"5"}' in loop.attributes and "xor" in opcodes and "while" not in opcodes
        return makes_random_bits or "scatter" in loop.attribute("op_name").split("/")[-1]

    def rows(self, kernel: Instruction) -> int:
        """The order of the matrices of a call to LAPACK, and zero for any other kernel."""
        if "lapack" not in kernel.attribute("custom_call_target"):
            return 0
        _, shape = self.instructions[kernel.operands[0]].shapes[0]
        return shape[-1]

    def operations(self, kernel: Instruction) -> float:
        """Its arithmetic, in plain operations."""
        if kernel.opcode == "fusion":
            return sum(map(self.operations, self.fused_in(kernel)))
        if kernel.opcode == "dot":
            _, left = self.instructions[kernel.operands[0]].shapes[0]
            axes = re.findall(r"\d+", kernel.attribute("lhs_contracting_dims"))
            return 2 * kernel.entries * math.prod(left[int(axis)] for axis in axes)
        if kernel.opcode in ("reduce", "reduce-window"):
            return self.instructions[kernel.operands[0]].entries
        if kernel.opcode == "sort":
            return kernel.entries * math.log2(kernel.shapes[0][1][-1] + 1)
        if rows := self.rows(kernel):
            routine = kernel.attribute("custom_call_target")
            return kernel.entries * rows * (1 / 3 if "potrf" in routine else 9 if "syev" in routine else 1)
        if TRANSCENDENTAL.fullmatch(kernel.opcode):
            return TRANSCENDENTAL_COST * kernel.entries
        return kernel.entries if PLAIN.fullmatch(kernel.opcode) else 0

    def traffic(self, kernel: Instruction) -> int:
        """The bytes that it reads and writes. Of a buffer that it slices or updates, only that part counts."""
        inner = self.fused_in(kernel)
        if inner[-1].opcode == "dynamic-update-slice":
            return 2 * self.instructions[inner[-1].operands[1]].bytes
        sizes = [self.instructions[name].bytes for name in kernel.operands]
        if any(each.opcode in SLICES for each in inner):
            sizes = [min(size, kernel.bytes) for size in sizes]
        return kernel.bytes + sum(sizes)

    def callers(self) -> dict[str, list[str]]:
        """For the id of each stack frame, the names of the package's functions from the outermost inwards."""

        def section(title: str, pattern: str) -> dict[str, tuple[str, ...]]:
            lines = self._text.split(f"\n{title}\n")[1].split("\n\n")[0]
            return {number: tuple(rest) for number, *rest in re.findall(rf"(?m)^(\d+) {pattern}", lines)}

        files = section("FileNames", '"(.*)"')
        functions = section("FunctionNames", '"(.*)"')
        places = section("FileLocations", r"\{file_name_id=(\d+) function_name_id=(\d+)")
        stacks: dict[str, list[str]] = {}
        for frame, (place, parent) in section("StackFrames", r"\{file_location_id=(\d+) parent_frame_id=(\d+)").items():
            file, function = places[place]
            outer = stacks.get(str(int(parent) - 1), [])  # The text counts a parent from two.
            is_ours = "jaxrobust" in files[file][0] and "<" not in functions[function][0]
            stacks[frame] = [*outer, functions[function][0]] if is_ours else outer
        return stacks


class Counts(NamedTuple):
    """What a program executed.

    Attributes:
        launches, seconds: how often each kernel ran, and how long that took on the CPU, by its name.
        passes: those of all loops.
        waits: how often the host had to read a condition, which it need not in a loop of known length.
    """

    launches: collections.Counter[str]
    seconds: collections.Counter[str]
    passes: int
    waits: int


def counted(program: Program, run: Callable[[], Any]) -> tuple[Counts, Any]:
    """Run a program under the profiler. Returns the counts and its results."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    executions: collections.Counter[str] = collections.Counter()
    seconds: collections.Counter[str] = collections.Counter()
    with tempfile.TemporaryDirectory() as folder, xla.one_blas_thread():
        with jax.profiler.trace(folder, profiler_options=options):
            results = jax.block_until_ready(run())
        (path,) = Path(folder).rglob("*.xplane.pb")
        for plane in jax.profiler.ProfileData.from_file(str(path)).planes:
            for event in (event for line in plane.lines for event in line.events):
                if (name := event.name) in program.instructions:
                    executions[name] += 1
                    seconds[name] += event.duration_ns / 1e9

    launches: collections.Counter[str] = collections.Counter()
    passes = waits = 0

    def visit(computation: str) -> None:
        nonlocal passes, waits
        for each in program.computations[computation]:
            if each.opcode == "while" and program.is_one_kernel_on_a_gpu(each):
                launches[each.name] = executions[each.name]
            elif each.opcode == "while":
                body = each.attribute("body")
                trips = max(executions[inner.name] for inner in program.computations[body])
                passes += trips
                waits += 0 if "known_trip_count" in each.attributes else trips + executions[each.name]
                visit(body)
                visit(each.attribute("condition"))
            elif each.opcode in ("conditional", "call"):
                waits += executions[each.name] * (each.opcode == "conditional")
                for branch in re.findall(r"%([\w.-]+)", each.attributes):
                    if branch in program.computations:
                        visit(branch)
            elif each.opcode not in NO_KERNELS:
                launches[each.name] = executions[each.name]

    visit("entry")
    return Counts(launches, seconds, passes, waits), results


def gpu_seconds(program: Program, counts: Counts, scale: float) -> float:
    """The estimate for a study with `scale` times the counted runs. Kernels run one after another."""
    total = counts.waits * WAIT_SECONDS
    for name, launches in counts.launches.items():
        kernel = program.instructions[name]
        latency = LAUNCH_SECONDS + ROW_SECONDS * program.rows(kernel)
        computing = scale * program.operations(kernel) / OPERATIONS_PER_SECOND
        moving = scale * program.traffic(kernel) / BYTES_PER_SECOND
        total += launches * max(latency, computing, moving)
    return total


def compiled(function: Callable[..., object], *arguments: object) -> tuple[Program, Callable[[], Any]]:
    """The program, and a call of it."""
    # With the newer emitters a scatter is one kernel, as on a GPU.
    options = xla.options() | {"xla_cpu_use_fusion_emitters": True}
    executable = jax.jit(function).lower(*arguments).compile(options)
    return Program(executable.as_text() or ""), lambda: executable(*arguments)


def study_program(case: Case, runs: int, may_fail: bool) -> tuple[Program, Callable[[], Any]]:
    """What `rb.study` runs in the mode "vmap", with or without the code for failed and suspect calls."""
    study = Study(problem_named(case.problem), runs, case.budget, 0, case.method(), None, "vmap", None, "float64")

    def one_run(key: jax.Array) -> object:
        return study.programs.jit(engines.whole_run, key, None, may_fail=may_fail)

    keys = np.stack([np.arange(runs), np.zeros(runs)], 1).astype(np.uint32)
    return compiled(jax.vmap(one_run), keys)


def print_profile(program: Program, counts: Counts, least_share: float = 0.02) -> None:
    """The tree of the package's functions, with the shares of the CPU's time and of the kernels that each takes."""
    callers = program.callers()
    totals: dict[tuple[str, ...], np.ndarray] = collections.defaultdict(lambda: np.zeros(2))
    for name, launches in counts.launches.items():
        frames = [each.attribute("stack_frame_id") for each in program.fused_in(program.instructions[name])]
        stack = next((callers[frame] for frame in reversed(frames) if frame), ["(copies and the like)"])
        for depth in range(len(stack) + 1):
            totals[tuple(stack[:depth])] += counts.seconds[name], launches
    for path, total in sorted(totals.items()):
        time_share, kernel_share = total / totals[()]
        is_all_of_its_caller = path and total[1] > 0.9 * totals[path[:-1]][1] and len(path) > 1
        if path and max(time_share, kernel_share) >= least_share and not is_all_of_its_caller:
            print(f"{time_share:6.1%} {kernel_share:6.1%} {' ' * len(path)}{path[-1]}")


def row(name: str, case: Case, runs: int, profile: bool) -> list[object]:
    for may_fail in (False, True):
        program, run = study_program(case, runs, may_fail)
        counts, (_, is_complete) = counted(program, run)
        if np.all(is_complete):
            break
    if profile:
        print_profile(program, counts)
    operations = sum(program.operations(program.instructions[each]) * n for each, n in counts.launches.items())
    estimates = [gpu_seconds(program, counts, size / runs) for size in STUDY_SIZES]
    kernels = counts.launches.total()
    return [name, case.problem, case.budget, f"{counts.passes:,}", f"{kernels:,}", operations / runs / 1e9, *estimates]


if __name__ == "__main__":
    cases = DEFAULTS | PRESETS
    groups = {"defaults": list(DEFAULTS), "presets": list(PRESETS)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="+", choices=[*groups, *cases])
    parser.add_argument("--runs", type=int, default=4)
    parser.add_argument("--profile", action="store_true", help="also print where the time and the kernels go")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_traceback_in_locations_limit", -1 if options.profile else 0)
    names = [name for asked in options.rows for name in groups.get(asked, [asked])]
    header = [f"{options.runs} runs", "problem", "calls", "passes", "kernels", "Gflop a run"]
    header += [f"estimated s for {size:,} runs" for size in STUDY_SIZES]
    table(header, (row(name, cases[name], options.runs, options.profile) for name in names))
