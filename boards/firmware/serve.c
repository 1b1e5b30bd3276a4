/* The device's side of the protocol. Numbers are little-endian, like every core that this runs on. */
#include "board.h"
#include "link.h"
#include "platform.h"

enum { VERSION = 1, PROBE_SLOTS = 32, HASH_BYTES = 64 };
enum { RECORD_BYTES = 14 }; /* without the struct's padding */
enum { ACTIVE_BIT, ALARM_BIT, FAULT_BIT }; /* of a record's flags */
#define NO_CLOCK UINT32_MAX

typedef struct {
    uint32_t index, work;
    uint16_t score, uncertainty;
    uint8_t state, flags;
} record;

static uint32_t work; /* the library's, since its last decision */
static void report(const record *decision, const int8_t *outputs, const uint8_t *muted);

#include APPLICATION_HEADER

#define LEAST(a, b) ((a) < (b) ? (a) : (b))
/* No more data than fits a request, and than makes decisions that fit its reply. */
#define MOST_BYTES(grain, hop) LEAST(LINK_PAYLOAD_BYTES / (grain) * (grain), 1ll * REPLY_BYTES / DECISION_BYTES * (hop))
enum {
    MUTED_BYTES = (APP_JUDGED_CHANNELS + 7) / 8,
    DECISION_BYTES = RECORD_BYTES + APP_OUTPUTS + MUTED_BYTES,
    REPLY_BYTES = DECISION_BYTES > LINK_PAYLOAD_BYTES / 2 ? DECISION_BYTES : LINK_PAYLOAD_BYTES / 2,
    MAX_DATA_BYTES = MOST_BYTES(APP_GRAIN_BYTES, APP_HOP_BYTES),
#ifdef APP_RAW_HASH
    MAX_RAW_BYTES = MOST_BYTES(APP_RAW_GRAIN_BYTES, APP_RAW_HOP_BYTES),
#endif
};

#if defined(__ELF__) && !defined(LINKED_BY_OTHERS)
__attribute__((section(".seal")))
#endif
volatile const uint32_t seal[SEAL_WORDS] = {0};

static struct {
    bool open, intact;
    bool tells_trouble; /* only on request, so that records stay as an earlier host knows them */
    uint16_t sequence; /* of the last request, whose reply is kept in case it comes again */
    uint8_t kind;
    uint8_t reply[REPLY_BYTES];
    size_t bytes;
    uint32_t damaged;
} session;

bool pi_probing;
static int first_stage;
static struct {
    uint32_t limit, bytes, crc, work;
} stages[PROBE_SLOTS];

static void put(const void *data, size_t bytes)
{
    for (size_t i = 0; i < bytes && session.bytes < REPLY_BYTES; i++) {
        session.reply[session.bytes++] = ((const uint8_t *)data)[i];
    }
}

static void put_word(uint32_t value)
{
    put(&value, sizeof value);
}

static uint32_t word_at(const link_frame *request, size_t index)
{
    const uint8_t *bytes = (const uint8_t *)request->payload + 4 * index;
    return bytes[0] | bytes[1] << 8 | bytes[2] << 16 | (uint32_t)bytes[3] << 24;
}

static void report(const record *decision, const int8_t *outputs, const uint8_t *muted)
{
    record told = *decision;
    if (!session.tells_trouble) told.flags &= (uint8_t)~(1 << FAULT_BIT);
    put(&told, RECORD_BYTES);
    put(outputs, APP_OUTPUTS);
    if (session.tells_trouble) put(muted, MUTED_BYTES);
    work = 0;
    board_feed_watchdog();
}

/* The library calls this while the meter runs. The work since the last call was this stage's. */
void pi_probe(int stage, const void *data, size_t bytes)
{
    const uint32_t spent = meter_stop();
    const uint32_t slot = (uint32_t)stage - (uint32_t)first_stage; /* an earlier stage wraps past the slots */
    work += spent;
    if (slot < PROBE_SLOTS) {
        const uint32_t room = stages[slot].limit - LEAST(stages[slot].bytes, stages[slot].limit);
        stages[slot].crc = link_crc(stages[slot].crc, data, LEAST(bytes, room));
        stages[slot].bytes += (uint32_t)bytes;
        stages[slot].work += spent;
    }
    meter_start();
}

