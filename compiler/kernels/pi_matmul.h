/* Products of a weight matrix with a tile of four vectors, or with one: the hot loops.
 *
 * Each path has pi_product_tile and pi_product_one. They give the sums of `count` rows, at most a block,
 * and may fill the rest of the block with anything. */
#ifndef PI_MATMUL_H
#define PI_MATMUL_H

#include "pi_base.h"

/* Rows come in pairs, and columns in groups of PI_GROUP; zeros pad both. */
#define PI_GROUP (PI_DSP ? 4 : 16)

typedef void pi_product(const int8_t *weights, const void *vectors, int32_t *sums, int32_t count, int32_t depth);

/* A pi_product in assembly: its first four arguments are in r0-r3, and `depth` is on the stack. */
#define PI_PRODUCT(name, body)                                                                                        \
    PI_ASSEMBLY void name(PI_IN_REGISTER const int8_t *weights, PI_IN_REGISTER const void *vectors,                   \
                          PI_IN_REGISTER int32_t *sums, PI_IN_REGISTER int32_t count, PI_IN_REGISTER int32_t depth) { \
        __asm__(body);                                                                                                \
    }

typedef struct {
    const void *weights;
    int32_t depth;
    pi_product *product;
} pi_matrix;

/* `first` is a multiple of PI_BLOCK. `vectors` is one vector, or what pi_ready_tile returned. */
PI_INLINE void pi_matmul(const pi_matrix *matrix, const void *vectors, int32_t first, int32_t count, int32_t *sums) {
    const int8_t *weights = (const int8_t *)matrix->weights + first * pi_round_up(matrix->depth, PI_GROUP);
    matrix->product(weights, vectors, sums, count, matrix->depth);
}

/* The scratch that pi_ready_tile may use. */
PI_INLINE int32_t pi_tile_words(const pi_matrix *matrix) { return PI_TILE * pi_round_up(matrix->depth, 4) / 2; }

#if PI_DSP
#include "pi_matmul_dsp.h"
#else
/* For each pair and group, the weights are 16 of the first row, then 16 of the second.
 * Another 16 follow the last, since Helium loads ahead. */
#define pi_merged_tile pi_product_tile
#define pi_merged_one pi_product_one
#define pi_merged_eight pi_product_one

/* Where the compiler has vectors, it does best with the simplest loop. */
#if PI_HELIUM || defined(PI_OWN_PRODUCTS) || ((defined(__SSE2__) || defined(__ARM_NEON)) && !defined(PI_PLAIN_C))
#define PI_PACKED_TILE 0
PI_INLINE const void *pi_ready_tile(const pi_matrix *matrix, const int8_t **vectors, int32_t *scratch) {
    (void)matrix;
    (void)scratch;
    return vectors;
}
#else
#define PI_PACKED_TILE 1
#include "pi_matmul_packed.h"
#endif

#if PI_HELIUM
#include "pi_matmul_helium.h"
#elif !defined(PI_OWN_PRODUCTS) /* or else whoever includes this has defined both */
PI_FUNCTION void pi_product_one(const int8_t *weights, const void *vector, int32_t *sums, int32_t count,
                                int32_t depth) {
    for (int32_t row = 0; row < count; row += 2) {
        uint32_t first = 0, second = 0; /* unsigned, so that they wrap */
        PI_LOOP for (int32_t column = 0; column < depth; column += PI_GROUP, weights += 2 * PI_GROUP) {
            const int8_t *inputs = (const int8_t *)vector + column;
            for (int32_t k = 0; k < PI_GROUP; k++) {
                first += (uint32_t)(weights[k] * inputs[k]);
                second += (uint32_t)(weights[PI_GROUP + k] * inputs[k]);
            }
        }
        sums[row] = (int32_t)first;
        sums[row + 1] = (int32_t)second;
    }
}

#if !PI_PACKED_TILE
PI_FUNCTION void pi_product_tile(const int8_t *weights, const void *vectors, int32_t *sums, int32_t count,
                                 int32_t depth) {
    for (int32_t i = 0; i < PI_TILE; i++) {
        pi_product_one(weights, ((const int8_t *const *)vectors)[i], sums + i * PI_BLOCK, count, depth);
    }
}
#endif
#endif
#endif

#endif
