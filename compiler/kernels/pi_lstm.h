/* One direction of an LSTM over a whole window, from a zero state. Gates are Q12 and the cell is int16. */
#ifndef PI_LSTM_H
#define PI_LSTM_H

#include "pi_copy.h"
#include "pi_matmul.h"
#include "pi_rescale.h"

/* Each unit has four neighbouring rows in both matrices: its input, forget, cell and output gates. */
typedef struct {
    pi_matrix direct, recurrent;
    const int32_t *bias;         /* for each unit, that of its four direct rows, then of its recurrent ones */
    const int32_t *gate_factors; /* the multipliers of those eight rows, then their shifts */
    const int16_t *logistic;     /* less a half, in Q16, of i / 24 for i from -256 to 256 */
    pi_factor shown;
    int32_t steps, cell_shift, cell_low, cell_high, zero;
    int32_t quick; /* every gate's sums, doubled and shifted left, fit int32 */
} pi_lstm_layer;

PI_INLINE int32_t pi_int16(int32_t value) {
#if PI_DSP
    __asm__("ssat %0, #16, %1" : "=r"(value) : "r"(value) : "cc");
    return value;
#else
    return pi_clamp(value, -32768, 32767);
#endif
}

/* What pi_rescale does with a factor of 2 ** -bits. */
PI_INLINE int32_t pi_divide_twice(int32_t value, int32_t bits) { return pi_shift_right((value + 1) >> 1, bits - 1); }

/* `offset` plus the table at a place with `bits` of fraction. It is one less below zero, where ties round down. */
PI_INLINE int32_t pi_interpolate(const int16_t *table, int32_t place, int32_t bits, int32_t offset) {
    const int16_t *at = table + (place >> bits);
    const int32_t fraction = place & ((1 << bits) - 1);
    int32_t result = offset + (place >> 31);
#if PI_DSP
    const int32_t shares = fraction * 0xFFFF + (1 << bits); /* of the two neighbours, as half-words */
    __asm__("smlad %0, %1, %2, %0" : "+r"(result) : "r"(pi_load((const int8_t *)at)), "r"(shares) : "cc");
    return result;
#else
    return result + at[0] * (1 << bits) + fraction * (at[1] - at[0]);
#endif
}

PI_INLINE int32_t pi_logistic(const int16_t *table, int32_t gate) {
    return pi_interpolate(table, 3 * gate, 9, (1 << 24) + 512) >> 10;
}

/* `tripled` is three times the argument, in Q12. */
PI_INLINE int32_t pi_tanh(const int16_t *table, int32_t tripled) {
    return pi_interpolate(table, pi_clamp(tripled, -65536, 65535), 8, 128) >> 8;
}

/* Rescales the sums of `rows` rows of one matrix to int16, in place. `factors` is at the first gate's multiplier,
 * and its shift is eight on. */
PI_FUNCTION void pi_gate_parts(int32_t *sums, int32_t rows, const int32_t *bias, const int32_t *factors,
                               int32_t quick) {
    const int32_t *end = sums + rows;
#if PI_HELIUM
    const int32x4_t multipliers = vldrwq_s32(factors);
    const int32x4_t shifts = vldrwq_s32(factors + 8);
    (void)quick;
    PI_LOOP for (; sums != end; sums += 4, bias += 8) {
        const int32x4_t totals = vaddq_s32(vldrwq_s32(sums), vldrwq_s32(bias));
        vstrwq_s32(sums, pi_clamp_lanes(pi_rescale_lanes(totals, multipliers, shifts), -32768, 32767));
    }
#else
#define PI_EACH_UNIT(rescaled)                                    \
    PI_LOOP do {                                                  \
        const int32_t total = pi_wrapping_add(*sum, *unit_bias);  \
        *sum = pi_int16(rescaled);                                \
        sum += 4;                                                 \
        unit_bias += 8;                                           \
        PI_OPAQUE(sum);                                           \
        PI_OPAQUE(unit_bias);                                     \
    } while (sum < end)
    PI_LOOP for (int32_t gate = 0; gate < 4; gate++) { /* gate by gate, so that its factor stays in registers */
        const int32_t multiplier = factors[gate];
        const int32_t shift = factors[8 + gate];
        const int32_t *unit_bias = bias + gate;
        int32_t *sum = sums + gate;
        if (!quick) {
            PI_EACH_UNIT(pi_rescale(total, multiplier, shift));
        } else if (shift >= 0) {
            PI_EACH_UNIT(pi_multiply_add(total * (2 << shift), multiplier, 0));
        } else {
            const int32_t half = pi_opaque(1 << ~shift);
            PI_EACH_UNIT(pi_multiply_add(2 * total, multiplier, half + (total >> 31)) >> -shift);
        }
    }
#undef PI_EACH_UNIT
#endif
}

