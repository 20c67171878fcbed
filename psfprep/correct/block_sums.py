"""The loop of a banded operator, written for LLVM directly.

It is all the compiled code that resampling needs. Built this way it is ready in a few hundredths of a second, with no
cache, while starting numba would double the time of `psfprep-tools apply`. In Python it would read:

    for each column, and each voxel in it:
        blocks = range(first[voxel], first[voxel + 1])
        out[voxel] = gains[voxel] * sum(weights[rows[b]] @ column[starts[b] :][:BLOCK] for b in blocks)
"""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from llvmlite import binding, ir

from psfprep.numerics.arrays import Array
from psfprep.runtime.vectors import sum_of_lanes

BLOCK = 8  # weights that are summed at once: one vector instruction's worth
FLOAT, INDEX = ir.FloatType(), ir.IntType(64)
VECTOR = ir.VectorType(FLOAT, BLOCK)
SIZES = 6  # the volume's shape and strides
# Of source, out, the line that is being read, first, starts, rows, weights and gains.
TYPES = ["f4", "f4", "f4", "u4", "u2", "u4", "f4", "f4"]
ELEMENTS = [FLOAT if name == "f4" else ir.IntType(8 * int(name[1])) for name in TYPES]
_BUILDING = threading.Lock()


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
def _compiled(one_each: bool) -> tuple[Any, Any]:
    """The function, and the engine that owns its code."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(
        binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), jit=True
    )
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(_module(one_each))), machine)
    engine.finalize_object()
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(ELEMENTS), *[ctypes.c_int64] * SIZES)
    return signature(engine.get_function_address("block_sums")), engine


def _steps(volume: Array) -> list[int]:
    """Strides in values. Along an axis of one voxel NumPy's may be anything."""
    return [stride // volume.itemsize * (n > 1) for stride, n in zip(volume.strides, volume.shape, strict=True)]


def block_sums(source: Array, out: Array, *tables: Array) -> None:
    """`source` and `out` are (slow, fast, N) with the same strides. `tables` are those of a `BandedOperator`."""
    arrays = (source, out, np.empty(out.shape[-1] + BLOCK, np.float32), *tables)
    alike = source.shape == out.shape and _steps(source) == _steps(out) and out.size == tables[-1].size
    if not alike or [each.dtype.str[1:] for each in arrays] != TYPES or not all(t.flags.c_contiguous for t in tables):
        raise ValueError("the arrays do not fit this banded operator")
    with _BUILDING:
        function = _compiled(tables[0].size == 0)[0]
    function(*(each.ctypes.data for each in arrays), *out.shape, *_steps(out))
