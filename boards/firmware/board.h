/* What a board.c must define, and some help for it. settings.h is written from board.toml. */
#ifndef BOARD_H
#define BOARD_H

#include <stdbool.h>
#include <stdint.h>

#include "settings.h"

enum { WATCHDOG_S = 8 };

/* Starts the clock, the watchdog, the alarm pin, and the UART with its receive interrupt. */
void board_init(void);
/* Sends one byte, waiting for room. It must work with interrupts off. */
void board_send(uint8_t byte);
/* Passes every byte that has arrived to link_receive. */
void board_uart_interrupt(void);
void board_set_alarm(bool on);
void board_feed_watchdog(void);

void link_receive(uint8_t byte);

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define FIELD(offset, width) (((1u << (width)) - 1) << (offset))
/* The value, moved to its field: the second factor is the field's lowest bit. */
#define VALUE(field, value) ((uint32_t)(value) * ((field) & (0u - (field))))

static inline void set_field(volatile uint32_t *address, uint32_t field, uint32_t value)
{
    *address = (*address & ~field) | VALUE(field, value);
}

/* The wait is bounded, because a crystal can be dead and an emulator can lack the clock controller. */
static inline bool wait_until(volatile uint32_t *address, uint32_t field, uint32_t bits)
{
    enum { MOST_TRIES = 50000 };
    for (uint32_t tries = 0; tries < MOST_TRIES; tries++) {
        if ((*address & field) == bits) return true;
    }
    return false;
}

static inline bool wait_for(volatile uint32_t *address, uint32_t field)
{
    return wait_until(address, field, field);
}

#endif
