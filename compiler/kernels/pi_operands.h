/* What addition and multiplication share: two inputs, of which the second may repeat or be a constant. */
#ifndef PI_OPERANDS_H
#define PI_OPERANDS_H

#include "pi_clamp.h"
#include "pi_rescale.h"

/* A row is `width` values. The second input moves on by `second_step` for each row: by a row or not at all.
 * It repeats after `period` values, which are whole rows. */
typedef struct {
    const int8_t *constant;
    int32_t width, second_step, period;
    int32_t first_zero, second_zero, zero, low, high;
} pi_operands;

typedef void pi_pairwise(const void *layer, const int8_t *first, const int8_t *second, int8_t *out, int32_t count);

PI_INLINE void pi_each_run(pi_pairwise *run, const void *layer, const pi_operands *operands, const pi_job *job) {
    const int32_t place = job->row * operands->second_step;
    const int32_t count = job->rows * operands->width;
    const int8_t *first = job->memory + (job->in[0] + job->row * operands->width);
    const int8_t *second = operands->constant ? operands->constant + place : job->memory + (job->in[1] + place);
    PI_LOOP for (int32_t done = 0; done < count; done += operands->period) {
        run(layer, first + done, second, job->out + done, pi_min(count - done, operands->period));
    }
    pi_clamp_bytes(job->out, count, operands->low, operands->high);
}

#endif
