/* A device with one of everything, on the descriptor 0.
 *   device serial|tcp|rs485 LOGIN SECRET [TOKEN] */

#include <poll.h>
#include <shv.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { FLASH_SIZE = 4096, BLOCK_SIZE = 512, BUFFER_SIZE = 640, SEGMENT_SIZE = 128 };
#define MOST_SPEED 3000

static bool is_on;
static int16_t speed;
static uint8_t count;
static int32_t limit = 1600;
static float gain = 1;
static enum { IMPORT, EXPORT } mode;
static char label[8] = "north";
static int64_t secret;
static uint8_t flash[FLASH_SIZE];
static bool is_on_trial;
static char token[80];

/* What handlers and events leave for the main loop. */
static uint32_t waiting_ticket;
static int64_t number_to_relay;
static bool must_call, must_reply;
static uint8_t relayed_bytes[64];
static shv_writer relayed = SHV_WRITER(relayed_bytes);

static int32_t get_secret(shv_request *request) {
    shv_put_int(&request->result, *(int64_t *)request->context);
    return SHV_OK;
}

static int32_t set_secret(shv_request *request) {
    request->message = "give a whole number";
    return shv_get_int(&request->param, request->context);
}

/* Takes [text, blob, {"x": number}], and gives them back in another order, with the access level and a time. */
static int32_t rearrange(shv_request *request) {
    shv_value item[3];
    char text[8];
    const uint8_t *blob = NULL;
    int32_t hundredths = 0;
    for (int32_t index = 0; index < 3; index++) {
        if (shv_get_item(&request->param, index, &item[index]) != SHV_OK) {
            return SHV_ERROR_WRONG_TYPE;
        }
    }
    const int32_t length = shv_get_blob(&item[1], &blob);
    if (length < 0 || shv_get_text(&item[0], text, sizeof text) != SHV_OK ||
        shv_get_field(&item[2], "x", &item[2]) != SHV_OK || shv_get_fixed(&item[2], 2, &hundredths) != SHV_OK) {
        return SHV_ERROR_WRONG_TYPE;
    }
    shv_writer *out = &request->result;
    shv_put_list(out);
    shv_put_fixed(out, hundredths, 2);
    shv_put_blob(out, blob, (size_t)length);
    shv_put_text(out, text);
    shv_put_uint(out, request->access);
    shv_put_time(out, 0);
    shv_put_end(out);
    return SHV_OK;
}

/* Each number is another mistake. */
static int32_t misbehave(shv_request *request) {
    int64_t mistake = 0;
    shv_get_int(&request->param, &mistake);
    if (mistake == 0) {
        shv_put_int(&request->result, shv_poll(request->device));
    } else if (mistake == 1) {
        shv_put_list(&request->result);
    } else if (mistake == 2) {
        shv_put_blob(&request->result, flash, sizeof flash);
    } else {
        shv_put_text(&request->result, NULL);
    }
    return SHV_OK;
}

static int32_t relay(shv_request *request) {
    waiting_ticket = request->ticket;
    must_call = true;
    return shv_get_int(&request->param, &number_to_relay);
}

static uint32_t flash_size(void *context) { return context == flash ? FLASH_SIZE : 0; }

static int32_t read_flash(void *context, uint32_t offset, uint8_t *buffer, size_t length) {
    memcpy(buffer, (uint8_t *)context + offset, length);
    return SHV_OK;
}

static int32_t write_flash(void *context, uint32_t offset, const uint8_t *bytes, size_t length) {
    for (size_t index = 0; index < length; index++) {
        ((uint8_t *)context)[offset + index] &= bytes[index];
    }
    return SHV_OK;
}

static int32_t erase_flash(void *context, uint32_t offset) {
    memset((uint8_t *)context + offset, 0xff, BLOCK_SIZE);
    return SHV_OK;
}

static int32_t end_trial(void *context) {
    (void)context;
    is_on_trial = false;
    return SHV_OK;
}

/* There is no bootloader, so the trial starts at once. */
static int32_t start_trial(void *context) {
    (void)context;
    is_on_trial = true;
    return SHV_OK;
}

static bool has_trial(void *context) { return context == flash && is_on_trial; }

static const shv_file file = {flash, flash_size, read_flash, write_flash, NULL, erase_flash, BLOCK_SIZE, 4};
static const shv_updater updater = {&file, end_trial, start_trial, has_trial, end_trial};

static const shv_node nodes[] = {
    SHV_DEVICE_INFO("bench", "B", "0042", NULL),
    SHV_BOOL("pump/on", is_on, SHV_READ_WRITE),
    SHV_INT("pump/speed", speed, -100, MOST_SPEED, "rpm", SHV_READ_WRITE),
    SHV_UINT("count", count, 0, 255, "", SHV_READ),
    SHV_FIXED("limit", limit, 2, 0.5, 63, "A", SHV_READ_WRITE),
    SHV_FLOAT("gain", gain, -1, 1.1, "dB", SHV_READ_WRITE),
    SHV_ENUM("mode", mode, "import,export", SHV_READ_WRITE),
    SHV_TEXT("label", label, SHV_READ_WRITE),
    SHV_PROPERTY("secret", "i", get_secret, set_secret, &secret, SHV_ACCESS(SHV_SERVICE, SHV_SERVICE)),
    SHV_METHOD("", "rearrange", "?", "?", rearrange, NULL, SHV_COMMAND),
    SHV_METHOD("", "misbehave", "i", "?", misbehave, NULL, SHV_COMMAND),
    SHV_LATE_METHOD("", "relay", "i", "?", relay, NULL, SHV_COMMAND),
    SHV_FILE("flash", &file, SHV_READ_WRITE),
    SHV_UPDATE(&updater),
};

