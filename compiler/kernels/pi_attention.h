/* Attention, one head for each row of the step: scores, their softmax, and the values that those weigh.
 *
 * It takes four queries at a time, so the square of scores never exists. With a mask, the two products and the
 * softmax stay three kernels. */
#ifndef PI_ATTENTION_H
#define PI_ATTENTION_H

#include "pi_batch_matmul.h"
#include "pi_softmax.h"

typedef struct {
    pi_batch_matmul_layer scoring, mixing;
    pi_softmax_layer softmax;
} pi_attention_layer;

/* The first input is the queries. The second has a head's keys, and then its values with the tokens innermost.
 * Scratch holds the work, a tile's scores, the packed keys and the packed values. */
PI_FUNCTION void pi_attention(const void *parameters, const pi_job *job) {
    const pi_attention_layer *layer = (const pi_attention_layer *)parameters;
    const pi_batch_matmul_layer *scoring = &layer->scoring;
    const pi_batch_matmul_layer *mixing = &layer->mixing;
    const int32_t queries = scoring->rows;
    const int32_t tokens = scoring->columns;
    const int32_t depth = scoring->depth;
    const int32_t width = mixing->columns;
    int32_t *work = job->scratch;
    int32_t *after_work = work + pi_work_words(pi_max(depth, tokens));
    int8_t *scores = (int8_t *)after_work;
    PI_LOOP for (int32_t head = 0; head < job->rows; head++) {
        const int8_t *query = job->memory + (job->in[0] + (job->row + head) * queries * depth);
        const int8_t *key = job->memory + (job->in[1] + (job->row + head) * tokens * (depth + width));
        int8_t *out = job->out + head * queries * width;
        pi_packed keys, values;
        int32_t *room = pi_pack(scoring, key, after_work + tokens, work, &keys);
        pi_pack(mixing, key + tokens * depth, room, work, &values);
        PI_LOOP for (int32_t row = 0; row < queries; row += PI_TILE) {
            const int32_t count = pi_min(queries - row, PI_TILE);
            pi_multiply_tile(scoring, &keys, query + row * depth, count, scores, work);
            PI_LOOP for (int32_t i = 0; i < count; i++) {
                pi_softmax_row(&layer->softmax, scores + i * tokens, scores + i * tokens);
            }
            pi_multiply_tile(mixing, &values, scores, count, out + row * width, work);
        }
    }
}

#endif
