/* What the wearer is told, what the button does, and what the host may ask. Time is in the model's frames. */
#include "monitor.h"

#include "converter.h"
#include "link.h"
#include "recorder.h"
#include "settings.h"
#include LIBRARY_HEADER

enum { VERSION = 1, MOST_READ_BYTES = 512, STATUS_WORDS = 6, HASH_BYTES = 64, DAY_S = 86400 };
enum { BLOCK_MS = 64 }; /* frames are gathered for this long while the core sleeps, and then worked on together */
enum {
    SECOND = MONITOR_RATE_HZ,
    BLIND_AFTER = 5 * SECOND,   /* a shorter loss of signal is not worth the wearer's attention */
    BLIND_AT_LEAST = 3 * SECOND, /* so that it can be noticed */
    KEPT_AFTER = 15 * SECOND,   /* of EEG, after a mark or an alarm's end */
    KEPT_AT_MOST = 60 * SECOND, /* after an alarm's start, so that a long one does not take the whole log */
    CONTACT_EVERY = 30 * SECOND, /* a loose lead is noted no more often */
    HEARTBEAT = 3 * SECOND,
    MOMENT = SECOND / 8 + 1 /* a flash of the light, and longer than a button bounces */
};
enum state { STATE_WATCHING, STATE_ALARM, STATE_BLIND };

/* The newest decision. It has a name of its own so that a debugger, or an emulator, can follow it. */
LIBRARY(decision) monitor_decision;

static monitor_platform platform;
static uint32_t now;
static bool start_noted;
static enum state told;

static struct {
    bool on, silenced;
    uint32_t since;
    uint32_t scores, decisions; /* for their mean */
} alarm;

static struct {
    enum cause blind;      /* why the wearer is told so */
    uint32_t troubled_at;  /* when there last was a cause */
    uint32_t signal_at;    /* the last decision that had a signal, or the first after it */
    bool without_signal;   /* the last decision had none */
    uint32_t dark_frames;  /* in a row, with too many channels missing */
} sight;

static struct {
    bool down;
    bool marked;      /* the light shows that a mark was taken */
    uint32_t down_at; /* when it was last seen down */
} button;

static struct {
    uint32_t at, lost_frames, leads_off;
} noted_contact;

/* A start is noted late, so that a flat battery which resets the chip again and again does not fill the log. */
static void note(enum record_kind kind, uint32_t frame, uint32_t value)
{
    if (!start_noted) recorder_note(RECORD_START, 0, 0);
    start_noted = true;
    recorder_note(kind, frame, value);
}

static void take_samples(const int16_t *frames, size_t count)
{
    const int16_t *last = frames + (count - 1) * CONSTANT(CHANNELS);
    int missing = 0;
    for (int channel = 0; channel < CONSTANT(CHANNELS); channel++) {
        if (last[channel] == CONSTANT(MISSING)) missing++;
    }
    sight.dark_frames = missing >= MONITOR_FEWEST_GONE ? sight.dark_frames + (uint32_t)count : 0;
    now += (uint32_t)count;
    recorder_take(frames, count);
}

/* The library's own fault takes 30 s of decisions to rise, and those come late in a model with a long window. */
static enum cause present_trouble(void)
{
    if (platform.damaged) return CAUSE_DAMAGED_IMAGE;
    if (converter_trouble()) return converter_trouble();
    const bool long_without_signal = sight.without_signal && now - sight.signal_at >= BLIND_AFTER;
    if (monitor_decision.fault || long_without_signal || sight.dark_frames >= BLIND_AFTER) return CAUSE_ELECTRODES;
    return CAUSE_NONE;
}

static void watch_sight(void)
{
    const enum cause cause = present_trouble();
    if (!cause) return;
    sight.troubled_at = now;
    /* After a converter's fault the window is empty for a while, which is not the electrodes' doing. */
    const bool follows_another = cause == CAUSE_ELECTRODES && sight.blind > CAUSE_STARTING;
    if (cause == sight.blind || follows_another) return;
    if (!sight.blind) recorder_keep_fault();
    sight.blind = cause;
    note(RECORD_BLIND, now, cause);
}

static void judge_sight(uint32_t frame)
{
    const bool without_signal = monitor_decision.state == CONSTANT(NO_SIGNAL);
    if (!sight.without_signal) sight.signal_at = frame;
    sight.without_signal = without_signal;
    const bool noticed = sight.blind == CAUSE_STARTING || now - sight.troubled_at >= BLIND_AT_LEAST;
    if (!sight.blind || without_signal || present_trouble() || !noticed) return;
    sight.blind = CAUSE_NONE;
    note(RECORD_SEEING, frame, 0);
}

static void judge_alarm(uint32_t frame)
{
    if (monitor_decision.alarm) note(RECORD_ALARM, frame, monitor_decision.score);
    if (monitor_decision.alarm && !alarm.on) {
        alarm.on = true;
        alarm.silenced = false;
        alarm.since = frame;
        alarm.scores = alarm.decisions = 0;
    }
    if (!alarm.on) return;
    const uint32_t lasted = frame - alarm.since;
    if (lasted < KEPT_AT_MOST) {
        const uint32_t wanted = lasted + KEPT_AFTER + CONSTANT(HOP);
        recorder_keep_until(alarm.since + (wanted < KEPT_AT_MOST ? wanted : KEPT_AT_MOST));
    }
    alarm.on = monitor_decision.active;
    if (!alarm.on) {
        note(RECORD_ALARM_OVER, frame, alarm.scores / alarm.decisions);
    } else if (alarm.decisions < UINT16_MAX) { /* or the sum of the scores could overflow */
        alarm.scores += monitor_decision.score;
        alarm.decisions++;
    }
}

