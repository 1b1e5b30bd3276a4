/* The difference of two tensors, or its square. Each is centred, times `lift`, and brought to a common scale. */
#ifndef PI_SUB_H
#define PI_SUB_H

#include "pi_operands.h"

/* `sign` is 1 for the first less the second, -1 for the second less the first, and 0 for the square. */
typedef struct {
    pi_operands operands;
    pi_factor first, second, difference;
    int32_t lift, sign;
} pi_sub_layer;

PI_FUNCTION void pi_sub_run(const void *parameters, const int8_t *first, const int8_t *second, int8_t *out,
                            int32_t count) {
    const pi_sub_layer *layer = (const pi_sub_layer *)parameters;
    const pi_operands *operands = &layer->operands;
    const pi_factor for_first = layer->first;
    const pi_factor for_second = layer->second;
    const pi_factor difference = layer->difference;
    const int32_t lift = layer->lift;
    const int32_t sign = layer->sign;
    PI_LOOP for (int32_t i = 0; i < count; i++) {
        int32_t value = pi_rescale((first[i] - operands->first_zero) * lift, for_first.multiplier, for_first.shift);
        value -= pi_rescale((second[i] - operands->second_zero) * lift, for_second.multiplier, for_second.shift);
        value = pi_rescale(value * (sign ? sign : value), difference.multiplier, difference.shift);
        out[i] = pi_to_output(value, operands->zero, -128, 127);
    }
}

PI_FUNCTION void pi_sub(const void *layer, const pi_job *job) {
    pi_each_run(pi_sub_run, layer, &((const pi_sub_layer *)layer)->operands, job);
}

#endif
