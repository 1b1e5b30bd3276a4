#include "flash_log.h"

#include "link.h"
#include "port.h"

enum { FORMAT = 1, RECORD_MARKER = 0xA5, MOST_TRIES = 3 };
enum { FAULT_PAGES = 4, EVENT_PAGES = 4, FAULT_SIGNAL_PAGES = 12, FEWEST_SIGNAL_PAGES = 4 };
enum { GRAIN_BYTES = 8, PAGE_PAYLOAD_BYTES = 8, PAGE_WORDS = RECORD_WORDS(PAGE_PAYLOAD_BYTES) };
enum { SEQUENCE_WORD = 2 }; /* of the record that opens a page: its place in its ring's order */

static const uint8_t description[] = MONITOR_DESCRIPTION;
enum { SESSION_PAYLOAD_BYTES = 4 + sizeof description, SESSION_WORDS = RECORD_WORDS(SESSION_PAYLOAD_BYTES) };

typedef struct {
    uint32_t first_page, pages;
    uint32_t page, sequence; /* of the page that is being filled */
    uint32_t used;           /* its bytes */
    unsigned slice;          /* of the erase of the next page */
    unsigned tries;          /* of the present record, which did not read back as written */
    bool described;          /* the page has this session's record */
} ring_state;

static ring_state rings[RINGS];
static uint32_t session, failures;
static volatile bool erasing;

bool flash_log_erasing(void)
{
    return erasing;
}

uint32_t flash_log_session(void)
{
    return session;
}

uint32_t flash_log_failures(void)
{
    return failures;
}

static uint32_t page_offset(const ring_state *ring, uint32_t page)
{
    return (ring->first_page + page) * PORT_PAGE_BYTES;
}

/* A session's records start their CRC from its number, so that none can be taken for another session's. */
static size_t complete(uint32_t *record, enum record_kind kind, size_t payload_bytes)
{
    const size_t words = RECORD_WORDS(payload_bytes);
    record[0] = (uint32_t)RECORD_MARKER << 24 | (uint32_t)payload_bytes << 8 | kind;
    for (size_t i = 4 + payload_bytes; i < 4 * (words - 1); i++) ((uint8_t *)record)[i] = 0;
    record[words - 1] = link_crc(kind > RECORD_SESSION ? session : 0, record, 4 * (words - 1));
    return words;
}

static void make_page_record(uint32_t *record, enum ring ring, uint32_t sequence)
{
    record[1] = FORMAT | (uint32_t)ring << 8;
    record[SEQUENCE_WORD] = sequence;
    complete(record, RECORD_PAGE, PAGE_PAYLOAD_BYTES);
}

static bool flash_holds(uint32_t offset, const uint32_t *record, size_t words)
{
    for (size_t i = 0; i < words; i += 2) {
        uint32_t stored[2];
        port_log_read(offset + 4 * (uint32_t)i, stored, sizeof stored);
        if (stored[0] != record[i] || stored[1] != record[i + 1]) return false;
    }
    return true;
}

/* A word that a power cut caught may read as erased and yet not be, so one grain after the last is left out. */
static uint32_t used_bytes(uint32_t offset)
{
    static const uint32_t erased[2] = {UINT32_MAX, UINT32_MAX};
    uint32_t used = PORT_PAGE_BYTES;
    while (used && flash_holds(offset + used - GRAIN_BYTES, erased, 2)) used -= GRAIN_BYTES;
    return used < PORT_PAGE_BYTES ? used + GRAIN_BYTES : used;
}

/* The ring goes on in its newest page. If it has none, its last page counts as full, so it begins with its first. */
static void open_ring(enum ring index, uint32_t first_page, uint32_t pages)
{
    ring_state *ring = &rings[index];
    *ring = (ring_state){.first_page = first_page, .pages = pages, .page = pages - 1, .used = PORT_PAGE_BYTES};
    for (uint32_t page = 0; page < pages; page++) {
        uint32_t stored[PAGE_WORDS], expected[PAGE_WORDS];
        port_log_read(page_offset(ring, page), stored, sizeof stored);
        if (stored[SEQUENCE_WORD] == UINT32_MAX || stored[SEQUENCE_WORD] <= ring->sequence) continue;
        make_page_record(expected, index, stored[SEQUENCE_WORD]);
        if (!flash_holds(page_offset(ring, page), expected, PAGE_WORDS)) continue;
        ring->page = page;
        ring->sequence = stored[SEQUENCE_WORD];
    }
    if (ring->sequence) ring->used = used_bytes(page_offset(ring, ring->page));
}

bool flash_log_open(uint32_t log_bytes)
{
    const uint32_t pages = log_bytes / PORT_PAGE_BYTES;
    const uint32_t fixed = FAULT_PAGES + EVENT_PAGES + FAULT_SIGNAL_PAGES;
    if (pages < fixed + FEWEST_SIGNAL_PAGES) return false;
    open_ring(RING_FAULTS, 0, FAULT_PAGES);
    open_ring(RING_EVENTS, FAULT_PAGES, EVENT_PAGES);
    open_ring(RING_FAULT_SIGNAL, FAULT_PAGES + EVENT_PAGES, FAULT_SIGNAL_PAGES);
    open_ring(RING_SIGNAL, fixed, pages - fixed);
    /* Each session writes to this ring, so the place where it goes on is a number that no earlier one had. */
    session = (rings[RING_FAULTS].sequence * PORT_PAGE_BYTES + rings[RING_FAULTS].used) / GRAIN_BYTES;
    return true;
}

static bool write_record(ring_state *ring, const uint32_t *record, size_t words)
{
    const uint32_t offset = page_offset(ring, ring->page) + ring->used;
    port_log_write(offset, record, 4 * words);
    ring->used += 4 * (uint32_t)words;
    const bool held = flash_holds(offset, record, words);
    if (!held) ring->tries++;
    return held;
}

/* A page is always erased in the session that begins it: an erase that was cut short may only look complete. */
static void turn_page(enum ring index)
{
    ring_state *ring = &rings[index];
    const uint32_t next = (ring->page + 1) % ring->pages;
    erasing = true;
    const bool erased = port_log_erase(page_offset(ring, next), ring->slice++);
    erasing = false;
    if (!erased) return;
    uint32_t record[PAGE_WORDS];
    ring->sequence++;
    make_page_record(record, index, ring->sequence);
    ring->page = next;
    ring->used = ring->slice = 0;
    ring->described = false;
    if (!write_record(ring, record, PAGE_WORDS)) ring->used = PORT_PAGE_BYTES;
}

/* Every page says what its records mean, so it can be read when all before it are gone, or a new model runs. */
static void describe_session(ring_state *ring)
{
    uint32_t record[SESSION_WORDS];
    record[1] = session;
    for (size_t i = 0; i < sizeof description; i++) ((uint8_t *)(record + 2))[i] = description[i];
    ring->described = write_record(ring, record, complete(record, RECORD_SESSION, SESSION_PAYLOAD_BYTES));
}

bool flash_log_append(enum ring index, enum record_kind kind, uint32_t *record, size_t payload_bytes)
{
    ring_state *ring = &rings[index];
    const size_t needed_words = RECORD_WORDS(payload_bytes) + (ring->described ? 0 : SESSION_WORDS);
    if (ring->tries >= MOST_TRIES) {
        failures++;
    } else if (ring->used + 4 * needed_words > PORT_PAGE_BYTES) {
        turn_page(index);
        return false;
    } else if (!ring->described) {
        describe_session(ring);
        return false;
    } else if (!write_record(ring, record, complete(record, kind, payload_bytes))) {
        return false;
    }
    ring->tries = 0;
    return true;
}
