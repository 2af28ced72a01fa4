"""Compile a function for an NVIDIA GPU on a machine that has none, and count what the program would launch.

It needs the extra `gpu-model` and the CUDA toolkit's ptxas and libdevice, but no driver. Set `JAX_PLATFORMS=cpu`.
Bytes are every kernel's inputs and outputs, once each: they know nothing of caches or of the inside of a library.
Autotuning is off, so a real GPU may choose other matrix products.
"""

import collections
import dataclasses
import importlib.util
import math
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
from jax.experimental import topologies


class Card(NamedTuple):
    name: str
    capability: tuple[int, int]
    multiprocessors: int
    threads: int  # On each multiprocessor.
    shared_kb: int
    gb_per_second: int
    cache_mb: int
    ghz: float
    memory_gb: int


CARDS = {
    "a100": Card("NVIDIA A100-SXM4-40GB", (8, 0), 108, 2048, 164, 1555, 40, 1.41, 40),
    "t4": Card("Tesla T4", (7, 5), 40, 1024, 64, 320, 4, 1.59, 15),
}


def has_compiler() -> bool:
    """Whether JAX's CUDA plugin and the toolkit are installed."""
    return importlib.util.find_spec("jax_cuda13_plugin") is not None and shutil.which("nvcc") is not None


def _device(gpu: str) -> Any:
    """A device that can be compiled for, but not run on."""
    card = CARDS[gpu]
    major, minor = card.capability
    config = f"""platform_name: "CUDA" device_description_str: "{card.name}" dnn_version_info {{ major: 9 minor: 10 }}
    gpu_device_info {{
      cuda_compute_capability {{ major: {major} minor: {minor} }}
      core_count: {card.multiprocessors} fpus_per_core: 64 clock_rate_ghz: {card.ghz}
      threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: {card.threads}
      registers_per_core_limit: 65536 registers_per_block_limit: 65536
      shared_memory_per_block: 49152 shared_memory_per_core: {card.shared_kb << 10}
      shared_memory_per_block_optin: {(card.shared_kb - (major >= 8)) << 10}
      block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
      memory_bandwidth: {card.gb_per_second * 10**9} l2_cache_size: {card.cache_mb << 20}
      device_memory_size: {card.memory_gb << 30}
    }}"""
    return topologies.get_topology_desc(gpu, "cuda", target_config=config, topology="1x1x1").devices[0]


def compile_for(gpu: str, function: Callable[..., Any], *arguments: Any) -> jax.stages.Compiled:
    """The executable. The arguments need only `shape` and `dtype`."""
    place = jax.sharding.NamedSharding(jax.sharding.Mesh([_device(gpu)], "one"), jax.sharding.PartitionSpec())
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place), arguments)
    return jax.jit(function).lower(*shapes).compile({"xla_gpu_autotune_level": 0})


class _Op(NamedTuple):
    name: str
    shape: str
    kind: str
    operands: list[str]
    rest: str

    def attribute(self, pattern: str) -> str:
        """The group of a pattern in the text after the operands, or nothing."""
        found = re.search(pattern, self.rest)
        return found[1] if found else ""

    def callee(self, key: str) -> str:
        return self.attribute(key + r"=%([\w.-]+)")


_Computation: TypeAlias = dict[str, _Op]
_ENTRY = ""
_OP = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z-]*)\(([^)]*)\)(.*)")
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "opt-barrier", "add-dependency"}
_SLICES = {"slice", "dynamic-slice", "gather"}
# The operand that holds what an update in place writes.
_UPDATES = {"dynamic-update-slice": 1, "scatter": 2}


def _parse(text: str) -> dict[str, _Computation]:
    computations: dict[str, _Computation] = {}
    ops: _Computation = {}
    for line in text.splitlines():
        if head := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
            ops = computations[_ENTRY if head[1] else head[2]] = {}
        elif op := _OP.match(line):
            ops[op[1]] = _Op(op[1], op[2], op[3], re.findall(r"%([\w.-]+)", op[4]), op[5])
    return computations


def _size(shape: str) -> int:
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(int(bits or 8) // 8 * math.prod(int(d) for d in dims.split(",") if d) for bits, dims in arrays)


def _fusion_bytes(ops: _Computation) -> int:
    """Each input once, or the slices of it that are used, and each output, or the part of it that is updated."""
    users = collections.defaultdict(list)
    for op in ops.values():
        for name in op.operands:
            users[name].append(op)

    def read_by(user: _Op, op: _Op) -> int:
        is_first = user.operands[0] == op.name
        if user.kind == "bitcast":
            return read(user)
        if is_first and user.kind in _UPDATES:
            return 0
        return _size(user.shape if is_first and user.kind in _SLICES else op.shape)

    def read(op: _Op) -> int:
        return min(_size(op.shape), sum(read_by(user, op) for user in users[op.name]))

    def written(op: _Op) -> int:
        if op.kind in ("tuple", "bitcast"):
            return sum(written(ops[name]) for name in op.operands)
        return _size(ops[op.operands[_UPDATES[op.kind]]].shape if op.kind in _UPDATES else op.shape)

    return sum(read(op) for op in ops.values() if op.kind == "parameter") + written([*ops.values()][-1])


@dataclasses.dataclass
class Counts:
    """One trip through a loop or the program, without the loops inside it."""

    trips: int | None = 1  # None if the host must read the condition back, once for each trip and once to leave.
    name: str = ""  # The scopes that it was traced in.
    kernels: int = 0  # XLA's own, and its copies on the device.
    calls: list[str] = dataclasses.field(default_factory=list)  # Of libraries. Each is one or more kernels.
    bytes: int = 0
    loops: list["Counts"] = dataclasses.field(default_factory=list)

    def inner_loops(self) -> Iterator["Counts"]:
        """At any depth."""
        for loop in self.loops:
            yield loop
            yield from loop.inner_loops()


def count(compiled: jax.stages.Compiled) -> Counts:
    """What an executable launches. A branch is shown as a loop without a name, since it too waits for the host."""
    return _count(_parse(compiled.as_text() or ""), [_ENTRY], Counts())


def _count(computations: dict[str, _Computation], names: Sequence[str], counts: Counts) -> Counts:
    for ops in (computations[name] for name in names):
        for op in ops.values():
            target = op.attribute(r'custom_call_target="([^"]+)"')
            if op.kind in _FREE or op.kind.endswith("-done") or target == "AllocateBuffer":
                continue
            if op.kind == "while":
                known = op.attribute(r'"known_trip_count":\{"n":"(\d+)"')
                parts = [op.callee("body")] if known else [op.callee("condition"), op.callee("body")]
                loop = Counts(int(known) if known else None, op.attribute(r'op_name="([^"]*)"'))
                counts.loops.append(_count(computations, parts, loop))
            elif op.kind == "conditional":
                branches = re.findall(r"%([\w.-]+)", op.rest.split("metadata=")[0])
                counts.loops += [_count(computations, [name], Counts(None)) for name in branches]
            elif op.kind == "call" or (op.kind.endswith("-start") and "calls=" in op.rest):
                _count(computations, [op.callee("(?:to_apply|calls)")], counts)
            elif op.kind == "fusion":
                counts.kernels += 1
                counts.bytes += _fusion_bytes(computations[op.callee("calls")])
            else:
                without_scratch = re.sub(r", s8\[\d+\]\S*\)$", ")", op.shape)
                counts.bytes += _size(without_scratch) + sum(_size(ops[name].shape) for name in op.operands)
                if target:
                    counts.calls.append(target)
                else:
                    counts.kernels += 1
    return counts
