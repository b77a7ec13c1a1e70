/* An SHV device on the BBC micro:bit v1, in C: one LED, and a counter of presses of button A. */

#include <shv.h>

#include "board.h"

#define RECEIVE_SIZE 192
#define TRANSMIT_SIZE 320

static bool led;
static uint32_t presses;
static bool reset_wanted;

static int32_t press(shv_request *request) {
    shv_put_uint(&request->result, ++presses);
    return shv_changed(request->device, &presses);
}

static int32_t reset(shv_request *request) {
    (void)request;
    reset_wanted = true;
    return SHV_OK;
}

static const shv_node nodes[] = {
    SHV_DEVICE_INFO("micro:bit", "1", NULL, reset),
    SHV_BOOL("led", led, SHV_READ_WRITE),
    SHV_UINT("presses", presses, 0, 4294967295, "", SHV_READ),
    SHV_METHOD("", "press", "", "u", press, NULL, SHV_COMMAND),
};

static const shv_config config = {
    SHV_CONFIG(nodes),
    .name = "shvhub-microbit-c",
    .version = "1.0.0",
    .link = &shv_serial,
    .receive_size = RECEIVE_SIZE,
    .transmit_size = TRANSMIT_SIZE,
    .millis = board_millis,
    .write = board_write,
    .login = &shv_login_sha1,
    .user = SHV_USER,
    .secret = SHV_PASSWORD,
    .device_id = SHV_DEVICE_ID,
    .idle_timeout = 6,
    .receive_window = BOARD_RING_SIZE,
};

void shv_panic(void) { board_reset(); }

int main(void) {
    static uint8_t memory[SHV_MEMORY(RECEIVE_SIZE + TRANSMIT_SIZE)];
    shv_device *device = NULL;
    board_start();
    if (shv_start(&config, memory, sizeof memory, &device) != SHV_OK) {
        board_reset();
    }
    for (;;) {
        uint8_t byte = 0;
        if (board_read(&byte)) {
            shv_receive(device, &byte, 1);
        } else if (shv_poll(device) > 0) {
            board_sleep();
        }
        if (board_button_was_pressed()) {
            presses++;
            shv_changed(device, &presses);
        }
        board_set_led(led);
        /* Not before the answer to `reset` has gone out. */
        if (reset_wanted && !shv_is_sending(device)) {
            board_reset();
        }
    }
}
