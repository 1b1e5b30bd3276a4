/* A function of one int8 value. The table is indexed by the value's bits, taken as unsigned. */
#ifndef PI_LOOKUP_H
#define PI_LOOKUP_H

#include "pi_base.h"

typedef struct {
    const int8_t *table;
} pi_lookup_layer;

PI_FUNCTION void pi_lookup(const void *parameters, const pi_job *job) {
    const int8_t *table = ((const pi_lookup_layer *)parameters)->table;
    const uint8_t *in = (const uint8_t *)job->memory + (job->in[0] + job->row);
    int8_t *out = job->out;
    int32_t count = job->rows;
#if PI_HELIUM
    PI_LOOP for (; count >= 16; count -= 16, in += 16, out += 16) {
        vstrbq_s8(out, vldrbq_gather_offset_s8(table, vldrbq_u8(in)));
    }
#else
    PI_LOOP for (; count >= 4; count -= 4, in += 4, out += 4) {
        const int8_t a = table[in[0]];
        const int8_t b = table[in[1]];
        const int8_t c = table[in[2]];
        const int8_t d = table[in[3]];
        out[0] = a;
        out[1] = b;
        out[2] = c;
        out[3] = d;
    }
#endif
    PI_LOOP for (; count > 0; count--) {
        *out++ = table[*in++];
    }
}

#endif
