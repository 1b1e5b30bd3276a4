/* A convolution, four positions at a time, with the max-pooling that follows it. */
#ifndef PI_CONV_H
#define PI_CONV_H

#include "pi_requantize.h"
#include "pi_matmul.h"
#include "pi_patch.h"

typedef struct {
    pi_sweep sweep;
    pi_matrix matrix;
    pi_scaling scaling;
} pi_conv_layer;

/* Scratch holds the sums, then the readied tile, then the copies of patches. */
PI_FUNCTION void pi_conv(const void *parameters, const pi_job *job) {
    const pi_conv_layer *layer = (const pi_conv_layer *)parameters;
    const pi_matrix *matrix = &layer->matrix;
    const pi_scaling *scaling = &layer->scaling;
    int32_t *sums = job->scratch;
    int32_t *room = sums + PI_TILE * PI_BLOCK;
    int8_t *copies = (int8_t *)(room + pi_tile_words(matrix));
    int8_t *out = job->out;
    pi_cursor at = pi_first_position(&layer->sweep, job);
    pi_block block = {sums, out, 0, 0, pi_last_output(scaling, PI_TILE)};
    PI_LOOP do {
        const int8_t *patches[PI_TILE];
        pi_next_patches(&layer->sweep, job, &at, copies, patches);
        if (at.left < PI_TILE) block.last = pi_last_output(scaling, at.left);
        const void *tile = pi_ready_tile(matrix, patches, room);
        int32_t first = 0;
        PI_LOOP do {
            block.first = first;
            block.out = out + first;
            block.count = pi_min(scaling->pitch - first, PI_BLOCK);
            pi_matmul(matrix, tile, first, block.count, sums);
            scaling->requantize(scaling, &block);
        } while ((first += PI_BLOCK) < scaling->pitch);
        out += block.last + scaling->pitch;
    } while ((at.left -= PI_TILE) > 0);
}

#endif
