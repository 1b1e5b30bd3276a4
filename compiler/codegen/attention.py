"""Steps for the operators of attention: products of two tensors, softmax and norms.

The numbers in the costs are measured, as those of instruction_cost.py.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core.arrays import ceil_div
from ...core.graph import operators as g
from ...core.graph import requantize as rq
from ..arena import aligned
from . import instruction_cost
from .filters import MAX_QUICK_SHIFT, MAX_QUICK_SUM
from .instruction_cost import SCALAR
from .steps import ConstantArray, Fields, InstructionCost, Read, Step, factor_fields
from .weighted import SUMS_BYTES
from .window import SLACK_BYTES, TILE

SHARE_SPARE_BITS = 14
"""As PI_SHARE_SPARE in pi_softmax.h."""
WIDEST_GROUP = 16
"""PI_GROUP of the plain and Helium paths. Scratch is planned once for all paths."""


def _softmax(graph: g.Graph, op: g.Softmax) -> tuple[Fields, InstructionCost]:
    """The structure, and the cost for a row."""
    width = graph.tensors[op.output].shape[-1]
    powers = np.trim_zeros(rq.softmax_table(graph, op), "b")
    bits = 31 - SHARE_SPARE_BITS - rq.softmax_bits(graph, op)
    rounding = 1 << (bits - 1)
    if op.wide:  # half a step of the 16 bits, and then a whole one, with which QUANTIZE's multiplier halves
        rounding += 3 << (30 - SHARE_SPARE_BITS - rq.WIDE_SOFTMAX_BITS)
    fields: Fields = {
        "powers": ConstantArray(np.r_[0, powers[::-1]].astype(np.int32)),
        "reach": len(powers),
        "width": width,
        "rounding": rounding,
        "bits": bits,
    }
    values_cost = InstructionCost(plain=28 * width, dsp=26 * width, helium=21 * ceil_div(width, 4))
    reciprocal_cost = SCALAR * (100 + 3 * math.log2(width))
    return fields, values_cost + reciprocal_cost


def softmax_step(graph: g.Graph, op: g.Softmax, source: int) -> Step:
    output = graph.tensors[op.output]
    width = output.shape[-1]
    fields, cost = _softmax(graph, op)
    return Step("softmax", output.size // width, width, (Read(source, width, width),), fields, cost)


def norm_step(graph: g.Graph, op: g.Norm, source: int) -> Step:
    assert op.gain is not None
    output = graph.tensors[op.output]
    width = output.shape[-1]
    mean, (multiplier, bits), factor = rq.norm_factors(graph, op)
    fractions = np.array([op.gain.numerators, op.gain.poles], np.int32).T
    fields: Fields = {
        "fractions": ConstantArray(fractions),
        "fraction_count": len(fractions),
        "width": width,
        "centred": int(op.centred),
        "centre": graph.tensors[op.inputs[0]].zero_point * rq.NORM_STEPS,
        "mean": factor_fields(mean),
        "squares_multiplier": multiplier,
        "squares_bits": bits,
        "factor": factor_fields(factor),
        "zero": output.zero_point,
    }
    values_cost = InstructionCost(plain=17 * width, dsp=14 * width, helium=10 * ceil_div(width, 4))
    gain_cost = SCALAR * (80 + 7 * len(fractions))
    cost = values_cost + gain_cost
    return Step("norm", output.size // width, width, (Read(source, width, width),), fields, cost)


class ProductSizes(NamedTuple):
    """How many `pairs` of matrices there are, and the shape of each product."""

    pairs: int
    rows: int
    columns: int
    depth: int


def sizes(graph: g.Graph, op: g.MatMul) -> ProductSizes:
    *outer, rows, columns = graph.tensors[op.output].shape
    return ProductSizes(math.prod(outer), rows, columns, graph.tensors[op.inputs[0]].shape[-1])


def _product(graph: g.Graph, op: g.MatMul) -> tuple[Fields, InstructionCost]:
    """The structure, and the cost for a pair of matrices."""
    first, second = (graph.tensors[index] for index in op.inputs)
    output = graph.tensors[op.output]
    _, rows, columns, depth = sizes(graph, op)
    factor = rq.mul_factor(graph, op)
    _, shift = factor
    quick = -MAX_QUICK_SHIFT <= shift < 0 and depth * 255**2 < MAX_QUICK_SUM
    requantize = "pi_requantize_signed_1" if quick else "pi_requantize_any"
    fields: Fields = {
        "rows": rows,
        "columns": columns,
        "depth": depth,
        "first_zero": first.zero_point,
        "second_zero": second.zero_point,
        "zero": output.zero_point,
        "factor": factor_fields(factor),
        "requantize": requantize,
    }
    vector_cost = instruction_cost.tile_product(columns, depth, merged=False) + SCALAR * 35
    vector_cost += instruction_cost.requantizing(columns, requantize, TILE, 1)
    if second.zero_point:  # the vector is summed, and each of its outputs corrected
        vector_cost += SCALAR * (4 * depth + 5 * columns)
    return fields, _packing_cost(columns, depth) + vector_cost * aligned(rows, TILE)


def _packing_cost(columns: int, depth: int) -> InstructionCost:
    """Of pi_pack."""
    sixteens = ceil_div(depth, WIDEST_GROUP)
    pair = (
        InstructionCost(plain=180 * sixteens, dsp=17 * ceil_div(depth, 4), helium=11 * sixteens) + SCALAR * 10
    )
    biases = instruction_cost.one_product(columns, depth, merged=False)
    constants = SCALAR * (10 * columns + 100)
    return pair * ceil_div(columns, 2) + biases + constants


def _work_bytes(depth: int) -> int:
    """As pi_work_words."""
    return TILE * (SUMS_BYTES + 2 * aligned(depth, 4))


def _packed_bytes(columns: int, depth: int) -> int:
    """A bias, a multiplier and a shift for each column, and the weights."""
    return 9 * aligned(columns, 4) + aligned(columns, 2) * aligned(depth, WIDEST_GROUP)


def matmul_step(graph: g.Graph, op: g.MatMul, first: int, second: int) -> Step:
    pairs, rows, columns, depth = sizes(graph, op)
    reads = Read(first, rows * depth, rows * depth), Read(second, columns * depth, columns * depth)
    scratch_bytes = _work_bytes(depth) + _packed_bytes(columns, depth) + SLACK_BYTES
    fields, cost = _product(graph, op)
    return Step(
        "batch_matmul", pairs, rows * columns, reads, fields, cost, scratch_bytes, macs=graph.macs(op)
    )


def attention_step(
    graph: g.Graph, scoring: g.MatMul, softmax: g.Softmax, mixing: g.MatMul, queries: int, memory: int
) -> Step:
    """Each row of the step `memory` has a head's keys, and then its values."""
    heads, rows, tokens, depth = sizes(graph, scoring)
    width = sizes(graph, mixing).columns
    query_bytes = rows * depth
    memory_bytes = tokens * (depth + width)
    scoring_fields, scoring_cost = _product(graph, scoring)
    mixing_fields, mixing_cost = _product(graph, mixing)
    softmax_fields, softmax_cost = _softmax(graph, softmax)
    packed_bytes = _packed_bytes(tokens, depth) + _packed_bytes(width, tokens)
    return Step(
        kernel="attention",
        rows=heads,
        row_bytes=rows * width,
        reads=(Read(queries, query_bytes, query_bytes), Read(memory, memory_bytes, memory_bytes)),
        fields={"scoring": scoring_fields, "mixing": mixing_fields, "softmax": softmax_fields},
        cost=scoring_cost + softmax_cost * rows + mixing_cost,
        scratch_bytes=_work_bytes(max(depth, tokens)) + TILE * tokens + packed_bytes + SLACK_BYTES,
        macs=graph.macs(scoring) + graph.macs(mixing),
    )
