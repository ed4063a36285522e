"""Dot products of bytes, in each instruction set. All give the same integers.

Each function emits ``total + dot(unsigned, signed)`` for vectors of int32 lanes, where a lane of
the two factors holds four bytes.
"""

import re
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numba
from llvmlite import binding, ir
from numba.core import codegen

from .simd import call_llvm

_HAS_AVX2 = re.compile(r"haswell|broadwell|.*lake|.*rapids|znver|x86-64-v[34]")


class InstructionSet(NamedTuple):
    name: str
    vector_bytes: int
    n_accumulators: int  # half the registers, which leaves room for the factors
    signed_limit: int  # the largest magnitude of a signed byte
    add_products: Callable[[ir.IRBuilder, ir.Value, ir.Value, ir.Value], ir.Value]


def _as_lanes_of(bits: int, builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    return builder.bitcast(vector, ir.VectorType(ir.IntType(bits), vector.type.count * 32 // bits))


def _vnni(builder: ir.IRBuilder, total: ir.Value, unsigned: ir.Value, signed: ir.Value) -> ir.Value:
    bits = 8 if binding.llvm_version_info[0] >= 22 else 32  # LLVM changed the signature
    factors = [_as_lanes_of(bits, builder, factor) for factor in (unsigned, signed)]
    name = f"llvm.x86.avx512.vpdpbusd.{32 * total.type.count}"
    return call_llvm(builder, name, total.type, [total, *factors])


def _avx2(builder: ir.IRBuilder, total: ir.Value, unsigned: ir.Value, signed: ir.Value) -> ir.Value:
    """Pairs of products saturate at 2**15, which 2 * 255 * 63 stays below."""
    words = ir.VectorType(ir.IntType(16), 16)
    factors = [_as_lanes_of(8, builder, factor) for factor in (unsigned, signed)]
    pairs = call_llvm(builder, "llvm.x86.avx2.pmadd.ub.sw", words, factors)
    ones = ir.Constant(words, [1] * 16)
    sums = call_llvm(builder, "llvm.x86.avx2.pmadd.wd", total.type, [pairs, ones])
    return builder.add(total, sums)


def _portable(
    builder: ir.IRBuilder, total: ir.Value, unsigned: ir.Value, signed: ir.Value
) -> ir.Value:
    """Even and odd bytes as 16-bit words, multiplied and added in pairs."""
    unsigned, signed = (_as_lanes_of(16, builder, factor) for factor in (unsigned, signed))
    count = unsigned.type.count
    byte, wide = ir.Constant(unsigned.type, [8] * count), ir.VectorType(ir.IntType(32), count)
    for a, b in [(builder.shl(unsigned, byte), builder.shl(signed, byte)), (unsigned, signed)]:
        a, b = builder.lshr(a, byte), builder.ashr(b, byte)
        products = builder.mul(builder.sext(a, wide), builder.sext(b, wide))
        sides = [ir.Constant(total.type, list(range(side, count, 2))) for side in (0, 1)]
        pairs = builder.add(*(builder.shuffle_vector(products, products, side) for side in sides))
        total = builder.add(total, pairs)
    return total


@cache
def instruction_set() -> InstructionSet:
    """The best one of the processor that numba compiles for."""
    name, chosen = (getattr(numba.config, key) for key in ("CPU_NAME", "CPU_FEATURES"))
    if chosen or not name:
        features = (codegen.get_host_cpu_features() if chosen is None else chosen).split(",")
    else:
        features = ["+avx2"] if _HAS_AVX2.match(name) else []
    if "+avx512vnni" in features:
        return InstructionSet("AVX-512 VNNI", 64, 16, 127, _vnni)
    if "+avxvnni" in features:
        return InstructionSet("AVX-VNNI", 32, 8, 127, _vnni)
    if "+avx2" in features:
        return InstructionSet("AVX2", 32, 8, 63, _avx2)
    return InstructionSet("portable", 16, 8, 127, _portable)
