/* Frames are fetched by command, and not in the chip's continuous mode. So a late read is never torn by the next
 * conversion, registers can be read between frames, and a chip that has reset itself answers out of step. */
#include "converter.h"

#include "ads1299.h"
#include "flash_log.h"
#include "monitor.h"
#include "settings.h"
#include LIBRARY_HEADER

enum { COMMAND_RESET = 0x06, COMMAND_START = 0x08, COMMAND_SDATAC = 0x11, COMMAND_RDATA = 0x12 };
enum { COMMAND_RREG = 0x20, COMMAND_WREG = 0x40 };
enum { REGISTER_ID = 0x00, REGISTER_CONFIG3 = 0x03, REGISTER_CH1SET = 0x05, REGISTER_CH8SET = 0x0C };
enum { ID_FAMILY = 0x1C, ID_INPUTS = 0x03, CONFIG3_BIAS_STATUS = 0x01 };
/* A frame's status word has a mark, and the lead-off bits of the positive pins and of the negative ones. */
enum { STATUS_MARK = 0xC, STATUS_MARK_SHIFT = 20, STATUS_POSITIVE_SHIFT = 12, STATUS_NEGATIVE_SHIFT = 4 };
enum { WORD_BYTES = 3, FIRST_COUNT_AT = 1 + WORD_BYTES }; /* the command and the status go before the counts */
enum {
    ELECTRODES = CONSTANT(ELECTRODES),
    DECODE_US = 3, /* 4 cycles of the chip's clock, after each byte of a command and before CS rises */
    RESET_US = 20, /* 18 cycles */
    STEPS_A_SECOND = 5,  /* a step outlasts the chip's power-on time, and the 150 ms that its reference needs */
    STALLS_A_SECOND = 4, /* a converter that is silent for this long has stalled */
    MOST_GARBLED = 8,    /* frames in a row */
    CHECK_EVERY = 16,    /* frames, for one register */
    SKEW_FRAMES = 16,    /* the skew is averaged over about this many */
    QUEUE_FRAMES = 128   /* they wait here while the model is busy */
};

static int32_t queue[QUEUE_FRAMES][ELECTRODES];
static volatile uint32_t head, tail;

/* While `listening`, the bus and the queue's head belong to monitor_frame_ready. */
static volatile bool listening, reading;
static volatile enum cause trouble;
static volatile uint32_t lost_frames, leads_off, heard_at;

static uint8_t inputs[ADS1299_CHIPS];
static int step;                /* of the start: one for each chip, and then the conversions begin */
static uint32_t step_at;        /* when the last one was taken */
static uint32_t second, period; /* in ticks; the period is a frame's */
static unsigned garbled;        /* frames in a row */
static unsigned checked;        /* frames so far, which tell whose turn it is among the registers */

/* The chip does not number its frames, so they are counted by the clock. */
static struct {
    bool runs, in_phase;
    uint32_t due;  /* when the next frame will be ready */
    int32_t skew;  /* by how much a frame has been later than its period says, on average, times SKEW_FRAMES */
    uint32_t owed; /* missing frames that are not in the queue yet */
} timing;

static uint8_t send_byte(uint8_t byte)
{
    port_transfer(&byte, 1);
    port_pause_us(DECODE_US);
    return byte;
}

static void command(int chip, uint8_t code)
{
    port_select(chip, true);
    send_byte(code);
    port_select(chip, false);
    port_pause_us(RESET_US);
}

static uint8_t use_register(int chip, uint8_t code, uint8_t value)
{
    port_select(chip, true);
    send_byte(code);
    send_byte(0); /* one register */
    const uint8_t answer = send_byte(value);
    port_select(chip, false);
    port_pause_us(DECODE_US);
    return answer;
}

static bool has_register(int chip, uint8_t address)
{
    return address < REGISTER_CH1SET + inputs[chip] || address > REGISTER_CH8SET;
}

static bool holds_setting(int chip, unsigned index)
{
    const uint8_t address = ads1299_settings[chip][index][0];
    const uint8_t value = ads1299_settings[chip][index][1];
    if (!has_register(chip, address)) return true;
    const uint8_t read_only = address == REGISTER_CONFIG3 ? CONFIG3_BIAS_STATUS : 0;
    return (use_register(chip, COMMAND_RREG | address, 0) & ~read_only) == value;
}

