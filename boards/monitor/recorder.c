#include "recorder.h"

#include "monitor.h"
#include "settings.h"
#include LIBRARY_HEADER

enum {
    CHANNELS = CONSTANT(CHANNELS),
    BLOCK_FRAMES = MONITOR_BLOCK_FRAMES,
    BEFORE_FRAMES = 60 * MONITOR_RATE_HZ,
    /* A block is its first frame's number, and for each channel a sample, a width, and the steps that follow. */
    MOST_BLOCK_BYTES = 4 + CHANNELS * (3 + 2 * (BLOCK_FRAMES - 1)),
    MOST_NOTES = 16
};

static bool enabled;
static uint32_t dropped;

static struct {
    enum record_kind kind;
    uint32_t record[RECORD_WORDS(8)];
} notes[MOST_NOTES];
static unsigned notes_made, notes_written;

static int16_t block[CHANNELS][BLOCK_FRAMES];
static uint32_t next_frame;
static unsigned block_frames;

/* The newest blocks, packed, each after two bytes of its length. The ends only grow, and wrap when they are used. */
static uint8_t *history;
static uint32_t oldest, newest;

static bool keeping;
static uint32_t kept_until;
static uint32_t outgoing[RECORD_WORDS(MOST_BLOCK_BYTES)];
static size_t outgoing_bytes;

bool recorder_start(uint32_t log_bytes, uint8_t *memory)
{
    history = memory;
    enabled = memory && flash_log_open(log_bytes);
    return enabled;
}

static void put(uint32_t value, unsigned bytes)
{
    for (; bytes--; value >>= 8) history[newest++ % MONITOR_HISTORY_BYTES] = (uint8_t)value;
}

static uint32_t get(uint32_t place, unsigned bytes)
{
    uint32_t value = 0;
    while (bytes--) value = value << 8 | history[(place + bytes) % MONITOR_HISTORY_BYTES];
    return value;
}

static uint32_t oldest_bytes(void)
{
    return get(oldest, 2);
}

static uint32_t oldest_frame(void)
{
    return get(oldest + 2, 4);
}

static bool oldest_is_kept(void)
{
    if (oldest == newest) return false;
    if ((int32_t)(oldest_frame() - kept_until) >= 0) keeping = false;
    return keeping;
}

/* The step to a sample, modulo 65536, with 0, -1, 1, -2 and so on as 0, 1, 2, 3. */
static uint32_t folded_step(const int16_t *sample)
{
    const uint32_t step = (uint16_t)(sample[0] - sample[-1]);
    return (uint16_t)(step << 1 ^ (0u - (step >> 15)));
}

static void pack_channel(const int16_t *samples)
{
    uint32_t all_bits = 0, pending = 0;
    unsigned width = 0, pending_bits = 0;
    for (int i = 1; i < BLOCK_FRAMES; i++) all_bits |= folded_step(samples + i);
    while (all_bits >> width) width++;
    put((uint16_t)samples[0], 2);
    put(width, 1);
    for (int i = 1; i < BLOCK_FRAMES; i++) {
        pending |= folded_step(samples + i) << pending_bits;
        pending_bits += width;
        put(pending, pending_bits / 8);
        pending >>= pending_bits / 8 * 8;
        pending_bits %= 8;
    }
    if (pending_bits) put(pending, 1);
}

static void make_room(void)
{
    while (oldest != newest) {
        const bool full = newest - oldest + 2 + MOST_BLOCK_BYTES > MONITOR_HISTORY_BYTES;
        const bool stale = !oldest_is_kept() && next_frame - oldest_frame() > BEFORE_FRAMES;
        if (!full && !stale) return;
        oldest += 2 + oldest_bytes();
    }
}

static void pack_block(void)
{
    make_room();
    const uint32_t start = newest;
    newest += 2;
    put(next_frame - BLOCK_FRAMES, 4);
    for (int channel = 0; channel < CHANNELS; channel++) pack_channel(block[channel]);
    const uint32_t end = newest;
    newest = start;
    put(end - start - 2, 2);
    newest = end;
}

void recorder_take(const int16_t *frames, size_t count)
{
    if (!enabled) return;
    for (; count--; frames += CHANNELS) {
        for (int channel = 0; channel < CHANNELS; channel++) block[channel][block_frames] = frames[channel];
        next_frame++;
        if (++block_frames < BLOCK_FRAMES) continue;
        block_frames = 0;
        pack_block();
    }
}

void recorder_note(enum record_kind kind, uint32_t frame, uint32_t value)
{
    if (!enabled) return;
    if (notes_made - notes_written == MOST_NOTES) {
        dropped++;
        return;
    }
    const unsigned place = notes_made++ % MOST_NOTES;
    notes[place].kind = kind;
    notes[place].record[1] = frame;
    notes[place].record[2] = value;
}

void recorder_keep_until(uint32_t frame)
{
    if (!keeping || (int32_t)(frame - kept_until) > 0) kept_until = frame;
    keeping = enabled;
}

bool recorder_work(void)
{
    if (notes_written != notes_made) {
        const unsigned place = notes_written % MOST_NOTES;
        const enum ring ring = notes[place].kind >= RECORD_START ? RING_FAULTS : RING_EVENTS;
        if (flash_log_append(ring, notes[place].kind, notes[place].record, 8)) notes_written++;
        return true;
    }
    if (!outgoing_bytes && oldest_is_kept()) {
        outgoing_bytes = oldest_bytes();
        oldest += 2;
        uint8_t *payload = (uint8_t *)(outgoing + 1);
        for (size_t i = 0; i < outgoing_bytes; i++) payload[i] = history[oldest++ % MONITOR_HISTORY_BYTES];
    }
    if (!outgoing_bytes) return false;
    if (flash_log_append(RING_SIGNAL, RECORD_SIGNAL, outgoing, outgoing_bytes)) outgoing_bytes = 0;
    return true;
}

uint32_t recorder_dropped(void)
{
    return dropped + flash_log_failures();
}
