/* The hot loops of pi_matmul.h in clang's portable vectors, for the computer that scans long recordings. */
#include "pi_base.h"

#define PI_OWN_PRODUCTS

typedef int8_t bytes16 __attribute__((vector_size(16), aligned(1), may_alias));
typedef int32_t words16 __attribute__((vector_size(64)));
typedef uint32_t words8 __attribute__((vector_size(32))); /* unsigned, so that sums wrap */

#define EVEN 0, 2, 4, 6, 8, 10, 12, 14
#define ODD 1, 3, 5, 7, 9, 11, 13, 15

/* Sixteen products, added in pairs. On x86 this is one instruction. */
#define ADD_PRODUCTS(sum, weights, inputs)                                                          \
    do {                                                                                            \
        const words16 all = __builtin_convertvector(*(const bytes16 *)(weights), words16) *         \
                            __builtin_convertvector(*(const bytes16 *)(inputs), words16);           \
        sum += (words8)(__builtin_shufflevector(all, all, EVEN) + __builtin_shufflevector(all, all, ODD)); \
    } while (0)

/* Adds neighbouring lanes of two vectors, within each half. */
#define FOLDED(a, b) \
    (__builtin_shufflevector(a, b, 0, 2, 8, 10, 4, 6, 12, 14) + __builtin_shufflevector(a, b, 1, 3, 9, 11, 5, 7, 13, 15))

PI_FUNCTION void pi_product_one(const int8_t *weights, const void *vector, int32_t *sums, int32_t count, int32_t depth)
{
    for (int32_t row = 0; row < count; row += 2) {
        words8 first = {0}, second = {0};
        PI_LOOP for (int32_t column = 0; column < depth; column += 16, weights += 32) {
            ADD_PRODUCTS(first, weights, (const int8_t *)vector + column);
            ADD_PRODUCTS(second, weights + 16, (const int8_t *)vector + column);
        }
        sums[row] = (int32_t)__builtin_reduce_add(first);
        sums[row + 1] = (int32_t)__builtin_reduce_add(second);
    }
}

PI_FUNCTION void pi_product_tile(const int8_t *weights, const void *vectors, int32_t *sums, int32_t count,
                                 int32_t depth)
{
    const int8_t *inputs[PI_TILE];
    for (int i = 0; i < PI_TILE; i++) {
        inputs[i] = ((const int8_t *const *)vectors)[i];
    }
    for (int32_t row = 0; row < count; row += 2) {
        words8 first[PI_TILE] = {{0}}, second[PI_TILE] = {{0}};
        PI_LOOP for (int32_t column = 0; column < depth; column += 16, weights += 32) {
#pragma unroll
            for (int i = 0; i < PI_TILE; i++) {
                ADD_PRODUCTS(first[i], weights, inputs[i] + column);
                ADD_PRODUCTS(second[i], weights + 16, inputs[i] + column);
            }
        }
#pragma unroll
        for (int i = 0; i < PI_TILE; i += 2) {
            const words8 left = FOLDED(first[i], second[i]);
            const words8 right = FOLDED(first[i + 1], second[i + 1]);
            const words8 halves = FOLDED(left, right);
            const words8 totals = halves + __builtin_shufflevector(halves, halves, 4, 5, 6, 7, 0, 1, 2, 3);
            int32_t *place = sums + i * PI_BLOCK + row;
            place[0] = (int32_t)totals[0];
            place[1] = (int32_t)totals[1];
            place[PI_BLOCK] = (int32_t)totals[2];
            place[PI_BLOCK + 1] = (int32_t)totals[3];
        }
    }
}