static void on_event(void *context, const shv_event *event) {
    if (event->type == SHV_EVENT_SET && event->variable == &is_on) {
        count++;
        shv_changed(*(shv_device **)context, &count);
    } else if (event->type == SHV_EVENT_RESPONSE) {
        relayed.length = 0;
        shv_put_value(&relayed, &event->value);
        must_reply = true;
    } else if (event->type == SHV_EVENT_SIGNAL) {
        printf("heard %.*s\n", (int)event->path.length, event->path.chars);
    } else if (event->type == SHV_EVENT_TOKEN) {
        printf("token %s\n", token);
    } else if (event->type == SHV_EVENT_LOGIN_REFUSED) {
        puts("refused");
    }
    (void)fflush(stdout);
}

static uint32_t millis(void *context) {
    struct timespec now;
    (void)context;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint32_t)((now.tv_sec * 1000) + (now.tv_nsec / 1000000));
}

static size_t write_link(void *context, const uint8_t *bytes, size_t length) {
    (void)context;
    const ssize_t written = write(0, bytes, length);
    return written < 0 ? 0 : (size_t)written;
}

static void begin_sending(void *context, uint32_t micros) {
    (void)context;
    usleep(micros);
}

static void end_sending(void *context) { (void)context; }

void shv_panic(void) { abort(); }

static const shv_login *login_named(const char *name) {
    const char *names[] = {"sha1", "sha1_hashed", "plain", "token", "enrol"};
    const shv_login *logins[] = {&shv_login_sha1, &shv_login_sha1_hashed, &shv_login_plain, &shv_login_token,
                                 &shv_login_enrol};
    for (size_t index = 0; index < sizeof names / sizeof names[0]; index++) {
        if (strcmp(name, names[index]) == 0) {
            return logins[index];
        }
    }
    return NULL;
}

static void do_what_waits(shv_device *device) {
    uint8_t bytes[16];
    shv_writer param = SHV_WRITER(bytes);
    shv_put_int(&param, number_to_relay);
    if (must_call && shv_call(device, "bus/a", "double", &param, 20000) > 0) {
        must_call = false;
    }
    if (must_reply && shv_reply(device, waiting_ticket, &relayed) == SHV_OK) {
        must_reply = false;
        shv_signal(device, "", "relay", "done", NULL);
    }
}

int main(int argc, char **argv) {
    static uint8_t memory[1 + SHV_MEMORY_WITH_SLOTS((2 * BUFFER_SIZE) + SEGMENT_SIZE) + SHV_BUS_MEMORY];
    static shv_device *device;
    if (argc < 4) {
        return 2;
    }
    (void)snprintf(token, sizeof token, "%s", argc > 4 ? argv[4] : "");
    const shv_link *stream = strcmp(argv[1], "tcp") == 0 ? &shv_tcp_with_slots : &shv_serial_with_slots;
    const shv_config config = {
        SHV_CONFIG(nodes),
        .name = "c-bench",
        .version = "1.0.0",
        .link = strcmp(argv[1], "rs485") == 0 ? &shv_rs485_with_slots : stream,
        .receive_size = BUFFER_SIZE,
        .transmit_size = BUFFER_SIZE,
        .millis = millis,
        .write = write_link,
        .on_event = on_event,
        .context = (void *)&device,
        .login = login_named(argv[2]),
        .user = "board",
        .secret = argv[3],
        .device_id = "c",
        .token = token,
        .token_size = sizeof token,
        .unique_id = (const uint8_t *)"c",
        .unique_id_size = 1,
        .segment_size = SEGMENT_SIZE,
        .begin_sending = begin_sending,
        .end_sending = end_sending,
    };
    /* At an odd address, which the library has to cope with. */
    if (shv_start(&config, memory + 1, sizeof memory - 1, &device) != SHV_OK ||
        shv_subscribe(device, "bus/a/level:get:chng") != SHV_OK) {
        return 1;
    }

    uint8_t input[256];
    size_t start = 0;
    size_t end = 0;
    for (int32_t sleep = 0; sleep >= 0; sleep = shv_poll(device)) {
        struct pollfd readable = {0, POLLIN, 0};
        if (start == end && poll(&readable, 1, must_call || must_reply ? 1 : sleep) > 0) {
            const ssize_t length = read(0, input, sizeof input);
            if (length <= 0) {
                return 0;
            }
            start = 0;
            end = (size_t)length;
        }
        start += (size_t)shv_receive(device, input + start, end - start);
        do_what_waits(device);
    }
    return 0;
}
