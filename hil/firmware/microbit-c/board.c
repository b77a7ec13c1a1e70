/* The nRF51822's start-up, UART, timer and pins, as the micro:bit wires them. */

#include "board.h"

#define REGISTER(address) (*(volatile uint32_t *)(address)) /* NOLINT(performance-no-int-to-ptr) */
#define CLOCK_START_CRYSTAL REGISTER(0x40000000U)
#define UART_START_RX REGISTER(0x40002000U)
#define UART_START_TX REGISTER(0x40002008U)
#define UART_RX_READY REGISTER(0x40002108U)
#define UART_TX_READY REGISTER(0x4000211CU)
#define UART_INTERRUPTS_ON REGISTER(0x40002304U)
#define UART_INTERRUPTS_OFF REGISTER(0x40002308U)
#define UART_ENABLE REGISTER(0x40002500U)
#define UART_TX_PIN REGISTER(0x4000250CU)
#define UART_RX_PIN REGISTER(0x40002514U)
#define UART_RX_BYTE REGISTER(0x40002518U)
#define UART_TX_BYTE REGISTER(0x4000251CU)
#define UART_BAUD_RATE REGISTER(0x40002524U)
#define TIMER_START REGISTER(0x40008000U)
#define TIMER_HAS_MATCHED REGISTER(0x40008140U)
#define TIMER_SHORTCUTS REGISTER(0x40008200U)
#define TIMER_INTERRUPTS_ON REGISTER(0x40008304U)
#define TIMER_PRESCALER REGISTER(0x40008510U)
#define TIMER_MATCH REGISTER(0x40008540U)
#define GPIO_SET REGISTER(0x50000508U)
#define GPIO_CLEAR REGISTER(0x5000050CU)
#define GPIO_IN REGISTER(0x50000510U)
#define GPIO_MAKE_OUTPUTS REGISTER(0x50000518U)
#define GPIO_CONFIGURATION(pin) REGISTER(0x50000700U + (4U * (pin)))
#define NVIC_ENABLE REGISTER(0xE000E100U)
#define SCB_RESET REGISTER(0xE000ED0CU)

enum { TX_PIN = 24, RX_PIN = 25, BUTTON_PIN = 17, LED_ROW_PIN = 13, LED_COLUMN_PIN = 4 };
enum { UART_IRQ = 2, TIMER_IRQ = 8, RX_INTERRUPT = 1 << 2, MATCH_INTERRUPT = 1 << 16, INPUT_WITH_PULL_UP = 3 << 2 };

/* The counters wrap with the ring. */
static volatile uint8_t ring[BOARD_RING_SIZE];
static volatile uint8_t received;
static volatile uint8_t taken;
static volatile uint32_t millis;

static uint8_t waiting(void) { return (uint8_t)(received - taken); }

static void on_timer(void) {
    TIMER_HAS_MATCHED = 0;
    /* Reading it back makes sure that it is clear before the handler returns. */
    (void)TIMER_HAS_MATCHED;
    millis = millis + 1;
}

static void on_uart(void) {
    while (UART_RX_READY != 0) {
        if (waiting() == BOARD_RING_SIZE) {
            /* The rest waits in the UART's own six bytes until there is room. */
            UART_INTERRUPTS_OFF = RX_INTERRUPT;
            return;
        }
        UART_RX_READY = 0;
        ring[received % BOARD_RING_SIZE] = (uint8_t)UART_RX_BYTE;
        received = (uint8_t)(received + 1);
    }
}

void board_start(void) {
    /* The internal oscillator is not steady enough for a UART. */
    CLOCK_START_CRYSTAL = 1;
    GPIO_SET = 1U << TX_PIN;
    GPIO_MAKE_OUTPUTS = 1U << TX_PIN | 1U << LED_ROW_PIN | 1U << LED_COLUMN_PIN;
    GPIO_CONFIGURATION(RX_PIN) = INPUT_WITH_PULL_UP;
    GPIO_CONFIGURATION(BUTTON_PIN) = INPUT_WITH_PULL_UP;

    UART_TX_PIN = TX_PIN;
    UART_RX_PIN = RX_PIN;
    UART_BAUD_RATE = 0x01D7E000; /* 115200 */
    UART_ENABLE = 4;
    UART_INTERRUPTS_ON = RX_INTERRUPT;
    UART_START_TX = 1;
    UART_START_RX = 1;

    /* 16 MHz / 2^4 is one count each microsecond. The match clears the count. */
    TIMER_PRESCALER = 4;
    TIMER_MATCH = 1000;
    TIMER_SHORTCUTS = 1;
    TIMER_INTERRUPTS_ON = MATCH_INTERRUPT;
    TIMER_START = 1;
    NVIC_ENABLE = 1U << UART_IRQ | 1U << TIMER_IRQ;
}

void board_reset(void) {
    for (;;) {
        SCB_RESET = 0x05FA0004;
    }
}

void board_sleep(void) {
    /* With interrupts held back, a byte cannot slip in between the check and the sleep. */
    __asm__ volatile("cpsid i" ::: "memory");
    if (waiting() == 0) {
        __asm__ volatile("wfi");
    }
    __asm__ volatile("cpsie i" ::: "memory");
}

uint32_t board_millis(void *context) {
    (void)context;
    return millis;
}

size_t board_write(void *context, const uint8_t *bytes, size_t length) {
    (void)context;
    for (size_t index = 0; index < length; index++) {
        UART_TX_READY = 0;
        UART_TX_BYTE = bytes[index];
        while (UART_TX_READY == 0) {
        }
    }
    return length;
}

bool board_read(uint8_t *byte) {
    if (waiting() == 0) {
        return false;
    }
    *byte = ring[taken % BOARD_RING_SIZE];
    taken = (uint8_t)(taken + 1);
    UART_INTERRUPTS_ON = RX_INTERRUPT;
    return true;
}

/* Looks every 16 ms, which is longer than the contacts bounce. */
bool board_button_was_pressed(void) {
    static bool is_down;
    static uint32_t sampled_at;
    const bool was_down = is_down;
    if (sampled_at != millis / 16) {
        sampled_at = millis / 16;
        is_down = (GPIO_IN & 1U << BUTTON_PIN) == 0;
    }
    return is_down && !was_down;
}

void board_set_led(bool is_on) {
    if (is_on) {
        GPIO_SET = 1U << LED_ROW_PIN;
    } else {
        GPIO_CLEAR = 1U << LED_ROW_PIN;
    }
}

/* From the linker script. */
extern uint32_t data_image[], data_start[], data_end[], stack_bottom[], stack_top[];
int main(void);
void on_reset(void);

void on_reset(void) {
    const uint32_t *source = data_image;
    volatile uint32_t *word = data_start;
    for (; word < data_end; word++) {
        *word = *source++;
    }
    for (; word < stack_bottom; word++) {
        *word = 0;
    }
    /* The paint is how the tests find the peak of the stack. It leaves this function's own words out. */
    for (; (uintptr_t)word < (uintptr_t)stack_top - 64; word++) {
        *word = 0xCCCCCCCC;
    }
    main();
}

/* The linker script puts the stack pointer before these. */
__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    on_reset, board_reset, board_reset, [15 + UART_IRQ] = on_uart, [15 + TIMER_IRQ] = on_timer,
};
