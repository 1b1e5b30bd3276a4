/* What the STM32 families have in common: the independent watchdog, and the modes of a pin. */
#include "board.h"

#define IWDG_KR REGISTER(0x40003000)
#define IWDG_PR REGISTER(0x40003004)
#define IWDG_RLR REGISTER(0x40003008)
#define IWDG_SR REGISTER(0x4000300C)
#define IWDG_SR_PVU FIELD(0, 1)
#define IWDG_SR_RVU FIELD(1, 1)

enum { PIN_OUTPUT = 1, PIN_ALTERNATE = 2, PIN_PULL_UP = 1 };
enum { KEY_START = 0xCCCC, KEY_UNLOCK = 0x5555, KEY_FEED = 0xAAAA, DIVIDE_BY_256 = 6 };
enum { WATCHDOG_CLOCK_HZ = 32000 };

void board_feed_watchdog(void)
{
    IWDG_KR = KEY_FEED;
}

static void start_watchdog(void)
{
    IWDG_KR = KEY_START;
    IWDG_KR = KEY_UNLOCK;
    IWDG_PR = DIVIDE_BY_256;
    IWDG_RLR = WATCHDOG_S * WATCHDOG_CLOCK_HZ / 256;
    wait_until(&IWDG_SR, IWDG_SR_PVU | IWDG_SR_RVU, 0);
    board_feed_watchdog();
}
