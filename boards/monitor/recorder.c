#include "recorder.h"

#include "monitor.h"
#include "settings.h"
#include LIBRARY_HEADER

enum {
    CHANNELS = CONSTANT(CHANNELS),
    BLOCK_FRAMES = MONITOR_BLOCK_FRAMES,
    BEFORE_FRAMES = 60 * MONITOR_RATE_HZ,          /* kept before an event, if the history has room */
    FAULT_FRAMES = 20 * MONITOR_RATE_HZ,           /* kept of a fault, */
    AFTER_FAULT_FRAMES = 2 * MONITOR_RATE_HZ,      /* of which this many follow it */
    BETWEEN_FAULTS_FRAMES = 300 * MONITOR_RATE_HZ, /* to spare the flash */
    /* A block is its first frame's number, and for each channel a sample, a width, and the steps that follow. */
    FRAME_NUMBER_BYTES = 4,
    MOST_BLOCK_BYTES = FRAME_NUMBER_BYTES + CHANNELS * (3 + 2 * (BLOCK_FRAMES - 1)),
    LENGTH_BYTES = 2, /* in the history, a block's length goes before it */
    NOTE_BYTES = 8,   /* a frame's number and a value */
    MOST_NOTES = 16
};

static bool enabled;
static uint32_t dropped;

static struct {
    enum record_kind kind;
    uint32_t record[RECORD_WORDS(NOTE_BYTES)];
} notes[MOST_NOTES];
static unsigned notes_made, notes_written;

static int16_t block[CHANNELS][BLOCK_FRAMES];
static uint32_t next_frame;
static unsigned block_frames;

/* The newest blocks, packed. The ends only grow, and wrap when they are used. */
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

/* Adds a number to the history, low byte first. */
static void put(uint32_t value, unsigned bytes)
{
    for (unsigned i = 0; i < bytes; i++) {
        history[newest++ % MONITOR_HISTORY_BYTES] = (uint8_t)value;
        value >>= 8;
    }
}

static uint32_t get(uint32_t place, unsigned bytes)
{
    uint32_t value = 0;
    while (bytes--) value = value << 8 | history[(place + bytes) % MONITOR_HISTORY_BYTES];
    return value;
}

/* These three are of the block at a place in the history. */
static uint32_t length_at(uint32_t place)
{
    return get(place, LENGTH_BYTES);
}

static uint32_t first_frame_at(uint32_t place)
{
    return get(place + LENGTH_BYTES, FRAME_NUMBER_BYTES);
}

static uint32_t place_after(uint32_t place)
{
    return place + LENGTH_BYTES + length_at(place);
}

/* Keeping ends at the first block that begins too late. Frames' numbers wrap, so their difference is compared. */
static bool oldest_is_kept(void)
{
    if (oldest == newest) return false;
    if ((int32_t)(first_frame_at(oldest) - kept_until) >= 0) keeping = false;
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
        folded[i] = (uint16_t)((step << 1) ^ (0u - (step >> 15)));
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
        pending_bits += width;
        while (pending_bits >= 8) {
            bytes[place++ % MONITOR_HISTORY_BYTES] = (uint8_t)pending;
            pending_bits -= 8;
            pending >>= 8;
        }
    }
    newest = place;
    if (pending_bits) put(pending, 1);
}

static void make_room(void)
{
    while (oldest != newest) {
        const bool full = newest - oldest + LENGTH_BYTES + MOST_BLOCK_BYTES > MONITOR_HISTORY_BYTES;
        const bool stale = !oldest_is_kept() && next_frame - first_frame_at(oldest) > BEFORE_FRAMES;
        if (!full && !stale) return;
        oldest = place_after(oldest);
    }
}

static void pack_block(void)
{
    make_room();
    const uint32_t start = newest;
    newest += LENGTH_BYTES; /* which is known only afterwards */
    put(next_frame - BLOCK_FRAMES, FRAME_NUMBER_BYTES);
    for (int channel = 0; channel < CHANNELS; channel++) pack_channel(block[channel]);
    const uint32_t end = newest;
    newest = start;
    put(end - start - LENGTH_BYTES, LENGTH_BYTES);
    newest = end;
}

/* Once the last of a fault's EEG is in the history, its blocks are picked for the log. */
static void pick_blocks_of_fault(void)
{
    if (!fault.waiting || (int32_t)(next_frame - fault.frame) < 0) return;
    fault.waiting = false;
    fault.next = oldest;
    fault.end = newest;
    while (next_frame - first_frame_at(fault.next) > FAULT_FRAMES + BLOCK_FRAMES) {
        fault.next = place_after(fault.next);
    }
}

void recorder_take(const int16_t *frames, size_t count)
{
    if (!enabled) return;
    for (; count--; frames += CHANNELS) {
        for (int channel = 0; channel < CHANNELS; channel++) block[channel][block_frames] = frames[channel];
        next_frame++;
        block_frames++;
        if (block_frames >= BLOCK_FRAMES) {
            block_frames = 0;
            pack_block();
            pick_blocks_of_fault();
        }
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
    outgoing_bytes = length_at(place);
    place += LENGTH_BYTES;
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
        if (flash_log_append(ring, notes[place].kind, notes[place].record, NOTE_BYTES)) notes_written++;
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
