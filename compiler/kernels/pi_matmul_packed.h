/* The tile's product of pi_matmul.h in plain C, for cores without vectors. A word holds a value of two vectors, 16
 * bits apart, so one multiplication makes two products.
 *
 * The values are negated, so that the sum of two products fits 16 bits even if all four factors are -128. The upper
 * sums are taken out after every two columns. The lower ones are what then remains of the total of the whole words. */
#ifndef PI_MATMUL_PACKED_H
#define PI_MATMUL_PACKED_H

/* Two words for each column. */
PI_FUNCTION const void *pi_ready_tile(const pi_matrix *matrix, const int8_t **vectors, int32_t *scratch) {
    const int32_t depth = pi_round_up(matrix->depth, 4);
    PI_LOOP for (int32_t half = 0; half < 2; half++) {
        const int8_t *lower = vectors[2 * half];
        const int8_t *upper = vectors[2 * half + 1];
        int32_t *to = scratch + half * depth;
        PI_LOOP for (int32_t k = 0; k < depth; k++) {
            to[k] = -lower[k] - upper[k] * 65536;
        }
    }
    return scratch;
}

typedef struct {
    uint32_t whole, upper; /* unsigned, so that they wrap */
} pi_packed_sums;

/* Half of the lower field's range keeps it from borrowing. */
PI_INLINE void pi_add_two_columns(pi_packed_sums *sums, int32_t first, int32_t second, const int32_t *values) {
    const uint32_t both = (uint32_t)first * (uint32_t)values[0] + (uint32_t)second * (uint32_t)values[1];
    sums->whole += both;
    sums->upper += (uint32_t)((int32_t)(both + 0x8000) >> 16);
#if defined(__GNUC__) && defined(__thumb__)
    /* Or the compiler makes all products first, and keeps them on the stack. */
    __asm__ volatile("" : "+r"(sums->whole), "+r"(sums->upper) : : "memory");
#endif
}

/* One row by two of the vectors. More at once would not fit the eight registers of a Cortex-M0+. */
PI_FUNCTION void pi_packed_row(const int8_t *weights, const int32_t *values, int32_t depth, int32_t *sums) {
    pi_packed_sums total = {0, 0};
    PI_LOOP for (; depth >= PI_GROUP; depth -= PI_GROUP, values += PI_GROUP, weights += 2 * PI_GROUP) {
#define PI_COLUMNS_FROM(k) pi_add_two_columns(&total, weights[k], weights[k + 1], values + k);
        PI_COLUMNS_FROM(0) PI_COLUMNS_FROM(2) PI_COLUMNS_FROM(4) PI_COLUMNS_FROM(6)
        PI_COLUMNS_FROM(8) PI_COLUMNS_FROM(10) PI_COLUMNS_FROM(12) PI_COLUMNS_FROM(14)
    }
    PI_LOOP for (; depth; depth -= 4, values += 4, weights += 4) {
        PI_COLUMNS_FROM(0) PI_COLUMNS_FROM(2)
#undef PI_COLUMNS_FROM
    }
    sums[0] = (int32_t)((total.upper << 16) - total.whole);
    sums[PI_BLOCK] = (int32_t)(0 - total.upper);
}

PI_FUNCTION void pi_product_tile(const int8_t *weights, const void *vectors, int32_t *sums, int32_t count,
                                 int32_t depth) {
    const int32_t *values = (const int32_t *)vectors;
    const int32_t columns = pi_round_up(depth, 4);
    PI_LOOP for (int32_t row = 0; row < count; row++) {
        const int8_t *start = weights + ((row & -2) * pi_round_up(depth, PI_GROUP) + (row & 1) * PI_GROUP);
        pi_packed_row(start, values, columns, sums + row);
        pi_packed_row(start, values + columns, columns, sums + row + 2 * PI_BLOCK);
    }
}

#endif
