/* Counting the library's work on a Cortex-M.
 *
 * Hardware has a cycle counter. QEMU has none, but under -icount every instruction takes 2 ** shift
 * nanoseconds, so SysTick counts instructions. Which holds is found by trial, so an image never reports a
 * unit that it does not have. */
#include "meter.h"

#include "cortex_m.h"

enum { LONGEST_PERIOD = 1 << 24, MAX_SHIFT = 10 }; /* SysTick has 24 bits, and QEMU allows no larger shift */
/* The trials are loops of known length. Each is four times as long as the one before. */
enum { INSTRUCTIONS_A_TURN = 2, BASE_TURNS = 1000, FEWEST_TURNS = 5000, MOST_TURNS = 80000 };

static enum unit unit;
static uint32_t ticks_per_thousand; /* of SysTick, for that many instructions */
static uint32_t period, overhead, started;
static volatile uint32_t wraps;

void meter_tick(void)
{
    wraps++;
}

enum unit meter_unit(void)
{
    return unit;
}

static void run_systick(void)
{
    SYST_RVR = period - 1;
    SYST_CVR = 0;
    SYST_CSR = SYST_CSR_CLKSOURCE | SYST_CSR_TICKINT | SYST_CSR_ENABLE;
}

/* A debugger stops the counter when it disconnects, which may be long after boot. */
static void arm_cycle_counter(void)
{
    DCB_DEMCR |= DCB_DEMCR_TRCENA;
    if (DWT_CTRL & DWT_CTRL_CYCCNTENA) return;
    DWT_LAR = 0xC5ACCE55; /* a Cortex-M7 locks the counter */
    DWT_CTRL |= DWT_CTRL_CYCCNTENA;
}

__attribute__((noinline)) void meter_start(void)
{
    if (unit == UNIT_CYCLES) {
        arm_cycle_counter();
        started = DWT_CYCCNT;
    } else if (unit == UNIT_INSTRUCTIONS) {
        allow_uart_interrupt(false); /* it would be counted; an emulator holds the bytes meanwhile */
        wraps = 0;
        run_systick();
    }
}

__attribute__((noinline)) uint32_t meter_stop(void)
{
    uint32_t count = 0;
    if (unit == UNIT_CYCLES) {
        count = DWT_CYCCNT - started;
    } else if (unit == UNIT_INSTRUCTIONS) {
        SYST_CSR = SYST_CSR_CLKSOURCE;
        __asm__ volatile("isb" ::: "memory");
        const uint32_t ticks = (period - SYST_CVR) % period;
        const uint32_t thousands = wraps * (period / ticks_per_thousand) + ticks / ticks_per_thousand;
        const uint32_t spare_ticks = ticks % ticks_per_thousand;
        count = thousands * 1000 + (spare_ticks * 1000 + ticks_per_thousand / 2) / ticks_per_thousand;
        allow_uart_interrupt(true);
    }
    return count > overhead ? count - overhead : 0;
}

__attribute__((noinline)) static uint32_t measure_loop(uint32_t turns)
{
    meter_start();
    __asm__ volatile(".syntax unified\n1:\tsubs %0, #1\n\tbne 1b" : "+l"(turns) : : "cc");
    return meter_stop();
}

static bool counts_cycles(void)
{
#if __ARM_ARCH >= 7
    unit = UNIT_CYCLES;
    return measure_loop(100) || measure_loop(100); /* a debugger may leave during the first trial */
#else
    return false;
#endif
}

/* Whether each longer loop counts as many more instructions as it has, to within two ticks. */
static bool counts_loops_rightly(void)
{
    const uint32_t slack = 2 * 1000 / ticks_per_thousand + 1;
    const uint32_t base = measure_loop(BASE_TURNS);
    for (uint32_t turns = FEWEST_TURNS; turns <= MOST_TURNS; turns *= 4) {
        const uint32_t error = measure_loop(BASE_TURNS + turns) - base - INSTRUCTIONS_A_TURN * turns;
        if (error + slack > 2 * slack) return false; /* a negative error has wrapped, and may wrap back */
    }
    return true;
}

static bool counts_instructions(void)
{
    unit = UNIT_INSTRUCTIONS;
    for (int shift = 0; BOARD_SYSTICK_HZ && shift <= MAX_SHIFT; shift++) {
        ticks_per_thousand = (uint32_t)(BOARD_SYSTICK_HZ / 1000000) << shift;
        period = LONGEST_PERIOD - LONGEST_PERIOD % ticks_per_thousand;
        if (counts_loops_rightly()) return true;
    }
    return false;
}

void meter_init(void)
{
    if (!counts_cycles() && !counts_instructions()) unit = UNIT_NONE;
    meter_start();
    overhead = meter_stop();
    if (unit == UNIT_INSTRUCTIONS) return;
    period = LONGEST_PERIOD;
    run_systick(); /* it wakes an idle core, which then feeds the watchdog */
}