static void describe(void)
{
    static const char hash[HASH_BYTES + 1] = APP_HASH;
    static const uint8_t name[] = BOARD_NAME;
    put((uint8_t[]){VERSION, meter_unit(), session.intact, PROBE_SLOTS}, 4);
    put((uint32_t[]){MAX_DATA_BYTES, APP_GRAIN_BYTES, APP_OUTPUTS, BOARD_CLOCK_HZ}, 16);
    for (int i = 0; i < SEAL_WORDS; i++) put_word(seal[i]);
    put(hash, HASH_BYTES);
    put(name, sizeof name);
}

static void start_probing(const link_frame *request)
{
    enum { FIRST_STAGE_WORD, RESTART_WORD, FIRST_LIMIT_WORD };
    const size_t limits = request->bytes / 4 - FIRST_LIMIT_WORD;
    first_stage = (int)word_at(request, FIRST_STAGE_WORD);
    if (word_at(request, RESTART_WORD)) app_restart_window();
    for (size_t slot = 0; slot < PROBE_SLOTS; slot++) {
        stages[slot].limit = slot < limits ? word_at(request, FIRST_LIMIT_WORD + slot) : 0;
        stages[slot].bytes = stages[slot].crc = stages[slot].work = 0;
    }
    pi_probing = true;
}

/* Fills in the reply. A request that is refused has changed nothing. */
static bool execute(const link_frame *request)
{
    const size_t bytes = request->bytes;
    switch (request->kind) {
    case HELLO:
        session.tells_trouble = false;
        describe();
        return true;
    case TROUBLE:
        session.tells_trouble = true;
        put_word(APP_JUDGED_CHANNELS);
        return true;
    case START:
        if (bytes != 4) return false;
        pi_probing = false;
        work = 0;
        board_set_alarm(false);
        app_start(word_at(request, 0));
        return true;
    case DATA:
        if (bytes > MAX_DATA_BYTES || bytes % APP_GRAIN_BYTES) return false;
        app_push(request->payload, bytes);
        return true;
#ifdef APP_RAW_HASH
    case AMPLIFIER:
        put((uint32_t[]){MAX_RAW_BYTES, APP_RAW_GRAIN_BYTES}, 8);
        put(APP_RAW_HASH, HASH_BYTES);
        return true;
    case RAW:
        if (bytes > MAX_RAW_BYTES || bytes % APP_RAW_GRAIN_BYTES) return false;
        app_push_raw(request->payload, bytes);
        return true;
#endif
    case AUXILIARY:
        if (bytes % 2) return false;
        app_set_auxiliary(request->payload, bytes / 2);
        return true;
    case PROBE:
        if (bytes < 8 || bytes % 4) return false;
        start_probing(request);
        return true;
    case STAGES:
        pi_probing = false;
        for (size_t slot = 0; slot < PROBE_SLOTS; slot++) {
            put((uint32_t[]){stages[slot].bytes, stages[slot].crc, stages[slot].work}, 12);
        }
        return true;
    case STATUS:
        put((uint32_t[]){platform_stack_peak(), session.damaged, link_overruns}, 12);
        return true;
    default:
        return false;
    }
}

static void answer(const link_frame *request)
{
    const uint16_t sequence = request->sequence;
    if (request->kind >= REPLY) return; /* our own frame, from a line that echoes */
    if (request->kind == PING) {
        link_send(REPLY | PING, sequence, NULL, 0);
        return;
    }
    if (request->kind == HELLO || (session.open && sequence == (uint16_t)(session.sequence + 1))) {
        session.open = true;
        session.sequence = sequence;
        session.bytes = 0;
        session.kind = execute(request) ? REPLY | request->kind : REFUSED;
    }
    if (session.open && sequence == session.sequence) {
        link_send(session.kind, sequence, session.reply, session.bytes);
    } else {
        link_send(UNEXPECTED, sequence, NULL, 0);
    }
}

void serve(void)
{
    session.intact = platform_checksum() == seal[0];
    app_start(NO_CLOCK);
    board_send(0); /* no frame, but a sign of life */
    for (;;) {
        link_frame request;
        board_feed_watchdog();
        switch (link_next(&request)) {
        case LINK_FRAME:
            answer(&request);
            break;
        case LINK_DAMAGE:
            session.damaged++;
            link_send(DAMAGED, 0, NULL, 0);
            break;
        case LINK_IDLE:
            platform_sleep();
            break;
        }
    }
}
