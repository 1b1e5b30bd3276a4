#include "recorder.h"

#include "monitor.h"
#include "settings.h"
#include LIBRARY_HEADER

enum {
    CHANNELS = CONSTANT(CHANNELS),
    BLOCK_FRAMES = MONITOR_BLOCK_FRAMES,
    BEFORE_FRAMES = 60 * MONITOR_RATE_HZ,
    FAULT_FRAMES = 20 * MONITOR_RATE_HZ,
    AFTER_FAULT_FRAMES = 2 * MONITOR_RATE_HZ,
    BETWEEN_FAULTS_FRAMES = 300 * MONITOR_RATE_HZ,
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

/* A fault's EEG is copied and stays in the history, since an alarm may yet need it. */
static struct {
    bool waiting, had_one;
    uint32_t frame;     /* the last that is kept */
    uint32_t next, end; /* in the history */
} fault;

static enum ring outgoing_ring;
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

/* Each step to the next sample is taken modulo 65536, and folded so that 0, -1, 1, -2 and so on become 0, 1, 2, 3. */
static void pack_channel(const int16_t *samples)
{
    uint16_t folded[BLOCK_FRAMES - 1];
    uint32_t all_bits = 0, pending = 0;
    unsigned width = 0, pending_bits = 0;
    for (int i = 0; i < BLOCK_FRAMES - 1; i++) {
        const uint32_t step = (uint16_t)(samples[i + 1] - samples[i]);
        folded[i] = (uint16_t)(step << 1 ^ (0u - (step >> 15)));
        all_bits |= folded[i];
    }
    while (all_bits >> width) width++;
    put((uint16_t)samples[0], 2);
    put(width, 1);
    /* Locals, since a store of a byte could change any static variable as far as the compiler knows. */
    uint8_t *const bytes = history;
    uint32_t place = newest;
    for (int i = 0; i < BLOCK_FRAMES - 1; i++) {
        pending |= (uint32_t)folded[i] << pending_bits;
        for (pending_bits += width; pending_bits >= 8; pending_bits -= 8, pending >>= 8)
            bytes[place++ % MONITOR_HISTORY_BYTES] = (uint8_t)pending;
    }
    newest = place;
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
    if (!fault.waiting || (int32_t)(next_frame - fault.frame) < 0) return;
    fault.waiting = false;
    fault.next = oldest;
    fault.end = newest;
    while (next_frame - get(fault.next + 2, 4) > FAULT_FRAMES + BLOCK_FRAMES) fault.next += 2 + get(fault.next, 2);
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

void recorder_keep_fault(void)
{
    if (fault.waiting || (fault.had_one && next_frame - fault.frame < BETWEEN_FAULTS_FRAMES)) return;
    fault.waiting = fault.had_one = true;
    fault.frame = next_frame + AFTER_FAULT_FRAMES;
}

/* Returns the place of the block after it. */
static uint32_t send_block(uint32_t place, enum ring ring)
{
    uint8_t *payload = (uint8_t *)(outgoing + 1);
    outgoing_ring = ring;
    outgoing_bytes = get(place, 2);
    place += 2;
    for (size_t i = 0; i < outgoing_bytes; i++) payload[i] = history[place++ % MONITOR_HISTORY_BYTES];
    return place;
}

static void choose_block(void)
{
    if (oldest_is_kept()) {
        oldest = send_block(oldest, RING_SIGNAL);
    } else if (fault.next != fault.end) {
        const bool gone = (int32_t)(fault.next - oldest) < 0; /* an event has taken it meanwhile */
        fault.next = gone ? fault.end : send_block(fault.next, RING_FAULT_SIGNAL);
    }
}

bool recorder_work(void)
{
    if (notes_written != notes_made) {
        const unsigned place = notes_written % MOST_NOTES;
        const enum ring ring = notes[place].kind >= RECORD_START ? RING_FAULTS : RING_EVENTS;
        if (flash_log_append(ring, notes[place].kind, notes[place].record, 8)) notes_written++;
        return true;
    }
    if (!outgoing_bytes) choose_block();
    if (!outgoing_bytes) return false;
    if (flash_log_append(outgoing_ring, RECORD_SIGNAL, outgoing, outgoing_bytes)) outgoing_bytes = 0;
    return true;
}

uint32_t recorder_dropped(void)
{
    return dropped + flash_log_failures();
}
