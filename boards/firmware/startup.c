/* Reset, faults and sleep on a Cortex-M. */
#include "cortex_m.h"
#include "link.h"
#include "platform.h"

extern uint32_t data_image[], data_start[], data_end[], zeros_start[], zeros_end[], stack_top[];
extern const uint8_t image_start[], image_end[];

/* Free RAM is filled with this, so that the stack's peak can be found. */
static const uint32_t PAINT = 0xC5A7E11Du;
/* Places among the handlers, which follow the first stack pointer in the table of vectors. */
enum { SYSTICK_HANDLER = 14, FIRST_INTERRUPT_HANDLER = 15 };
enum { NVIC_WORDS = 8 }; /* a bit for each of up to 240 interrupts */

void reset(void);
void crash(const uint32_t *stacked);

/* Says where the fault was, and starts again. */
__attribute__((used)) void crash(const uint32_t *stacked)
{
#ifdef WEARABLE
    (void)stacked; /* its UART is mostly off, and nobody listens */
#else
    enum { STACKED_PC = 6 };
    link_send(CRASHED, 0, stacked + STACKED_PC, 4);
    for (int i = 0; i < 2; i++) board_send(0); /* these push the frame out of the UART */
#endif
    restart();
}

__attribute__((naked)) static void fault(void)
{
    __asm__ volatile("mov r0, sp\n\tbl crash");
}

/* Only the exceptions that can happen have a handler: every fault becomes a hard fault. */
__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
#ifdef WEARABLE
    void (*handlers[FIRST_INTERRUPT_HANDLER])(void); /* the port's own follow, in the section .device_vectors */
} vectors = {stack_top, {reset, fault, fault}};
#else
    void (*handlers[FIRST_INTERRUPT_HANDLER + BOARD_UART_INTERRUPT + 1])(void);
} vectors = {stack_top, {reset, fault, fault, [SYSTICK_HANDLER] = meter_tick,
                         [FIRST_INTERRUPT_HANDLER + BOARD_UART_INTERRUPT] = board_uart_interrupt}};
#endif

void reset(void)
{
    /* A bootloader may have left interrupts on, and its own table in place. */
    __asm__ volatile("cpsid i" ::: "memory");
    SYST_CSR = 0;
    for (int i = 0; i < NVIC_WORDS; i++) (&NVIC_ICER)[i] = UINT32_MAX;
    SCB_VTOR = (uint32_t)&vectors;
#if defined(__ARM_FP) || defined(__ARM_FEATURE_MVE)
    SCB_CPACR |= SCB_CPACR_CP10_CP11;
#endif
    __asm__ volatile("dsb\n\tisb" ::: "memory");

    uint32_t *stack;
    __asm__ volatile("mov %0, sp" : "=r"(stack));
    const uint32_t *from = data_image;
    for (volatile uint32_t *word = data_start; word < data_end;) *word++ = *from++;
    for (volatile uint32_t *word = zeros_start; word < zeros_end;) *word++ = 0;
    for (volatile uint32_t *word = zeros_end; word < stack;) *word++ = PAINT;

    board_init();
    __asm__ volatile("cpsie i" ::: "memory");
#ifdef WEARABLE
    allow_uart_interrupt(true);
    wear();
#else
    meter_init();
    allow_uart_interrupt(true);
    serve();
#endif
}

/* With interrupts masked, a byte that comes after the test still ends the WFI. */
void platform_sleep(void)
{
    __asm__ volatile("cpsid i" ::: "memory");
    if (link_idle()) __asm__ volatile("dsb\n\twfi" ::: "memory");
    __asm__ volatile("cpsie i\n\tisb" ::: "memory");
}

uint32_t platform_checksum(void)
{
    const uint8_t *start = image_start;
    __asm__("" : "+r"(start)); /* flash may begin at 0, which the compiler takes for a null pointer */
    return link_crc(0, start, (size_t)(image_end - start));
}

uint32_t platform_stack_peak(void)
{
    const uint32_t *word = zeros_end;
    while (word < stack_top && *word == PAINT) word++;
    return (uint32_t)(stack_top - word) * 4;
}
