/* Finding a convolution's patches: the values under its window at each position, side by side.
 *
 * A patch that already lies so in the input is used in place. Any other is copied to scratch. */
#ifndef PI_PATCH_H
#define PI_PATCH_H

#include "pi_copy.h"
#include "pi_window.h"

typedef struct pi_sweep pi_sweep;

/* Positions come pool by pool, so that a tile holds whole pools. A layer that needs no copies has neither
 * of the two functions, and so does not link them. */
struct pi_sweep {
    pi_window window;
    int32_t pool_down, pool_across, columns;
    int32_t origin, row_step, column_step; /* in bytes: where the first window starts, and the next ones */
    int32_t second, third, tile_step;      /* from an even tile's first patch to its others, and to the next tile */
    const int32_t *starts;                 /* in the input, a patch is `runs` runs of `run` bytes from these */
    int32_t runs, run, patch_bytes, fill;
    void (*copy_tile)(const pi_sweep *sweep, const int8_t **patches, int8_t *to);
    void (*copy_edge)(const pi_sweep *sweep, const pi_job *job, int32_t row, int32_t column, int8_t *to);
};

/* A tile is even if it lies in one line and needs no padding. `even` of them wait, from byte `corner` on;
 * after them comes the pool at `row` and `column`. `left` positions remain in the job. */
typedef struct {
    int32_t row, column, left, even, corner;
} pi_cursor;

/* Copies four patches at once, which shares the cost of the loops, and points at the copies. */
PI_FUNCTION void pi_copy_tile(const pi_sweep *sweep, const int8_t **patches, int8_t *to) {
    const int8_t *corner = patches[0];
    const int32_t second = sweep->second;
    const int32_t third = sweep->third;
    const int32_t pitch = sweep->patch_bytes;
    const int32_t run = sweep->run;
    const int32_t *start = sweep->starts;
    const int32_t *end = start + sweep->runs;
    patches[0] = to;
    patches[1] = to + pitch;
    patches[2] = to + 2 * pitch;
    patches[3] = to + 3 * pitch;
    if (run <= PI_MOVE_BYTES) { /* then the inner loop vanishes */
        PI_LOOP do {
            pi_copy_four_spilling(to, pitch, corner + *start, second, third, 1);
            to += run;
        } while (++start != end);
    } else {
        PI_LOOP do {
            pi_copy_four_spilling(to, pitch, corner + *start, second, third, run);
            to += run;
        } while (++start != end);
    }
}

/* Copies a patch that reaches into the padding. Bytes are written in order, each over the last one's spill. */
PI_FUNCTION void pi_copy_edge(const pi_sweep *sweep, const pi_job *job, int32_t row, int32_t column, int8_t *to) {
    const pi_axis *down = &sweep->window.down;
    const pi_axis *across = &sweep->window.across;
    const pi_taps lines = pi_taps_of(down, row);
    const pi_taps taps = pi_taps_of(across, column);
    const int32_t channels = sweep->window.channels;
    const int32_t line_bytes = across->size * channels;
    const int32_t fill = sweep->fill;
    int8_t *written = to;
    if (lines.count > 0 && taps.count > 0) {
        int32_t count = lines.count;
        int32_t pieces = 1;
        int32_t run = taps.count * channels;
        if (across->dilation > 1) {
            pieces = taps.count;
            run = channels;
        } else if (sweep->runs == 1 && run == line_bytes) {
            count = 1;
            run *= lines.count;
        }
        int32_t from = job->in[0] + lines.offset + taps.offset;
        int32_t place = lines.first * line_bytes + taps.first * channels;
        PI_LOOP do {
            pi_fill_spilling(written, fill, (int32_t)(to + place - written));
            written = to + place;
            int32_t piece = 0;
            PI_LOOP do {
                pi_copy_spilling(written, job->memory + (from + piece * across->dilation * channels), run);
                written += run;
            } while (++piece != pieces);
            from += down->dilation * down->pitch;
            place += line_bytes;
        } while (--count);
    }
    pi_fill_spilling(written, fill, (int32_t)(to + down->size * line_bytes - written));
}

PI_INLINE pi_cursor pi_first_position(const pi_sweep *sweep, const pi_job *job) {
    const pi_cursor at = {job->row * sweep->pool_down, 0, job->rows * sweep->pool_down * sweep->columns, 0, 0};
    return at;
}

