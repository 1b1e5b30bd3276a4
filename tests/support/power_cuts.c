/* Writes records through the monitor's flash_log.c, and cuts the power at random points, often within a word or an
 * erase. It prints "done RING PAGE NUMBER BYTES" for each finished record, "erase PAGE", and "cut" with the flash. */
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "flash_log.h"
#include "port.h"

enum { PAGES = 24, WORDS = PAGES * PORT_PAGE_BYTES / 4, SLICES = 44, MOST_BYTES = 300 };

static uint32_t flash[WORDS], last_page;
static bool half_erased[PAGES];
static long operations_left;
static jmp_buf power_cut;

static uint32_t noise(void) { return (uint32_t)rand() << 16 ^ (uint32_t)rand(); }
void board_send(uint8_t byte) { (void)byte; }
void port_log_read(uint32_t offset, void *to, size_t bytes) { memcpy(to, flash + offset / 4, bytes); }

void port_log_write(uint32_t offset, const uint32_t *from, size_t bytes)
{
    last_page = offset / PORT_PAGE_BYTES;
    for (uint32_t *word = flash + offset / 4; bytes; bytes -= 4, word++) {
        if (*word != UINT32_MAX || half_erased[last_page]) abort();
        *word = *from++;
        if (operations_left--) continue;
        *word |= rand() % 4 ? noise() : 0;
        longjmp(power_cut, 1);
    }
}

bool port_log_erase(uint32_t offset, unsigned slice)
{
    const uint32_t page = offset / PORT_PAGE_BYTES;
    if (!slice) printf("erase %u\n", page);
    for (uint32_t i = 0; i < PORT_PAGE_BYTES / 4; i++)
        if (slice > SLICES / 2 || rand() % 64 == 0) flash[offset / 4 + i] |= slice > SLICES / 2 ? UINT32_MAX : noise();
    half_erased[page] = slice + 1 < SLICES;
    operations_left -= 4; /* a slice takes far longer than a word */
    if (operations_left < 0) longjmp(power_cut, 1);
    return !half_erased[page];
}

int main(int count, char **arguments)
{
    static uint32_t record[RECORD_WORDS(MOST_BYTES)], number;
    static int cuts;
    for (uint32_t i = 0; i < WORDS; i++) flash[i] = noise(); /* what other firmware has left */
    if (setjmp(power_cut)) {
        printf("cut\n");
        fwrite(flash, 1, sizeof flash, stdout);
        if (count < 2 || ++cuts == atoi(arguments[1])) return 0;
    }
    operations_left = rand() % 800;
    flash_log_open(sizeof flash);
    for (enum ring ring = RING_FAULTS;; ring = (enum ring)(rand() % RINGS)) {
        const size_t bytes = ring < RING_FAULT_SIGNAL ? 8 : 8 + (size_t)rand() % (MOST_BYTES - 8);
        number++;
        memset(record + 1, (uint8_t)number, bytes);
        record[1] = number;
        while (!flash_log_append(ring, RECORD_SIGNAL, record, bytes)) {}
        printf("done %d %u %u %zu\n", ring, last_page, number, bytes);
    }
}
