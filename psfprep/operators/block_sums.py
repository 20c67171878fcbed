"""The loop of a sparse operator, written for LLVM directly.

It is all the compiled code that resampling needs. Built this way it is ready in a few hundredths of a second, so
`psfprep-tools apply` never waits for numba, even on its first call. In Python it would read:

    for each column, and each voxel in it:
        blocks = range(first[voxel], first[voxel + 1])
        out[voxel] = gains[voxel] * sum(weights[rows[b]] @ column[starts[b] :][:BLOCK] for b in blocks)
"""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from llvmlite import binding, ir

from psfprep.numerics.arrays import Array
from psfprep.runtime.array_checks import Declared, check_arrays
from psfprep.runtime.processor import host
from psfprep.runtime.vectors import sum_of_lanes

BLOCK = 8  # weights that are summed at once: one vector instruction's worth
FLOAT, INDEX = ir.FloatType(), ir.IntType(64)
VECTOR = ir.VectorType(FLOAT, BLOCK)
SIZES = 6  # the volume's shape and strides
# Of source, out, the line that is being read, first, starts, rows, weights and gains.
TYPES = ["float32", "float32", "float32", "uint32", "uint16", "uint32", "float32", "float32"]
ELEMENTS = [FLOAT if name == "float32" else ir.IntType(8 * np.dtype(name).itemsize) for name in TYPES]
COMPILING = threading.Lock()  # The first thread compiles, and the others wait for it.


@contextmanager
def _loop(code: Any, start: Any, stop: Any) -> Iterator[Any]:
    before = code.block
    test, body, after = (code.append_basic_block() for _ in range(3))
    code.branch(test)
    code.position_at_end(test)
    index = code.phi(INDEX)
    index.add_incoming(start, before)
    code.cbranch(code.icmp_unsigned("<", index, stop), body, after)
    code.position_at_end(body)
    yield index
    index.add_incoming(code.add(index, INDEX(1)), code.block)
    code.branch(test)
    code.position_at_end(after)


def _module(one_each: bool) -> Any:
    """`one_each`: for one block a voxel, as in resampling, which needs no loop over them."""
    module = ir.Module()
    signature = ir.FunctionType(ir.VoidType(), [*(each.as_pointer() for each in ELEMENTS), *[INDEX] * SIZES])
    function = ir.Function(module, signature, "block_sums")
    source, out, line, first, starts, rows, weights, gains, slow, fast, lines, *strides = function.args
    code = ir.IRBuilder(function.append_basic_block())

    def read(array: Any, at: Any) -> Any:
        value = code.load(code.gep(array, [at]))
        return value if value.type == FLOAT else code.zext(value, INDEX)

    def write(array: Any, at: Any, value: Any) -> None:
        code.store(value, code.gep(array, [at]))

    def product(block: Any) -> Any:
        places = code.gep(line, [read(starts, block)]), code.gep(weights, [code.mul(read(rows, block), INDEX(BLOCK))])
        return code.fmul(*(code.load(code.bitcast(place, VECTOR.as_pointer()), align=4) for place in places))

    def products(voxel: Any) -> Any:
        code.store(VECTOR([0.0] * BLOCK), total)
        with _loop(code, read(first, voxel), read(first, code.add(voxel, INDEX(1)))) as block:
            code.store(code.fadd(code.load(total), product(block)), total)
        return code.load(total)

    total = code.alloca(VECTOR)
    with _loop(code, INDEX(0), slow) as a, _loop(code, INDEX(0), fast) as b:
        origin = code.add(code.mul(a, strides[0]), code.mul(b, strides[1]))
        with _loop(code, INDEX(0), lines) as y:
            write(line, y, read(source, code.add(origin, code.mul(y, strides[2]))))
        with _loop(code, INDEX(0), INDEX(BLOCK)) as y:
            write(line, code.add(lines, y), read(line, y))
        begin = code.mul(code.add(code.mul(a, fast), b), lines)
        with _loop(code, INDEX(0), lines) as s:
            voxel = code.add(begin, s)
            value = code.fmul(sum_of_lanes(code, product(voxel) if one_each else products(voxel)), read(gains, voxel))
            write(out, code.add(origin, code.mul(s, strides[2])), value)
    code.ret_void()
    return module


@cache
def _compiled(one_each: bool) -> Any:
    """Return the loop as a function for this machine's processor. It runs without the GIL."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(*host(), opt=3, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(_module(one_each))), machine)
    engine.finalize_object()
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(ELEMENTS), *[ctypes.c_int64] * SIZES)
    function: Any = prototype(engine.get_function_address("block_sums"))
    function.engine = engine  # The engine owns the code.
    return function


def _steps(volume: Array) -> list[int]:
    """Strides in values. Along an axis of one voxel NumPy's may be anything."""
    return [stride // volume.itemsize * (n > 1) for stride, n in zip(volume.strides, volume.shape, strict=True)]


@dataclass(frozen=True)
class Blocks:
    """Output voxel v, in the order of `columns`, is gains[v] times the sum of blocks first[v]:first[v + 1].

    A block is one row of `weights`, for the inputs from its start on, round the end of the column if need be.
    Blocks can share rows, so that an interpolation's weights stay in the processor's cache.
    """

    first: Array  # (voxels + 1,); empty if each voxel has one block
    starts: Array  # (blocks,)
    rows: Array  # (blocks,)
    weights: Array  # (rows, BLOCK)
    gains: Array  # (slow, fast, N)

    def __post_init__(self) -> None:
        """The loop checks no index, so all that it will read are checked here, once."""
        tables = list(vars(self).values())
        ends = f"{self.gains.size + 1}" if self.first.size else "0"
        blocks = "b" if self.first.size else f"{self.gains.size}"
        axes = ends, blocks, blocks, f"r, {BLOCK}", "i, j, k + 1"
        declared = (Declared.parse(f"{dtype}[{each}]") for dtype, each in zip(TYPES[3:], axes, strict=True))
        check_arrays("block_sums", tuple(declared), tables)
        limits = self.starts.size + 1, self.gains.shape[-1], len(self.weights)
        if any(table.size and table.max() >= limit for table, limit in zip(tables, limits, strict=False)):
            raise ValueError("an index for block_sums is out of range")

    def apply(self, source: Array, out: Array) -> None:
        """Both are float32 (slow, fast, N), with the same strides."""
        is_alike = source.shape == out.shape == self.gains.shape and _steps(source) == _steps(out)
        if not is_alike or source.dtype != np.float32 or out.dtype != np.float32:
            raise ValueError("the arrays do not fit this operator")
        with COMPILING:
            function = _compiled(self.first.size == 0)
        line = np.empty(out.shape[-1] + BLOCK, np.float32)
        function(*(each.ctypes.data for each in (source, out, line, *vars(self).values())), *out.shape, *_steps(out))
