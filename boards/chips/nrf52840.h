/* The nRF52840, for a board.c that defines TX_PIN, RX_PIN and ALARM_PIN. The alarm is active low.
 * It defines RESET_PIN if a reset button is wired there. */
#include "cortex_m.h"

/* Names are PERIPHERAL_REGISTER and PERIPHERAL_REGISTER_FIELD, as in Nordic's SVD file. */
#define CLOCK_TASKS_HFCLKSTART REGISTER(0x40000000)
#define CLOCK_EVENTS_HFCLKSTARTED REGISTER(0x40000100)
#define POWER_DCDCEN REGISTER(0x40000578)
#define NVMC_ICACHECNF REGISTER(0x4001E540)
#define NVMC_ICACHECNF_CACHEEN FIELD(0, 1)
#define NVMC_READY REGISTER(0x4001E400)
#define NVMC_CONFIG REGISTER(0x4001E504)
#define UICR_PSELRESET REGISTER(0x10001200)
#define UICR_APPROTECT REGISTER(0x10001208)
#define P0_OUTSET REGISTER(0x50000508)
#define P0_OUTCLR REGISTER(0x5000050C)
#define P0_PIN_CNF REGISTER(0x50000700)
#define P0_PIN_CNF_DIR FIELD(0, 1)
#define P0_PIN_CNF_PULL FIELD(2, 2)
#define P1_OUTSET REGISTER(0x50000808)
#define UART0_TASKS_STARTRX REGISTER(0x40002000)
#define UART0_TASKS_STARTTX REGISTER(0x40002008)
#define UART0_EVENTS_RXDRDY REGISTER(0x40002108)
#define UART0_EVENTS_TXDRDY REGISTER(0x4000211C)
#define UART0_INTENSET REGISTER(0x40002304)
#define UART0_INTENSET_RXDRDY FIELD(2, 1)
#define UART0_ENABLE REGISTER(0x40002500)
#define UART0_PSEL_TXD REGISTER(0x4000250C)
#define UART0_PSEL_RXD REGISTER(0x40002514)
#define UART0_RXD REGISTER(0x40002518)
#define UART0_TXD REGISTER(0x4000251C)
#define UART0_BAUDRATE REGISTER(0x40002524)
#define WDT_TASKS_START REGISTER(0x40010000)
#define WDT_CRV REGISTER(0x40010504)
#define WDT_CONFIG REGISTER(0x4001050C)
#define WDT_CONFIG_SLEEP FIELD(0, 1)
#define WDT_RR REGISTER(0x40010600)

/* These are not in that file. They are from the start-up code and the errata in Nordic's nrfx. */
#define APPROTECT_DISABLE (*(volatile uint32_t *)0x40000558)
#define CHIP_TYPE (*(volatile uint32_t *)0x10000130)
#define CHIP_REVISION (*(volatile uint32_t *)0x10000134)

#define PIN(port, number) ((port) * 32 + (number))
/* A register of port 0, moved to the port that has this pin. */
#define OF_PIN(port0, pin) (&(port0) + (pin) / 32 * (&P1_OUTSET - &P0_OUTSET))

enum { UART_ENABLED = 4, PULL_UP = 3, WATCHDOG_RELOAD = 0x6E524635, WATCHDOG_CLOCK_HZ = 32768 };
enum { TYPE_NRF52840 = 8, FIRST_LOCKING_REVISION = 5, DEBUG_OPEN = 0x5A, NVMC_READ = 0, NVMC_WRITE = 1 };

/* Programs a word of the UICR that is erased, and tells whether it did. One that a user has set is left alone. */
static bool set_if_erased(volatile uint32_t *word, uint32_t value)
{
    if (*word != UINT32_MAX) return false;
    NVMC_CONFIG = NVMC_WRITE;
    wait_for(&NVMC_READY, 1);
    *word = value;
    wait_for(&NVMC_READY, 1);
    NVMC_CONFIG = NVMC_READ;
    return *word == value;
}

