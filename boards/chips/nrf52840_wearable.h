/* The monitor's port to a bare nRF52840. Its pins and the place of its log come from board.toml. */
#include "link.h"
#include "monitor.h"
#include "platform.h"

#define CLOCK_TASKS_HFCLKSTOP REGISTER(0x40000004)
#define CLOCK_TASKS_LFCLKSTART REGISTER(0x40000008)
#define CLOCK_LFCLKSRC REGISTER(0x40000518)
#define UART0_TASKS_STOPRX REGISTER(0x40002004)
#define UART0_TASKS_STOPTX REGISTER(0x4000200C)
#define SPIM0_TASKS_START REGISTER(0x40003010)
#define SPIM0_EVENTS_END REGISTER(0x40003118)
#define SPIM0_INTENSET REGISTER(0x40003304)
#define SPIM0_INTENSET_END FIELD(6, 1)
#define SPIM0_ENABLE REGISTER(0x40003500)
#define SPIM0_PSEL_SCK REGISTER(0x40003508)
#define SPIM0_PSEL_MOSI REGISTER(0x4000350C)
#define SPIM0_PSEL_MISO REGISTER(0x40003510)
#define SPIM0_FREQUENCY REGISTER(0x40003524)
#define SPIM0_RXD_PTR REGISTER(0x40003534)
#define SPIM0_RXD_MAXCNT REGISTER(0x40003538)
#define SPIM0_TXD_PTR REGISTER(0x40003544)
#define SPIM0_TXD_MAXCNT REGISTER(0x40003548)
#define SPIM0_CONFIG REGISTER(0x40003554)
#define SPIM0_CONFIG_CPHA FIELD(1, 1)
#define GPIOTE_EVENTS_IN REGISTER(0x40006100)
#define GPIOTE_INTENSET REGISTER(0x40006304)
#define GPIOTE_CONFIG REGISTER(0x40006510)
#define GPIOTE_CONFIG_MODE FIELD(0, 2)
#define GPIOTE_CONFIG_PSEL FIELD(8, 5)
#define GPIOTE_CONFIG_POLARITY FIELD(16, 2)
#define RTC1_TASKS_START REGISTER(0x40011000)
#define RTC1_EVENTS_COMPARE REGISTER(0x40011140)
#define RTC1_INTENSET REGISTER(0x40011304)
#define RTC1_INTENSET_COMPARE0 FIELD(16, 1)
#define RTC1_COUNTER REGISTER(0x40011504)
#define RTC1_PRESCALER REGISTER(0x40011508)
#define RTC1_CC REGISTER(0x40011540)
#define RTC1_CC_COMPARE FIELD(0, 24)
#define NVMC_ERASEPAGEPARTIAL REGISTER(0x4001E518)
#define NVMC_ERASEPAGEPARTIALCFG REGISTER(0x4001E51C)
#define P0_IN REGISTER(0x50000510)

enum { SPIM0_INTERRUPT = 3, GPIOTE_INTERRUPT = 6, RTC1_INTERRUPT = 17, READY_CHANNEL = 0, CALL_CHANNEL = 1 };
enum { LFCLK_CRYSTAL = 1, SPIM_ENABLED = 7, SPIM_4_MHZ = 0x40000000, GPIOTE_EVENT = 1, GPIOTE_FALLING = 2 };
enum {
    RTC_HZ = 32768,
    RTC_SPARE_BITS = 8, /* its counter has 24, and port_ticks must wrap at 32 */
    TICKS_HZ = RTC_HZ << RTC_SPARE_BITS,
    LINE_OPEN_S = 10,
    TURNS_A_MICROSECOND = 22, /* of a loop that takes at least 3 cycles, at 64 MHz */
    /* An erase halts the core for 85 ms in all. In slices that are shorter than a frame, no frame is missed. */
    NVMC_ERASE = 2,
    ERASE_SLICE_MS = 2,
    ERASE_SLICES = 44
};

static const uint8_t select_pins[] = WEARABLE_SELECT;
static const uint8_t output_pins[PORT_OUTPUTS] = {WEARABLE_ALARM, WEARABLE_ALARM_LIGHT, WEARABLE_WATCHING_LIGHT,
                                                  WEARABLE_BLIND_LIGHT};
static volatile bool woken;  /* the sleep is to end */
static volatile bool called; /* the host has sent a byte to the closed line */

