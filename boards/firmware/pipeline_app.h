/* The application that runs a whole pipeline: int16 frames in, decisions out. */
#include LIBRARY_HEADER

enum {
    APP_GRAIN_BYTES = 2 * CONSTANT(CHANNELS),
    APP_HOP_BYTES = APP_GRAIN_BYTES * CONSTANT(HOP),
    APP_OUTPUTS = CONSTANT(LOGITS),
    APP_JUDGED_CHANNELS = CONSTANT(JUDGES_CONTACT) ? CONSTANT(CHANNELS) : 0
};
#define APP_HASH CONSTANT(MODEL_HASH)

static void app_start(uint32_t second_of_day)
{
    LIBRARY(init)();
    if (second_of_day != NO_CLOCK) LIBRARY(set_clock)(second_of_day);
}

static void app_restart_window(void)
{
    LIBRARY(restart_window)();
}

static void app_set_auxiliary(const int16_t *values, size_t count)
{
    for (unsigned signal = 0; signal < count; signal++) LIBRARY(set_auxiliary)(signal, values[signal]);
}

static void report_any_decision(void)
{
    LIBRARY(decision) decision;
    if (!LIBRARY(read)(&decision)) return;
    board_set_alarm(decision.active);
    const record told = {
        .index = decision.index,
        .work = work,
        .score = decision.score,
        .uncertainty = decision.uncertainty,
        .state = decision.state,
        .flags = (uint8_t)(decision.active << ACTIVE_BIT | decision.alarm << ALARM_BIT | decision.fault << FAULT_BIT),
    };
    report(&told, decision.logits, decision.muted);
}

static void app_push(const void *data, size_t bytes)
{
    const int16_t *frames = data;
    for (size_t count = bytes / APP_GRAIN_BYTES; count;) {
        meter_start();
        const size_t taken = LIBRARY(push)(frames, count);
        work += meter_stop();
        frames += taken * CONSTANT(CHANNELS);
        count -= taken;
        report_any_decision();
    }
}

#if CONSTANT(ELECTRODES)
#define APP_RAW_HASH CONSTANT(RAW_HASH)
enum { APP_RAW_GRAIN_BYTES = 4 * CONSTANT(ELECTRODES), APP_RAW_HOP_BYTES = APP_RAW_GRAIN_BYTES * CONSTANT(RAW_HOP) };

static void app_push_raw(const void *data, size_t bytes)
{
    const int32_t *frames = data;
    for (size_t count = bytes / APP_RAW_GRAIN_BYTES; count;) {
        meter_start();
        const size_t taken = LIBRARY(push_raw)(frames, count);
        work += meter_stop();
        frames += taken * CONSTANT(ELECTRODES);
        count -= taken;
        report_any_decision();
    }
}
#endif
