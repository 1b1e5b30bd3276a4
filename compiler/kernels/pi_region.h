/* The parts of the input under pooling windows, without the padding. */
#ifndef PI_REGION_H
#define PI_REGION_H

#include "pi_window.h"

typedef struct {
    int32_t row, column;
} pi_place;

/* `windows` windows of one shape: `lines` lines of `taps` taps each. All the rest is in bytes. */
typedef struct {
    const int8_t *corner;
    int32_t windows, window_step, lines, line_step, taps, tap_step, line_bytes;
} pi_region;

/* Runs `statement` with `tap` at each tap of the window at `corner`. */
#define PI_EACH_TAP(region, corner, tap, statement)                                         \
    PI_LOOP for (int32_t lines = (region)->lines, line = 0;; line += (region)->line_step) { \
        int32_t place = 0;                                                                  \
        PI_LOOP do {                                                                        \
            const int8_t *tap = (corner) + line + place;                                    \
            statement;                                                                      \
        } while ((place += (region)->tap_step) != (region)->line_bytes);                    \
        if (!--lines) break;                                                                \
    }

/* How many windows from `index` on, short of `end`, have the same shape. */
PI_INLINE int32_t pi_alike(const pi_axis *axis, int32_t index, int32_t end) {
    return pi_inside(axis, index) ? pi_min(axis->end_inside, end) - index : 1;
}

/* The windows from `at` on that are alike, and moves past them. A signal's windows follow each other down. */
PI_INLINE pi_region pi_next_region(const pi_window *window, const pi_job *job, pi_place *at) {
    const pi_taps down = pi_taps_of(&window->down, at->row);
    const pi_taps across = pi_taps_of(&window->across, at->column);
    pi_region region;
    region.corner = job->memory + (job->in[0] + down.offset + across.offset);
    region.line_step = window->down.pitch;
    if (across.count == 1) {
        region.lines = 1;
        region.taps = down.count;
        region.tap_step = window->down.pitch;
    } else {
        region.lines = down.count;
        region.taps = across.count;
        region.tap_step = window->across.pitch;
    }
    region.line_bytes = region.taps * region.tap_step;
    if (window->across.count == 1) {
        region.windows = pi_alike(&window->down, at->row, job->row + job->rows);
        region.window_step = window->down.stride * window->down.pitch;
        at->row += region.windows;
    } else {
        region.windows = pi_alike(&window->across, at->column, window->across.count);
        region.window_step = window->across.stride * window->across.pitch;
        if ((at->column += region.windows) == window->across.count) {
            at->column = 0;
            at->row++;
        }
    }
    return region;
}

#endif
