/* Running a network row by row.
 *
 * Each step makes its output in batches of rows, into a buffer that keeps only what is still to be read.
 * The steps of a stage take turns until none can go on. Step 0 is the input. Rows are numbered within the
 * current window, and renumbered after each decision, so no counter grows with time. */
#ifndef PI_SCHEDULE_H
#define PI_SCHEDULE_H

#include "pi_copy.h"

#ifdef PI_PROBE
extern void pi_probe(int stage, const void *data, size_t bytes);
extern bool pi_probing;
#endif

/* Output row r needs `span` bytes of step `source` (-1 if none) from byte start + r * step. */
typedef struct {
    int32_t source, step, start, span;
} pi_read;

typedef void pi_kernel(const void *layer, const pi_job *job);

typedef struct {
    pi_kernel *run;
    const void *layer;
    pi_read reads[2];
    int32_t rows, row_bytes, batch;
    int32_t hop; /* rows that a streamed step moves on by for each decision; 0 if it starts afresh */
    int32_t offset, capacity, scratch;
    int32_t last_reader; /* the number of steps, for the output */
    int32_t tensor;      /* its index in the graph, or -1 */
} pi_step;

/* A buffer holds its step's bytes from `first` to the end of the rows that are made. */
typedef struct {
    int32_t made, first;
} pi_progress;

typedef struct {
    const pi_step *steps;
    const int32_t *stage_bounds;
    int32_t stages;
    pi_progress *progress;
    int8_t *memory;
} pi_network;

PI_INLINE void pi_report(const pi_step *step, const int8_t *rows, int32_t count) {
#ifdef PI_PROBE
    if (pi_probing && step->tensor >= 0) pi_probe((int)step->tensor, rows, (size_t)(count * step->row_bytes));
#else
    (void)step;
    (void)rows;
    (void)count;
#endif
}

PI_INLINE int32_t pi_step_count(const pi_network *net) { return net->stage_bounds[net->stages]; }

PI_INLINE int32_t pi_held(const pi_step *step, const pi_progress *at) { return at->made * step->row_bytes - at->first; }

/* Drop the bytes that no step will read again, if that leaves room for `wanted` more. */
PI_FUNCTION bool pi_make_room(const pi_network *net, int32_t index, int32_t wanted) {
    const pi_step *step = &net->steps[index];
    pi_progress *at = &net->progress[index];
    int32_t end = at->made * step->row_bytes;
    int32_t keep = end;
    if (step->last_reader == pi_step_count(net)) {
        keep = 0;
    } else {
        PI_LOOP for (int32_t reader = index + 1; reader <= step->last_reader; reader++) {
            const pi_read *read = net->steps[reader].reads;
            int32_t made = net->progress[reader].made;
            if (read[0].source == index) keep = pi_min(keep, pi_max(read[0].start + made * read[0].step, 0));
            if (read[1].source == index) keep = pi_min(keep, pi_max(read[1].start + made * read[1].step, 0));
        }
    }
    if (end - keep + wanted > step->capacity) return false;
    int8_t *buffer = net->memory + step->offset;
    pi_copy(buffer, buffer + (keep - at->first), end - keep);
    at->first = keep;
    return true;
}

PI_INLINE bool pi_can_read(const pi_network *net, const pi_read *read, int32_t last_row) {
    if (read->source < 0) return true;
    const pi_step *source = &net->steps[read->source];
    int32_t made = net->progress[read->source].made;
    return made == source->rows || made * source->row_bytes >= read->start + last_row * read->step + read->span;
}

PI_FUNCTION void pi_take_turn(const pi_network *net, const pi_step *step, pi_progress *at, int32_t rows) {
    pi_job job;
    job.memory = net->memory;
    for (int i = 0; i < 2; i++) {
        int32_t source = pi_max(step->reads[i].source, 0);
        job.in[i] = net->steps[source].offset - net->progress[source].first;
    }
    job.out = net->memory + (step->offset + pi_held(step, at));
    job.scratch = (int32_t *)(void *)(net->memory + step->scratch);
    job.row = at->made;
    job.rows = rows;
    step->run(step->layer, &job);
    at->made += rows;
    pi_report(step, job.out, rows);
}

PI_FUNCTION void pi_run_stage(const pi_network *net, int32_t stage) {
    int32_t begin = pi_max(net->stage_bounds[stage], 1);
    int32_t end = net->stage_bounds[stage + 1];
    bool again;
    do {
        bool waiting = false;
        again = false;
        PI_LOOP for (int32_t index = begin; index < end; index++) {
            const pi_step *step = &net->steps[index];
            pi_progress *at = &net->progress[index];
            while (at->made < step->rows) {
                int32_t rows = pi_min(step->batch, step->rows - at->made);
                int32_t last = at->made + rows - 1;
                if (!pi_can_read(net, &step->reads[0], last) || !pi_can_read(net, &step->reads[1], last)) break;
                int32_t bytes = rows * step->row_bytes;
                if (pi_held(step, at) + bytes > step->capacity && !pi_make_room(net, index, bytes)) {
                    waiting = true;
                    break;
                }
                pi_take_turn(net, step, at, rows);
                again = waiting; /* this turn may have freed the room that an earlier step waits for */
            }
        }
    } while (again);
}

PI_INLINE void pi_reset(const pi_network *net) {
    PI_LOOP for (int32_t index = 0; index < pi_step_count(net); index++) {
        net->progress[index].made = net->progress[index].first = 0;
    }
}

PI_INLINE void pi_next_window(const pi_network *net) {
    PI_LOOP for (int32_t index = 0; index < pi_step_count(net); index++) {
        const pi_step *step = &net->steps[index];
        pi_progress *at = &net->progress[index];
        if (step->hop && step->hop < step->rows) {
            at->made -= step->hop;
            at->first -= step->hop * step->row_bytes;
        } else {
            /* With a hop longer than the window, the input's next rows belong to no window. */
            at->made = index == 0 && step->hop ? step->rows - step->hop : 0;
            at->first = at->made * step->row_bytes;
        }
    }
}

/* The first stage runs when the input's buffer is full, so that its steps get whole batches. */
PI_INLINE int8_t *pi_input(const pi_network *net, size_t *rows) {
    const pi_step *step = net->steps;
    pi_progress *at = net->progress;
    if (pi_held(step, at) + step->row_bytes > step->capacity) {
        pi_run_stage(net, 0);
        pi_make_room(net, 0, 0);
    }
    const int32_t held = pi_held(step, at);
    const uint32_t room = (uint32_t)(step->capacity - held) / (uint32_t)step->row_bytes;
    *rows = (size_t)pi_min((int32_t)room, step->rows - at->made);
    return net->memory + (step->offset + held);
}

PI_INLINE bool pi_commit(const pi_network *net, int32_t rows) {
    const pi_step *step = net->steps;
    pi_progress *at = net->progress;
    pi_report(step, net->memory + (step->offset + pi_held(step, at)), rows);
    at->made += rows;
    if (at->made < step->rows) return false;
    PI_LOOP for (int32_t stage = 0; stage < net->stages; stage++) {
        pi_run_stage(net, stage);
    }
    pi_next_window(net);
    return true;
}

#endif