static void drive(unsigned pin, bool high)
{
    volatile uint32_t *const change = high ? OF_PIN(P0_OUTSET, pin) : OF_PIN(P0_OUTCLR, pin);
    *change = 1u << pin % 32;
}

static void make_output(unsigned pin, bool high)
{
    drive(pin, high);
    OF_PIN(P0_PIN_CNF, pin)[pin % 32] = P0_PIN_CNF_DIR;
}

static void make_input(unsigned pin)
{
    OF_PIN(P0_PIN_CNF, pin)[pin % 32] = VALUE(P0_PIN_CNF_PULL, PULL_UP);
}

/* The port's bit lies just above the pin's number. */
static void watch_falls(int channel, unsigned pin)
{
    (&GPIOTE_CONFIG)[channel] = VALUE(GPIOTE_CONFIG_MODE, GPIOTE_EVENT) | VALUE(GPIOTE_CONFIG_PSEL, pin) |
                                VALUE(GPIOTE_CONFIG_POLARITY, GPIOTE_FALLING);
    GPIOTE_INTENSET = 1u << channel;
}

void port_select(int chip, bool selected)
{
    drive(select_pins[chip], !selected);
}

/* The core sleeps meanwhile. The end's interrupt is not enabled: it only becomes pending, which ends a WFE. */
void port_transfer(uint8_t *bytes, size_t count)
{
    SPIM0_EVENTS_END = 0;
    SPIM0_TXD_PTR = SPIM0_RXD_PTR = (uint32_t)bytes;
    SPIM0_TXD_MAXCNT = SPIM0_RXD_MAXCNT = count;
    (void)SPIM0_EVENTS_END; /* the write has arrived once this is read */
    NVIC_ICPR = 1u << SPIM0_INTERRUPT;
    __asm__ volatile("" : : "r"(bytes) : "memory"); /* DMA reads and writes them */
    SPIM0_TASKS_START = 1;
    do {
        __asm__ volatile("wfe" : : "r"(bytes) : "memory");
    } while (!SPIM0_EVENTS_END);
    __asm__ volatile("" : : "r"(bytes) : "memory");
}

void port_pause_us(unsigned microseconds)
{
    uint32_t turns = microseconds * TURNS_A_MICROSECOND;
    __asm__ volatile("1:\tsubs %0, #1\n\tbne 1b" : "+l"(turns) : : "cc");
}

/* The lights are lit when low. */
void port_set(enum port_output output, bool on)
{
    drive(output_pins[output], output == PORT_ALARM ? on : !on);
}

bool port_button_down(void)
{
    const uint32_t levels = *OF_PIN(P0_IN, WEARABLE_BUTTON);
    return !(levels & (1u << WEARABLE_BUTTON % 32));
}

void port_tell(const char *line)
{
    (void)line;
}

uint32_t port_ticks(void)
{
    return RTC1_COUNTER << RTC_SPARE_BITS;
}

static volatile uint32_t *log_word(uint32_t offset)
{
    return (volatile uint32_t *)(WEARABLE_LOG_ORIGIN + offset);
}

void port_log_read(uint32_t offset, void *to, size_t bytes)
{
    for (size_t i = 0; i < bytes / 4; i++) ((uint32_t *)to)[i] = log_word(offset)[i];
}

void port_log_write(uint32_t offset, const uint32_t *from, size_t bytes)
{
    NVMC_CONFIG = NVMC_WRITE;
    for (size_t i = 0; i < bytes / 4; i++) {
        log_word(offset)[i] = from[i];
        wait_for(&NVMC_READY, 1);
    }
    NVMC_CONFIG = NVMC_READ;
}

bool port_log_erase(uint32_t offset, unsigned slice)
{
    NVMC_CONFIG = NVMC_ERASE;
    NVMC_ERASEPAGEPARTIALCFG = ERASE_SLICE_MS;
    NVMC_ERASEPAGEPARTIAL = WEARABLE_LOG_ORIGIN + offset;
    wait_for(&NVMC_READY, 1);
    NVMC_CONFIG = NVMC_READ;
    return slice + 1 == ERASE_SLICES;
}

static void pin_interrupt(void)
{
    if ((&GPIOTE_EVENTS_IN)[READY_CHANNEL]) {
        (&GPIOTE_EVENTS_IN)[READY_CHANNEL] = 0;
        monitor_frame_ready();
    } else if ((&GPIOTE_EVENTS_IN)[CALL_CHANNEL]) {
        (&GPIOTE_EVENTS_IN)[CALL_CHANNEL] = 0;
        called = woken = true;
    }
}