/* Updates the cells of the units whose gates are `rows` rows, and writes their outputs. The direct parts of the
 * gates are at `parts`, and the recurrent ones a block on. */
PI_FUNCTION void pi_lstm_units(const pi_lstm_layer *layer, const int32_t *parts, int32_t rows, int32_t *cell,
                               int8_t *out) {
    enum { INPUT_GATE, FORGET_GATE, CELL_GATE, OUTPUT_GATE };
#define PI_GATE(gate) pi_int16(parts[gate] + parts[PI_BLOCK + gate])
    const int16_t *table = layer->logistic + 256;
    const int32_t shift = layer->cell_shift;
    PI_LOOP for (const int32_t *end = parts + rows; parts != end; parts += 4) {
        const int32_t kept = pi_divide_twice(pi_logistic(table, PI_GATE(FORGET_GATE)) * *cell, 15);
        const int32_t product = pi_logistic(table, PI_GATE(INPUT_GATE)) * pi_tanh(table, 3 * PI_GATE(CELL_GATE));
        const int32_t state = pi_clamp(kept + pi_divide_twice(product, 18 + shift), layer->cell_low, layer->cell_high);
        *cell++ = state;
        const int32_t tripled = shift >= 0 ? 3 * state * (1 << shift) : (3 * state + (1 << ~shift)) >> -shift;
        const int32_t shown = pi_tanh(table, tripled) * pi_logistic(table, PI_GATE(OUTPUT_GATE));
        const int32_t value = pi_rescale(shown, layer->shown.multiplier, layer->shown.shift);
        *out++ = (int8_t)pi_clamp(pi_int16(value) + layer->zero, -128, 127);
    }
#undef PI_GATE
}

/* Scratch holds two rows of sums, the cells, and the hidden state before the first step. */
PI_FUNCTION void pi_lstm(const void *parameters, const pi_job *job) {
    const pi_lstm_layer *layer = (const pi_lstm_layer *)parameters;
    const int32_t width = layer->direct.depth;
    const int32_t units = layer->recurrent.depth;
    int32_t *sums = job->scratch;
    int32_t *cells = sums + 2 * PI_BLOCK;
    int8_t *hidden = (int8_t *)(cells + units);
    int8_t *out = job->out;
    pi_fill(hidden, layer->zero, units);
    pi_fill((int8_t *)cells, 0, 4 * units);
    PI_LOOP for (int32_t step = 0; step < layer->steps; step++, hidden = out, out += units) {
        const int8_t *input = job->memory + (job->in[0] + step * width);
        PI_LOOP for (int32_t unit = 0; unit < units; unit += PI_BLOCK / 4) {
            const int32_t rows = pi_min(4 * (units - unit), PI_BLOCK);
            pi_matmul(&layer->direct, input, 4 * unit, rows, sums);
            pi_matmul(&layer->recurrent, hidden, 4 * unit, rows, sums + PI_BLOCK);
            pi_gate_parts(sums, rows, layer->bias + 8 * unit, layer->gate_factors, layer->quick);
            pi_gate_parts(sums + PI_BLOCK, rows, layer->bias + 8 * unit + 4, layer->gate_factors + 4, layer->quick);
            pi_lstm_units(layer, sums, rows, cells + unit, out + unit);
        }
    }
}

#endif
