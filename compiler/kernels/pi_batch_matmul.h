/* Products of two matrices that both depend on the input, one pair for each row of the step.
 *
 * The second is packed into scratch as a layer's weights are in flash. The products and the rescaling are then
 * those of a convolution, on every path. */
#ifndef PI_BATCH_MATMUL_H
#define PI_BATCH_MATMUL_H

#include "pi_copy.h"
#include "pi_matmul.h"
#include "pi_requantize.h"

/* The first matrix is `rows` vectors of `depth` values, and the second `columns` such vectors. */
typedef struct {
    int32_t rows, columns, depth;
    int32_t first_zero, second_zero, zero;
    pi_factor factor;
    void (*requantize)(const pi_scaling *scaling, const pi_block *block);
} pi_batch_matmul_layer;

typedef struct {
    pi_matrix matrix;
    pi_scaling scaling;
} pi_packed;

/* Two vectors as a pair of rows of weights, as pi_matmul.h lays them out. Gives the end. */
PI_INLINE int32_t *pi_pack_pair(int32_t *to, const int8_t *a, const int8_t *b, int32_t depth) {
    PI_LOOP for (; depth > 0; depth -= PI_GROUP, a += PI_GROUP, b += PI_GROUP, to += PI_GROUP / 2) {
#if PI_DSP
        const uint32_t even = 0x00ff00ff;
        uint32_t first = (uint32_t)pi_load(a);
        uint32_t second = (uint32_t)pi_load(b);
        if (depth < PI_GROUP) {
            first &= (1u << 8 * depth) - 1;
            second &= (1u << 8 * depth) - 1;
        }
        to[0] = (int32_t)((first & even) | (second & even) << 8);
        to[1] = (int32_t)((first >> 8 & even) | (second & ~even));
#elif PI_HELIUM
        const mve_pred16_t live = vctp8q((uint32_t)depth);
        vstrbq_s8((int8_t *)to, vldrbq_z_s8(a, live));
        vstrbq_s8((int8_t *)to + PI_GROUP, vldrbq_z_s8(b, live));
#else
        int8_t *bytes = (int8_t *)to;
        PI_LOOP for (int32_t k = 0; k < PI_GROUP; k++) {
            bytes[k] = k < depth ? a[k] : 0;
            bytes[PI_GROUP + k] = k < depth ? b[k] : 0;
        }
#endif
    }
    return to;
}

/* Packs the second matrix at `room`, with the first one's zero point folded into a bias, and gives the end.
 * `work` is scratch as pi_multiply_tile takes it. */
PI_FUNCTION int32_t *pi_pack(const pi_batch_matmul_layer *layer, const int8_t *second, int32_t *room, int32_t *work,
                             pi_packed *packed) {
    const int32_t columns = layer->columns;
    const int32_t depth = layer->depth;
    const int32_t fours = pi_round_up(columns, 4);
    int32_t *constants = room;
    int32_t *weights = room + 2 * fours + fours / 4;
    int32_t *end = weights;
    int8_t *bits = (int8_t *)(room + 2 * fours);
    int8_t *zeros = (int8_t *)(work + PI_BLOCK);
    PI_LOOP for (int32_t column = 0; column < columns; column += 2, second += 2 * depth) {
        end = pi_pack_pair(end, second, column + 1 < columns ? second + depth : second, depth);
    }

    pi_scaling *scaling = &packed->scaling;
    packed->matrix.weights = weights;
    packed->matrix.depth = depth;
    packed->matrix.product = pi_product_tile;
    scaling->constants = constants;
    scaling->bits = bits;
    scaling->requantize = layer->requantize;
    scaling->zero = layer->zero;
    scaling->low = -128;
    scaling->high = 127;
    scaling->pool = scaling->step = 1;
    scaling->pitch = columns;

    const int32_t both_zeros = depth * layer->first_zero * layer->second_zero;
    const int32_t multiplier = layer->factor.multiplier;
    pi_fill(bits, ~layer->factor.shift, fours);
    pi_fill_spilling(zeros, layer->first_zero, depth);
    PI_LOOP for (int32_t first = 0; first < columns; first += PI_BLOCK) {
        const int32_t count = pi_min(columns - first, PI_BLOCK);
        pi_product_one((const int8_t *)weights + first * pi_round_up(depth, PI_GROUP), zeros, work, count, depth);
        PI_LOOP for (int32_t c = 0; c < count; c++) {
            *constants++ = both_zeros - work[c];
            *constants++ = multiplier;
        }
    }
    return end;
}

/* Up to a tile of the first matrix's vectors, of which `left` remain, by the packed second. `work` holds the sums,
 * then the readied tile. */
PI_FUNCTION void pi_multiply_tile(const pi_batch_matmul_layer *layer, const pi_packed *packed, const int8_t *first,
                                  int32_t left, int8_t *out, int32_t *work) {
    const int32_t depth = layer->depth;
    const int32_t columns = layer->columns;
    const int32_t second_zero = layer->second_zero;
    const int8_t *vectors[PI_TILE];
    int32_t excess[PI_TILE]; /* what the second's zero point adds to each sum of a vector */
    PI_LOOP for (int32_t i = 0; i < PI_TILE; i++) {
        int32_t total = 0;
        vectors[i] = first + pi_min(i, left - 1) * depth;
        if (second_zero) {
            PI_LOOP for (int32_t k = 0; k < depth; k++) {
                total += vectors[i][k];
            }
        }
        excess[i] = total * second_zero;
    }
    const void *tile = pi_ready_tile(&packed->matrix, vectors, work + PI_TILE * PI_BLOCK);
    pi_block block = {work, out, 0, 0, pi_last_output(&packed->scaling, left)};
    PI_LOOP for (; block.first < columns; block.first += PI_BLOCK, block.out += block.count) {
        const int32_t count = block.count = pi_min(columns - block.first, PI_BLOCK);
        pi_matmul(&packed->matrix, tile, block.first, count, work);
        if (second_zero) {
            PI_LOOP for (int32_t i = 0; i < PI_TILE; i++) {
                PI_LOOP for (int32_t c = 0; c < count; c++) {
                    work[i * PI_BLOCK + c] -= excess[i];
                }
            }
        }
        layer->requantize(&packed->scaling, &block);
    }
}

/* The words of scratch that pi_multiply_tile takes for vectors of this depth. */
PI_INLINE int32_t pi_work_words(int32_t depth) { return PI_TILE * (PI_BLOCK + pi_round_up(depth, 4) / 2); }

/* Scratch holds the work, then the packed matrix. */
PI_FUNCTION void pi_batch_matmul(const void *parameters, const pi_job *job) {
    const pi_batch_matmul_layer *layer = (const pi_batch_matmul_layer *)parameters;
    const int32_t rows = layer->rows;
    const int32_t columns = layer->columns;
    const int32_t depth = layer->depth;
    PI_LOOP for (int32_t pair = 0; pair < job->rows; pair++) {
        const int8_t *first = job->memory + (job->in[0] + (job->row + pair) * rows * depth);
        const int8_t *second = job->memory + (job->in[1] + (job->row + pair) * columns * depth);
        int8_t *out = job->out + pair * rows * columns;
        pi_packed packed;
        pi_pack(layer, second, job->scratch + pi_work_words(depth), job->scratch, &packed);
        PI_LOOP for (int32_t row = 0; row < rows; row += PI_TILE) {
            pi_multiply_tile(layer, &packed, first + row * depth, rows - row, out + row * columns, job->scratch);
        }
    }
}

#endif