/* From build code F on, the debug port locks at power-up unless both the UICR and the firmware open it. A mass
 * erase clears the UICR, and the reset pin with it. The chip reads the UICR only at a reset. */
static void stay_reachable(void)
{
    bool changed = false;
    if (CHIP_TYPE == TYPE_NRF52840 && CHIP_REVISION >= FIRST_LOCKING_REVISION) {
        changed |= set_if_erased(&UICR_APPROTECT, DEBUG_OPEN);
        APPROTECT_DISABLE = UICR_APPROTECT;
    }
#ifdef RESET_PIN
    for (int i = 0; i < 2; i++) changed |= set_if_erased(&UICR_PSELRESET + i, RESET_PIN);
#endif
    if (changed) restart();
}

static void start_uart(void)
{
    /* The internal oscillator is too inexact for a UART. */
    CLOCK_EVENTS_HFCLKSTARTED = 0;
    CLOCK_TASKS_HFCLKSTART = 1;
    wait_for(&CLOCK_EVENTS_HFCLKSTARTED, 1);
    UART0_ENABLE = UART_ENABLED;
    UART0_INTENSET = UART0_INTENSET_RXDRDY;
    UART0_TASKS_STARTRX = 1;
    UART0_TASKS_STARTTX = 1;
}

void board_init(void)
{
    stay_reachable();
    NVMC_ICACHECNF = NVMC_ICACHECNF_CACHEEN;
#ifdef HAS_DCDC_INDUCTOR
    POWER_DCDCEN = 1;
#endif

    board_set_alarm(false);
    OF_PIN(P0_PIN_CNF, ALARM_PIN)[ALARM_PIN % 32] = P0_PIN_CNF_DIR;
    *OF_PIN(P0_OUTSET, TX_PIN) = 1u << TX_PIN % 32;
    OF_PIN(P0_PIN_CNF, TX_PIN)[TX_PIN % 32] = P0_PIN_CNF_DIR;
    OF_PIN(P0_PIN_CNF, RX_PIN)[RX_PIN % 32] = VALUE(P0_PIN_CNF_PULL, PULL_UP);

    UART0_PSEL_TXD = TX_PIN;
    UART0_PSEL_RXD = RX_PIN;
    /* A fraction of 16 MHz, of which the top 20 bits count. */
    UART0_BAUDRATE = (uint32_t)((((uint64_t)BOARD_BAUD << 20) + 8000000) / 16000000) << 12;
    start_uart();

#ifdef WEARABLE
    WDT_CONFIG = WDT_CONFIG_SLEEP;
#else
    /* It pauses while the core sleeps, because SysTick stops then too and cannot wake it to be fed. */
    WDT_CONFIG = 0;
#endif
    WDT_CRV = WATCHDOG_S * WATCHDOG_CLOCK_HZ;
    WDT_TASKS_START = 1;
}

void board_send(uint8_t byte)
{
    UART0_EVENTS_TXDRDY = 0;
    UART0_TXD = byte;
    while (!UART0_EVENTS_TXDRDY) {}
}

/* The event is cleared first: reading RXD raises it again if the FIFO holds more. */
void board_uart_interrupt(void)
{
    while (UART0_EVENTS_RXDRDY) {
        UART0_EVENTS_RXDRDY = 0;
        link_receive((uint8_t)UART0_RXD);
    }
}

void board_set_alarm(bool on)
{
    volatile uint32_t *const change = on ? OF_PIN(P0_OUTCLR, ALARM_PIN) : OF_PIN(P0_OUTSET, ALARM_PIN);
    *change = 1u << ALARM_PIN % 32;
}

void board_feed_watchdog(void)
{
    WDT_RR = WATCHDOG_RELOAD;
}

#ifdef WEARABLE
#include "nrf52840_wearable.h"
#endif