static enum cause set_up(int chip)
{
    command(chip, COMMAND_SDATAC);
    command(chip, COMMAND_RESET);
    command(chip, COMMAND_SDATAC);
    const uint8_t id = use_register(chip, COMMAND_RREG | REGISTER_ID, 0);
    if (id == 0x00 || id == 0xFF) return CAUSE_ABSENT;
    inputs[chip] = (uint8_t)(4 + 2 * (id & ID_INPUTS)); /* 4, 6 or 8 */
    if ((id & ID_FAMILY) != ADS1299_FAMILY || inputs[chip] < ads1299_inputs_read[chip]) return CAUSE_OTHER_CHIP;
    for (unsigned index = 0; index < ADS1299_SETTINGS; index++) {
        const uint8_t *setting = ads1299_settings[chip][index];
        if (has_register(chip, setting[0])) use_register(chip, COMMAND_WREG | setting[0], setting[1]);
    }
    for (unsigned index = 0; index < ADS1299_SETTINGS; index++) {
        if (!holds_setting(chip, index)) return CAUSE_SETTINGS;
    }
    return CAUSE_NONE;
}

/* All chips take the one command, so that they convert together. */
static void start_converting(void)
{
    for (int chip = 0; chip < ADS1299_CHIPS; chip++) port_select(chip, true);
    send_byte(COMMAND_START);
    for (int chip = 0; chip < ADS1299_CHIPS; chip++) port_select(chip, false);
    timing.in_phase = false;
    garbled = 0;
    heard_at = port_ticks();
    listening = true;
}

static void start_again(enum cause cause)
{
    listening = false;
    trouble = cause;
    leads_off = 0;
    step = 0;
    step_at = port_ticks();
    if (!timing.runs) timing.due = step_at;
    timing.runs = true;
}

static void mark_missing(int32_t *frame)
{
    for (int electrode = 0; electrode < ELECTRODES; electrode++) frame[electrode] = CONSTANT(RAW_MISSING);
}

/* The frame must be in memory before the reader sees the new head. */
static void publish_frame(void)
{
    __asm__ volatile("" ::: "memory");
    head = head + 1;
}

static void queue_owed_frames(void)
{
    for (; timing.owed && head - tail < QUEUE_FRAMES; timing.owed--) {
        mark_missing(queue[head % QUEUE_FRAMES]);
        publish_frame();
    }
}

/* How many frames went by before the one that is ready `now`, or -1 if none can be ready yet.
 *
 * An interrupt may come late, by up to three quarters of a period, but never early. So the expected time follows
 * an early frame at once, and a late one only as fast as two clocks can drift apart. During an erase most
 * interrupts are late, and it goes on at its recent pace. */
static int32_t frames_missed(uint32_t now)
{
    const int32_t early = (int32_t)period / 4;
    const int32_t drift = (int32_t)period / 32; /* about 3% */
    if (!timing.runs) timing.due = now;
    timing.runs = true;
    int32_t late = (int32_t)(now - timing.due);
    if (late < -early) return -1;
    const int32_t missed = (late + early) / (int32_t)period;
    late -= missed * (int32_t)period;
    if (timing.in_phase) {
        const bool erasing = flash_log_erasing();
        const int32_t most = erasing ? timing.skew / SKEW_FRAMES : drift;
        if (late > most) late = most;
        if (!erasing) timing.skew += late - timing.skew / SKEW_FRAMES;
        lost_frames = lost_frames + (uint32_t)missed;
    }
    timing.due += (uint32_t)(missed + 1) * period + (uint32_t)late;
    timing.in_phase = true;
    return missed;
}