static void watch_button(void)
{
    const bool down = port_button_down();
    const bool pressed = down && !button.down && now - button.down_at > MOMENT;
    button.down = down;
    if (down) button.down_at = now;
    if (now - button.down_at > SECOND) button.marked = false;
    if (pressed && !alarm.on) {
        button.marked = true;
        note(RECORD_MARK, now, 0);
        recorder_keep_until(now + KEPT_AFTER);
        port_tell("marked\n");
    } else if (pressed && !alarm.silenced) {
        alarm.silenced = true;
        note(RECORD_SILENCED, now, 0);
        port_tell("silenced\n");
    }
}

static void watch_contact(void)
{
    if (now - noted_contact.at < CONTACT_EVERY) return;
    const uint32_t lost_frames = converter_lost_frames();
    const uint32_t leads_off = converter_leads_off();
    if (lost_frames == noted_contact.lost_frames && leads_off == noted_contact.leads_off) return;
    if (lost_frames != noted_contact.lost_frames) {
        note(RECORD_LOST_FRAMES, now, lost_frames - noted_contact.lost_frames);
    }
    if (leads_off != noted_contact.leads_off) note(RECORD_LEADS_OFF, now, leads_off);
    noted_contact.at = now;
    noted_contact.lost_frames = lost_frames;
    noted_contact.leads_off = leads_off;
}

static enum state present_state(void)
{
    if (alarm.on) return STATE_ALARM;
    return sight.blind ? STATE_BLIND : STATE_WATCHING;
}

const char *monitor_state_line(void)
{
    static const char *const lines[] = {"watching\n", "ALARM\n", "cannot see\n"};
    return lines[present_state()];
}

/* Watching is shown by a flash, so that a device which is off or hangs does not look well. */
static void show(void)
{
    const enum state state = present_state();
    port_set(PORT_ALARM, state == STATE_ALARM && !alarm.silenced);
    port_set(PORT_ALARM_LIGHT, state == STATE_ALARM);
    port_set(PORT_WATCHING_LIGHT, button.marked || (state == STATE_WATCHING && now % HEARTBEAT < MOMENT));
    port_set(PORT_BLIND_LIGHT, sight.blind != CAUSE_NONE);
    if (state != told) port_tell(monitor_state_line());
    told = state;
    board_feed_watchdog();
}

/* Only the frames that wait now, so that a model which is too slow still leaves time for all else. */
static void decide(void)
{
    for (size_t left = converter_waiting(); left;) {
        size_t count;
        const int32_t *frames = converter_frames(&count);
        const size_t taken = LIBRARY(push_raw)(frames, count < left ? count : left);
        converter_release(taken);
        left -= taken;
        if (!LIBRARY(read)(&monitor_decision)) continue;
        const uint32_t frame = CONSTANT(WINDOW) + monitor_decision.index * CONSTANT(HOP);
        judge_sight(frame);
        judge_alarm(frame);
        show();
    }
}

static void describe(uint32_t *reply)
{
    static const char hash[HASH_BYTES + 1] = CONSTANT(MODEL_HASH);
    reply[0] = VERSION | (uint32_t)present_state() << 8 | (uint32_t)sight.blind << 16 | (uint32_t)platform.damaged << 24;
    reply[1] = platform.checksum;
    reply[2] = platform.log_bytes;
    reply[3] = flash_log_session();
    reply[4] = converter_lost_frames();
    reply[5] = recorder_dropped();
    for (size_t i = 0; i < HASH_BYTES; i++) ((char *)(reply + STATUS_WORDS))[i] = hash[i];
}

/* No request needs a session: each may be carried out twice. */
static void answer(const link_frame *request)
{
    static uint32_t reply[MOST_READ_BYTES / 4];
    const uint32_t *words = request->payload;
    uint8_t kind = REPLY | request->kind;
    size_t bytes = 0;
    if (request->kind >= REPLY) return; /* our own frame, from a line that echoes */
    if (request->kind == MONITOR) {
        describe(reply);
        bytes = 4 * STATUS_WORDS + HASH_BYTES;
    } else if (request->kind == READ_LOG && request->bytes == 4 && words[0] < platform.log_bytes / MOST_READ_BYTES) {
        port_log_read(words[0] * MOST_READ_BYTES, reply, MOST_READ_BYTES);
        bytes = MOST_READ_BYTES;
    } else if (request->kind == SET_CLOCK && request->bytes == 4) {
        LIBRARY(set_clock)(words[0] % DAY_S);
        note(RECORD_CLOCK, now, words[0]);
    } else if (request->kind != PING) {
        kind = REFUSED;
    }
    link_send(kind, request->sequence, reply, bytes);
}

void monitor_start(const monitor_platform *of_port)
{
    platform = *of_port;
    if (!recorder_start(platform.log_bytes, platform.history)) platform.log_bytes = 0;
    LIBRARY(init)();
    LIBRARY(on_samples) = take_samples;
    monitor_decision.index = UINT32_MAX;
    sight.blind = CAUSE_STARTING;
    button.down = true; /* one that is held from the start is no press */
    converter_start(platform.ticks_hz);
    show();
}

uint32_t monitor_work(void)
{
    converter_tend();
    decide();
    watch_sight();
    watch_button();
    watch_contact();
    show();
    link_frame request;
    if (link_next(&request) == LINK_FRAME) answer(&request);
    const bool writing = recorder_work();
    /* A long decision has let frames pile up, and the next block must find room. */
    const uint32_t waited_ms = (uint32_t)converter_waiting() * 1000000 / CONSTANT(RAW_RATE_MILLIHZ);
    if (writing || !link_idle() || waited_ms >= BLOCK_MS) return 0;
    return BLOCK_MS - waited_ms;
}