static void timer_interrupt(void)
{
    if (!RTC1_EVENTS_COMPARE) return;
    RTC1_EVENTS_COMPARE = 0;
    woken = true;
}

__attribute__((section(".device_vectors"), used)) static void (*const device_vectors[])(void) = {
    [BOARD_UART_INTERRUPT] = board_uart_interrupt, [GPIOTE_INTERRUPT] = pin_interrupt, [RTC1_INTERRUPT] = timer_interrupt};

/* The UART and its crystal draw several times what the model does. So they are off until the host calls: its first
 * bytes are lost, and the protocol repeats them. */
static void tend_line(void)
{
    static bool closed;
    static uint32_t heard_at;
    if (!closed) called = false;
    if (called) {
        (&GPIOTE_CONFIG)[CALL_CHANNEL] = 0;
        closed = false;
        heard_at = port_ticks();
        start_uart();
    } else if (!link_idle()) {
        heard_at = port_ticks();
    } else if (!closed && port_ticks() - heard_at > LINE_OPEN_S * TICKS_HZ) {
        UART0_TASKS_STOPRX = 1;
        UART0_TASKS_STOPTX = 1;
        UART0_ENABLE = 0;
        CLOCK_TASKS_HFCLKSTOP = 1;
        closed = true;
        watch_falls(CALL_CHANNEL, RX_PIN);
    }
}

/* Frames are read meanwhile. With interrupts masked, one that comes after the test still ends the WFI. */
static void sleep_ms(uint32_t milliseconds)
{
    woken = called;
    RTC1_CC = (RTC1_COUNTER + milliseconds * RTC_HZ / 1000) & RTC1_CC_COMPARE;
    while (!woken && link_idle()) {
        __asm__ volatile("cpsid i" ::: "memory");
        if (!woken && link_idle()) __asm__ volatile("dsb\n\twfi" ::: "memory");
        __asm__ volatile("cpsie i\n\tisb" ::: "memory");
    }
}

static void start_peripherals(void)
{
    CLOCK_LFCLKSRC = LFCLK_CRYSTAL;
    CLOCK_TASKS_LFCLKSTART = 1;
    RTC1_PRESCALER = 0;
    RTC1_INTENSET = RTC1_INTENSET_COMPARE0;
    RTC1_TASKS_START = 1;

    for (int output = 0; output < PORT_OUTPUTS; output++) make_output(output_pins[output], output != PORT_ALARM);
    for (size_t chip = 0; chip < sizeof select_pins; chip++) make_output(select_pins[chip], true);
    make_output(WEARABLE_SCK, false);
    make_output(WEARABLE_MOSI, false);
    make_input(WEARABLE_MISO);
    make_input(WEARABLE_READY);
    make_input(WEARABLE_BUTTON);

    SPIM0_PSEL_SCK = WEARABLE_SCK;
    SPIM0_PSEL_MOSI = WEARABLE_MOSI;
    SPIM0_PSEL_MISO = WEARABLE_MISO;
    SPIM0_FREQUENCY = SPIM_4_MHZ;
    SPIM0_CONFIG = SPIM0_CONFIG_CPHA;
    SPIM0_INTENSET = SPIM0_INTENSET_END;
    SPIM0_ENABLE = SPIM_ENABLED;
    SCB_SCR = SCB_SCR_SEVONPEND;

    watch_falls(READY_CHANNEL, WEARABLE_READY);
    NVIC_ISER = 1u << GPIOTE_INTERRUPT | 1u << RTC1_INTERRUPT;
}

__attribute__((section(".seal"))) volatile const uint32_t seal[SEAL_WORDS] = {0};

void wear(void)
{
    static uint8_t history[MONITOR_HISTORY_BYTES];
    start_peripherals();
    const monitor_platform platform = {
        .ticks_hz = TICKS_HZ,
        .log_bytes = WEARABLE_LOG_BYTES,
        .history = history,
        .checksum = seal[0],
        .damaged = platform_checksum() != seal[0],
    };
    monitor_start(&platform);
    for (;;) {
        tend_line();
        const uint32_t milliseconds = monitor_work();
        if (milliseconds) sleep_ms(milliseconds);
    }
}