/* A chip's bytes are a status word, and a count of 24 bits for each input. Returns false if they lack the mark. */
static bool read_chip(int chip, int32_t *frame, uint32_t *off)
{
    uint8_t bytes[FIRST_COUNT_AT + WORD_BYTES * ADS1299_INPUTS] = {COMMAND_RDATA};
    port_select(chip, true);
    port_transfer(bytes, FIRST_COUNT_AT + WORD_BYTES * (size_t)ads1299_inputs_read[chip]);
    port_pause_us(DECODE_US);
    port_select(chip, false);
    const uint32_t status = (uint32_t)bytes[1] << 16 | (uint32_t)bytes[2] << 8 | bytes[3];
    if (status >> STATUS_MARK_SHIFT != STATUS_MARK) return false;
    const uint32_t positive_off = (status >> STATUS_POSITIVE_SHIFT) & ads1299_sensed[chip][0];
    const uint32_t negative_off = (status >> STATUS_NEGATIVE_SHIFT) & ads1299_sensed[chip][1];
    const uint32_t loose = positive_off | negative_off;
    *off |= loose << (chip * ADS1299_INPUTS);
    for (int input = 0; input < ads1299_inputs_read[chip]; input++) {
        const uint8_t *count = bytes + FIRST_COUNT_AT + WORD_BYTES * input;
        int32_t value = (int32_t)(int8_t)count[0] * 65536 + count[1] * 256 + count[2];
        if ((ads1299_inverted[chip] >> input) & 1) value = -value;
        const bool is_loose = (loose >> input) & 1;
        frame[chip * ADS1299_INPUTS + input] = is_loose ? CONSTANT(RAW_MISSING) : value;
    }
    return true;
}

static void read_frame(void)
{
    int32_t *frame = queue[head % QUEUE_FRAMES];
    uint32_t off = 0;
    bool whole = true;
    for (int chip = 0; chip < ADS1299_CHIPS; chip++) whole &= read_chip(chip, frame, &off);
    if (whole) {
        garbled = 0;
        leads_off = off;
        trouble = CAUSE_NONE;
    } else {
        garbled++;
        lost_frames = lost_frames + 1;
        mark_missing(frame);
    }
    publish_frame();
}

/* Now and then one register is read back, each in its turn. */
static bool next_setting_holds(void)
{
    checked++;
    if (checked % CHECK_EVERY) return true;
    const unsigned turn = checked / CHECK_EVERY;
    port_pause_us(DECODE_US);
    return holds_setting((int)(turn / ADS1299_SETTINGS % ADS1299_CHIPS), turn % ADS1299_SETTINGS);
}

void monitor_frame_ready(void)
{
    if (!listening) return;
    const uint32_t now = port_ticks();
    const int32_t missed = frames_missed(now);
    if (missed < 0) return;
    reading = true;
    heard_at = now;
    timing.owed += (uint32_t)missed;
    queue_owed_frames();
    if (head - tail < QUEUE_FRAMES) {
        read_frame();
    } else {
        timing.owed++;
        lost_frames = lost_frames + 1;
    }
    if (garbled >= MOST_GARBLED || !next_setting_holds()) start_again(CAUSE_UPSET);
    reading = false;
}

void converter_start(uint32_t ticks_hz)
{
    second = ticks_hz;
    period = (ticks_hz + ADS1299_RATE_HZ / 2) / ADS1299_RATE_HZ;
    trouble = CAUSE_STARTING;
    step_at = port_ticks();
}

void converter_tend(void)
{
    if (reading) return;
    if (listening) {
        const uint32_t heard = heard_at;
        if (port_ticks() - heard > second / STALLS_A_SECOND) start_again(CAUSE_STALLED);
        return;
    }
    const uint32_t now = port_ticks();
    for (; timing.runs && (int32_t)(now - timing.due) > 0; timing.due += period) timing.owed++;
    queue_owed_frames();
    if (now - step_at < second / STEPS_A_SECOND) return;
    /* One chip a step, since the first may give the others their clock. */
    if (step == ADS1299_CHIPS) {
        start_converting();
        return;
    }
    const enum cause cause = set_up(step++);
    step_at = port_ticks();
    if (cause) start_again(cause);
}

enum cause converter_trouble(void)
{
    return trouble;
}

size_t converter_waiting(void)
{
    return head - tail;
}

const int32_t *converter_frames(size_t *count)
{
    const size_t first = tail % QUEUE_FRAMES;
    const size_t waiting = head - tail;
    const size_t before_wrap = QUEUE_FRAMES - first;
    *count = waiting < before_wrap ? waiting : before_wrap;
    return queue[first];
}

void converter_release(size_t count)
{
    tail = tail + (uint32_t)count;
}

uint32_t converter_lost_frames(void)
{
    return lost_frames;
}

uint32_t converter_leads_off(void)
{
    return leads_off;
}
