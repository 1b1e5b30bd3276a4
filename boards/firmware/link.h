/* Frames on the UART: COBS of a kind, a sequence number, a payload and a CRC-32. See docs/protocol.md. */
#ifndef LINK_H
#define LINK_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "settings.h"

enum kind {
    HELLO = 0x01, START, DATA, AUXILIARY, PROBE, STAGES, STATUS, PING, AMPLIFIER, RAW, TROUBLE,
    MONITOR, READ_LOG, SET_CLOCK, /* these are the monitor's */
    REPLY = 0x80, /* added to the request's kind */
    DAMAGED = 0xF0, UNEXPECTED, REFUSED, CRASHED
};

typedef struct {
    uint8_t kind;
    uint16_t sequence;
    const void *payload; /* aligned for int32_t, and valid until the next link_next */
    size_t bytes;
} link_frame;

enum link_event { LINK_IDLE, LINK_FRAME, LINK_DAMAGE };

extern volatile uint32_t link_overruns;

bool link_idle(void);
/* Reads the bytes that have come, up to the end of a frame. */
enum link_event link_next(link_frame *frame);
void link_send(uint8_t kind, uint16_t sequence, const void *payload, size_t bytes);
/* Continues zlib's CRC-32, which starts from 0. */
uint32_t link_crc(uint32_t crc, const void *data, size_t bytes);

#endif
