#include "link.h"

#include "board.h"

enum {
    HEADER_BYTES = 3,
    CRC_BYTES = 4,
    FRAME_BYTES = HEADER_BYTES + LINK_PAYLOAD_BYTES + CRC_BYTES,
    LONGEST_BLOCK = 255, /* of COBS: a code, and the bytes up to the next zero or the next code */
    /* As it is sent, a frame has a first code, one more for each full block, and a zero at each end. */
    SENT_FRAME_BYTES = FRAME_BYTES + 1 + FRAME_BYTES / (LONGEST_BLOCK - 1) + 2,
    PINGS_BYTES = 256, /* they may go before a request */
    RING_BYTES = SENT_FRAME_BYTES + PINGS_BYTES
};

static volatile uint8_t ring[RING_BYTES];
static volatile uint32_t head, tail;
volatile uint32_t link_overruns;

static struct {
    int32_t storage[(1 + FRAME_BYTES + 3) / 4]; /* a frame starts at its second byte, to align the payload */
    size_t bytes;
    uint8_t left; /* bytes until the next COBS code */
    bool zero_due, too_long;
} parser;

void link_receive(uint8_t byte)
{
    const uint32_t next = head + 1 == RING_BYTES ? 0 : head + 1;
    if (next == tail) {
        link_overruns++;
        return;
    }
    ring[head] = byte;
    head = next;
}

bool link_idle(void)
{
    return head == tail;
}

/* The image's checksum runs over the gaps that the address sanitizer leaves between constants. */
__attribute__((no_sanitize("address"))) uint32_t link_crc(uint32_t crc, const void *data, size_t bytes)
{
    static const uint32_t of_nibble[16] = {
        0x00000000, 0x1DB71064, 0x3B6E20C8, 0x26D930AC, 0x76DC4190, 0x6B6B51F4, 0x4DB26158, 0x5005713C,
        0xEDB88320, 0xF00F9344, 0xD6D6A3E8, 0xCB61B38C, 0x9B64C2B0, 0x86D3D2D4, 0xA00AE278, 0xBDBDF21C};
    const uint8_t *values = data;
    crc = ~crc;
    for (size_t i = 0; i < bytes; i++) {
        crc ^= values[i];
        crc = (crc >> 4) ^ of_nibble[crc & 15];
        crc = (crc >> 4) ^ of_nibble[crc & 15];
    }
    return ~crc;
}

static void append(uint8_t byte)
{
    if (parser.bytes < FRAME_BYTES) {
        ((uint8_t *)parser.storage)[1 + parser.bytes++] = byte;
    } else {
        parser.too_long = true;
    }
}

static enum link_event finish(link_frame *frame)
{
    const uint32_t residue = 0x2144DF1C; /* the CRC of any bytes followed by their own CRC */
    const uint8_t *bytes = (const uint8_t *)parser.storage + 1;
    const size_t count = parser.bytes;
    const bool whole = !parser.left && !parser.too_long && count >= HEADER_BYTES + CRC_BYTES;
    parser.bytes = parser.left = 0;
    parser.zero_due = parser.too_long = false;
    if (!whole || link_crc(0, bytes, count) != residue) return LINK_DAMAGE;
    frame->kind = bytes[0];
    frame->sequence = (uint16_t)(bytes[1] | bytes[2] << 8);
    frame->payload = bytes + HEADER_BYTES;
    frame->bytes = count - HEADER_BYTES - CRC_BYTES;
    return LINK_FRAME;
}

enum link_event link_next(link_frame *frame)
{
    while (!link_idle()) {
        const uint8_t byte = ring[tail];
        tail = tail + 1 == RING_BYTES ? 0 : tail + 1;
        if (!byte) {
            if (parser.bytes || parser.left || parser.zero_due) return finish(frame);
        } else if (parser.left) {
            append(byte);
            parser.left--;
        } else {
            if (parser.zero_due) append(0);
            parser.left = byte - 1;
            parser.zero_due = byte != LONGEST_BLOCK;
        }
    }
    return LINK_IDLE;
}

typedef struct {
    uint8_t header[HEADER_BYTES];
    const uint8_t *payload;
    size_t bytes;
    uint32_t crc;
} outgoing;

static uint8_t byte_at(const outgoing *frame, size_t index)
{
    if (index < HEADER_BYTES) return frame->header[index];
    index -= HEADER_BYTES;
    if (index < frame->bytes) return frame->payload[index];
    index -= frame->bytes;
    return (uint8_t)(frame->crc >> (8 * index));
}

void link_send(uint8_t kind, uint16_t sequence, const void *payload, size_t bytes)
{
    outgoing frame = {{kind, (uint8_t)sequence, (uint8_t)(sequence >> 8)}, payload, bytes, 0};
    frame.crc = link_crc(link_crc(0, frame.header, HEADER_BYTES), payload, bytes);
    const size_t total = HEADER_BYTES + bytes + CRC_BYTES;
    board_send(0);
    for (size_t next = 0; next <= total;) {
        uint8_t run = 0;
        while (run < LONGEST_BLOCK - 1 && next + run < total && byte_at(&frame, next + run)) run++;
        board_send(run + 1);
        for (uint8_t i = 0; i < run; i++) board_send(byte_at(&frame, next++));
        if (run < LONGEST_BLOCK - 1) next++; /* the code stands for a zero too */
    }
    board_send(0);
}
