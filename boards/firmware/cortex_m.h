/* The registers that Arm's architecture puts in every Cortex-M. */
#ifndef CORTEX_M_H
#define CORTEX_M_H

#include "board.h"

#define DWT_CTRL REGISTER(0xE0001000)
#define DWT_CTRL_CYCCNTENA FIELD(0, 1)
#define DWT_CYCCNT REGISTER(0xE0001004)
#define DWT_LAR REGISTER(0xE0001FB0)
#define SYST_CSR REGISTER(0xE000E010)
#define SYST_CSR_ENABLE FIELD(0, 1)
#define SYST_CSR_TICKINT FIELD(1, 1)
#define SYST_CSR_CLKSOURCE FIELD(2, 1)
#define SYST_RVR REGISTER(0xE000E014)
#define SYST_CVR REGISTER(0xE000E018)
#define NVIC_ISER REGISTER(0xE000E100)
#define NVIC_ICER REGISTER(0xE000E180)
#define NVIC_ICPR REGISTER(0xE000E280)
#define SCB_VTOR REGISTER(0xE000ED08)
#define SCB_AIRCR REGISTER(0xE000ED0C)
#define SCB_AIRCR_VECTKEY FIELD(16, 16)
#define SCB_AIRCR_SYSRESETREQ FIELD(2, 1)
#define SCB_SCR REGISTER(0xE000ED10)
#define SCB_SCR_SEVONPEND FIELD(4, 1)
#define SCB_CPACR REGISTER(0xE000ED88)
#define SCB_CPACR_CP10_CP11 FIELD(20, 4)
#define DCB_DEMCR REGISTER(0xE000EDFC)
#define DCB_DEMCR_TRCENA FIELD(24, 1)

static inline void allow_uart_interrupt(bool allowed)
{
    volatile uint32_t *const registers = allowed ? &NVIC_ISER : &NVIC_ICER;
    registers[BOARD_UART_INTERRUPT / 32] = 1u << (BOARD_UART_INTERRUPT % 32);
}

static inline _Noreturn void restart(void)
{
    __asm__ volatile("dsb" ::: "memory");
    SCB_AIRCR = VALUE(SCB_AIRCR_VECTKEY, 0x05FA) | SCB_AIRCR_SYSRESETREQ;
    for (;;) {}
}

#endif