PI_INLINE int32_t pi_corner(const pi_sweep *sweep, const pi_job *job, int32_t row, int32_t column) {
    return job->in[0] + sweep->origin + row * sweep->row_step + column * sweep->column_step;
}

PI_INLINE void pi_move_across(const pi_sweep *sweep, pi_cursor *at, int32_t columns) {
    at->column += columns;
    if (at->column == sweep->columns) {
        at->column = 0;
        at->row += sweep->pool_down;
    }
}

typedef struct {
    int32_t down, across;
} pi_in_pool;

/* Moves on within a pool, and from its last position to the next pool. */
PI_INLINE void pi_next_position(const pi_sweep *sweep, pi_cursor *at, pi_in_pool *place) {
    if (++place->across < sweep->pool_across) return;
    place->across = 0;
    if (++place->down < sweep->pool_down) return;
    place->down = 0;
    pi_move_across(sweep, at, sweep->pool_across);
}

/* Moves past the even tiles that lie ahead, and leaves them waiting. A signal's line runs down. */
PI_INLINE bool pi_find_even(const pi_sweep *sweep, const pi_job *job, pi_cursor *at) {
    const pi_axis *down = &sweep->window.down;
    const pi_axis *across = &sweep->window.across;
    if (!pi_inside(across, at->column) || at->row < down->first_inside) return false;
    if (at->row + sweep->pool_down > down->end_inside) return false;
    at->corner = pi_corner(sweep, job, at->row, at->column);
    if (sweep->columns == 1) {
        at->even = pi_min(at->left, down->end_inside - at->row) >> PI_TILE_BITS;
        at->row += at->even * PI_TILE;
    } else {
        const int32_t bits = PI_TILE_BITS - pi_pool_bits(sweep->pool_down);
        at->even = (pi_min(sweep->columns, across->end_inside) - at->column) >> bits;
        pi_move_across(sweep, at, at->even << bits);
    }
    return at->even > 0;
}

PI_INLINE const int8_t *pi_patch_at(const pi_sweep *sweep, const pi_job *job, int32_t row, int32_t column,
                                    int8_t *copy) {
    if (!pi_inside(&sweep->window.down, row) || !pi_inside(&sweep->window.across, column)) {
        sweep->copy_edge(sweep, job, row, column, copy);
        return copy;
    }
    const int8_t *corner = job->memory + pi_corner(sweep, job, row, column);
    const int32_t *start = sweep->starts;
    const int32_t *end = start + sweep->runs;
    const int32_t run = sweep->run;
    if (sweep->runs == 1) return corner;
    int8_t *to = copy;
    PI_LOOP do {
        pi_copy_spilling(to, corner + *start, run);
        to += run;
    } while (++start != end);
    return copy;
}

/* Finds even tiles, or else gives one tile patch by patch. The last patch then repeats to fill the tile. */
PI_FUNCTION bool pi_look_ahead(const pi_sweep *sweep, const pi_job *job, pi_cursor *at, int8_t *scratch,
                               const int8_t *patches[PI_TILE]) {
    if (pi_find_even(sweep, job, at)) return true;
    const int32_t count = pi_min(at->left, PI_TILE);
    int32_t n = 0;
    pi_in_pool place = {0, 0};
    PI_LOOP do {
        int8_t *copy = scratch + n * sweep->patch_bytes;
        patches[n] = pi_patch_at(sweep, job, at->row + place.down, at->column + place.across, copy);
        pi_next_position(sweep, at, &place);
    } while (++n != count);
    PI_LOOP for (; n < PI_TILE; n++) {
        patches[n] = patches[count - 1];
    }
    return false;
}

/* Points at the next tile's patches. The caller then counts `left` down. */
PI_INLINE void pi_next_patches(const pi_sweep *sweep, const pi_job *job, pi_cursor *at, int8_t *scratch,
                               const int8_t *patches[PI_TILE]) {
    if (!at->even && !pi_look_ahead(sweep, job, at, scratch, patches)) return;
    const int8_t *corner = job->memory + at->corner;
    at->even--;
    at->corner += sweep->tile_step;
    patches[0] = corner;
    patches[1] = corner + sweep->second;
    patches[2] = corner + sweep->third;
    patches[3] = corner + sweep->third + sweep->second;
    if (sweep->copy_tile) sweep->copy_tile(sweep, patches, scratch);
}

#endif
