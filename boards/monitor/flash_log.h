/* Records in flash, which a power cut cannot harm once they are written. See docs/protocol.md for the format. */
#ifndef FLASH_LOG_H
#define FLASH_LOG_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Each ring overwrites its own oldest page, so that neither EEG nor a loose cable can push an alarm out. */
enum ring { RING_FAULTS, RING_EVENTS, RING_FAULT_SIGNAL, RING_SIGNAL, RINGS };

enum record_kind {
    RECORD_PAGE = 1,
    RECORD_SESSION,
    RECORD_SIGNAL,
    /* Each of the others holds a frame's number and a value. */
    RECORD_ALARM = 16,
    RECORD_ALARM_OVER,
    RECORD_SILENCED,
    RECORD_MARK,
    RECORD_CLOCK,
    RECORD_START = 32, /* from here on they go into RING_FAULTS */
    RECORD_BLIND,
    RECORD_SEEING,
    RECORD_LOST_FRAMES,
    RECORD_LEADS_OFF
};

/* A record is a word of header, its payload, and a word of CRC, padded to a multiple of 8 bytes. */
#define RECORD_WORDS(payload_bytes) (((payload_bytes) + 15) / 8 * 2)

/* Finds where each ring goes on. It writes nothing. Returns false if `log_bytes` are too few for a log. */
bool flash_log_open(uint32_t log_bytes);
/* This number grows from one start to the next, provided that a session's first record goes into RING_FAULTS. */
uint32_t flash_log_session(void);

/* Takes one short step towards writing the record whose payload begins at record[1], and fills in the rest of it.
 * Call it again until it returns true. */
bool flash_log_append(enum ring ring, enum record_kind kind, uint32_t *record, size_t payload_bytes);
/* Whether the core may have been halted just now. It can be asked in an interrupt. */
bool flash_log_erasing(void);
/* How many records the flash would not hold. */
uint32_t flash_log_failures(void);

#endif
