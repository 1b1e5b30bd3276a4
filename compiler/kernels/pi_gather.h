/* Transposing, slicing and reversing: copying runs of bytes along strided axes. */
#ifndef PI_GATHER_H
#define PI_GATHER_H

#include "pi_copy.h"

/* Row r is `runs` runs of `run` bytes, from byte start + r * row_step of the input. */
typedef struct {
    const int32_t *axes; /* length and stride of each, the outermost first */
    int32_t rank, start, row_step, run, runs;
} pi_gather_layer;

PI_FUNCTION void pi_gather(const void *parameters, const pi_job *job) {
    const pi_gather_layer *layer = (const pi_gather_layer *)parameters;
    const int32_t *inner = layer->axes + 2 * (layer->rank - 1);
    const int32_t length = inner[0];
    const int32_t stride = inner[1];
    const int32_t run = layer->run;
    int8_t *out = job->out;
    PI_LOOP for (int32_t row = job->row; row < job->row + job->rows; row++) {
        PI_LOOP for (int32_t line = 0; line * length < layer->runs; line++, out += length * run) {
            int32_t place = job->in[0] + layer->start + row * layer->row_step;
            /* The line's number has a digit for each outer axis. */
            PI_LOOP for (int32_t axis = layer->rank - 2, digits = line; axis >= 0; axis--) {
                place += digits % layer->axes[2 * axis] * layer->axes[2 * axis + 1];
                digits /= layer->axes[2 * axis];
            }
            const int8_t *from = job->memory + place;
            if (run == 1) {
                PI_LOOP for (int32_t i = 0; i < length; i++) {
                    out[i] = from[i * stride];
                }
            } else {
                PI_LOOP for (int32_t i = 0; i < length; i++) {
                    pi_copy(out + i * run, from + i * stride, run);
                }
            }
        }
    }
}

#endif
