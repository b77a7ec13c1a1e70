/* The micro:bit's USB serial line, clock, button and LED. */
#ifndef BOARD_H
#define BOARD_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* How many received bytes are kept until board_read takes them. */
#define BOARD_RING_SIZE 128

void board_start(void);
void board_reset(void);
/* Returns at the next byte or millisecond. */
void board_sleep(void);

/* These two ignore their context. */
uint32_t board_millis(void *context);
size_t board_write(void *context, const uint8_t *bytes, size_t length);
/* Returns false if no byte waits. */
bool board_read(uint8_t *byte);

bool board_button_was_pressed(void);
void board_set_led(bool is_on);

#endif
