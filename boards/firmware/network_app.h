/* The application that runs a network alone, for profiling: int8 rows in, outputs out. */
#include LIBRARY_HEADER

enum {
    ROW_BYTES = CONSTANT(NET_ROW_BYTES),
    APP_GRAIN_BYTES = 1, /* a row can be longer than a payload */
    APP_HOP_BYTES = ROW_BYTES * CONSTANT(NET_HOP),
    APP_OUTPUTS = CONSTANT(NET_OUTPUTS),
    APP_JUDGED_CHANNELS = 0
};
#define APP_HASH ""

static struct {
    int8_t *next;
    size_t rows, bytes_left; /* of the place that is being filled */
    size_t due;              /* rows until the next decision */
    uint32_t index;
} input;

static void app_restart_window(void)
{
    LIBRARY(net_reset)();
    input.bytes_left = 0;
    input.due = CONSTANT(NET_ROWS);
}

static void app_start(uint32_t second_of_day)
{
    (void)second_of_day;
    app_restart_window();
    input.index = 0;
}

static void app_set_auxiliary(const int16_t *values, size_t count)
{
    (void)values;
    (void)count;
}

/* Rows are committed in the network's own portions, so the count does not depend on the link's chunks. */
static void app_push(const void *data, size_t bytes)
{
    const int8_t *values = data;
    for (size_t i = 0; i < bytes; i++) {
        if (!input.bytes_left) {
            meter_start();
            input.next = LIBRARY(net_input)(&input.rows);
            work += meter_stop();
            if (input.rows > input.due) input.rows = input.due;
            input.bytes_left = input.rows * ROW_BYTES;
        }
        *input.next++ = values[i];
        input.bytes_left--;
        if (input.bytes_left) continue;
        meter_start();
        const bool decided = LIBRARY(net_commit)(input.rows);
        work += meter_stop();
        input.due -= input.rows;
        if (!input.due) input.due = CONSTANT(NET_HOP);
        if (decided) {
            const record decision = {.index = input.index++, .work = work};
            report(&decision, LIBRARY(net_output)(), NULL);
        }
    }
}
