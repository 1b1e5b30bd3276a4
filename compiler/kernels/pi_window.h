/* The geometry of a window that slides over an input of (down, across, channels). */
#ifndef PI_WINDOW_H
#define PI_WINDOW_H

#include "pi_base.h"

/* `count` windows of `size` taps; the first starts `before` ahead of the input.
 * Those from `first_inside` up to `end_inside` need no padding. `pitch` is the bytes between inputs. */
typedef struct {
    int32_t length, count, size, stride, dilation, before, pitch, first_inside, end_inside;
} pi_axis;

typedef struct {
    pi_axis down, across;
    int32_t channels;
} pi_window;

PI_INLINE bool pi_inside(const pi_axis *axis, int32_t index) {
    return index >= axis->first_inside && index < axis->end_inside;
}

/* A window's taps that fall on the input: `count` of them from tap `first`, which is `offset` bytes in. */
typedef struct {
    int32_t first, count, offset;
} pi_taps;

PI_INLINE pi_taps pi_taps_of(const pi_axis *axis, int32_t index) {
    const int32_t start = index * axis->stride - axis->before;
    const int32_t dilation = axis->dilation;
    int32_t first = pi_max(-start, 0);
    int32_t end = axis->length - start;
    if (dilation > 1) {
        first = (first + dilation - 1) / dilation;
        end = (end + dilation - 1) / dilation;
    }
    const pi_taps taps = {first, pi_min(end, axis->size) - first, (start + first * dilation) * axis->pitch};
    return taps;
}

#endif
