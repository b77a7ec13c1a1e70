/* Each mistake gets its error code, and the header's structs are the library's. */

#include <shv.h>
#include <stdio.h>
#include <stdlib.h>

#define EXPECT(value, expected) expect((long)(value), (long)(expected), #value)

static int failures;

static void expect(long value, long expected, const char *source) {
    if (value != expected) {
        printf("%s is %ld, and not %ld\n", source, value, expected);
        failures++;
    }
}

void shv_panic(void) { abort(); }

static shv_device *device;
static uint32_t now;
static int32_t status_in_callback;
static int8_t small;
static uint8_t memory[SHV_MEMORY_WITH_SLOTS(201) + SHV_BUS_MEMORY];

static uint32_t millis(void *context) { return context == NULL ? now : 0; }

static size_t write_link(void *context, const uint8_t *bytes, size_t length) {
    status_in_callback = shv_receive(device, bytes, length);
    return context == NULL ? length : 0;
}

static int32_t handle(shv_request *request) { return request->access; }

static const shv_node nodes[] = {SHV_INT("a", small, -128, 127, "", SHV_READ_WRITE)};
static const shv_config good = {
    SHV_CONFIG(nodes), "name", "1", &shv_serial, 100, 100, millis, write_link, .unique_id = memory, .unique_id_size = 1,
    .segment_size = 1,
};

static int32_t start(const shv_config *config) { return shv_start(config, memory, sizeof memory, &device); }

#define EXPECT_WITH(change, expected)                                                                                  \
    do {                                                                                                               \
        shv_config config = good;                                                                                      \
        config.change;                                                                                                 \
        expect(start(&config), expected, #change);                                                                     \
    } while (0)

static void configurations(void) {
    EXPECT(shv_start(NULL, memory, sizeof memory, &device), SHV_ERROR_ARGUMENT);
    EXPECT(shv_start(&good, NULL, sizeof memory, &device), SHV_ERROR_ARGUMENT);
    EXPECT(shv_start(&good, memory, sizeof memory, NULL), SHV_ERROR_ARGUMENT);
    EXPECT(shv_start(&good, memory, 300, &device), SHV_ERROR_MEMORY);
    EXPECT(shv_poll(device), SHV_ERROR_ARGUMENT);
    EXPECT_WITH(config_size = 8, SHV_ERROR_ARGUMENT);
    EXPECT_WITH(nodes = NULL, SHV_ERROR_ARGUMENT);
    EXPECT_WITH(name = NULL, SHV_ERROR_ARGUMENT);
    EXPECT_WITH(link = NULL, SHV_ERROR_ARGUMENT);
    EXPECT_WITH(write = NULL, SHV_ERROR_ARGUMENT);
    EXPECT_WITH(login = &shv_login_sha1, SHV_ERROR_ARGUMENT);
    EXPECT_WITH(login = &shv_login_enrol, SHV_ERROR_ARGUMENT);
    EXPECT_WITH(receive_size = 10, SHV_ERROR_MEMORY);
    EXPECT_WITH(transmit_size = SIZE_MAX, SHV_ERROR_MEMORY);
    EXPECT_WITH(link = &shv_rs485_with_slots, SHV_OK);
}

static void tables(void) {
    static const shv_file no_file;
    const shv_node wrong[] = {
        SHV_INT("a", small, 0, 128, "", SHV_READ),
        SHV_UINT("a", small, -1, 1, "", SHV_READ),
        SHV_INT("a", small, 2, 1, "", SHV_READ),
        SHV_FIXED("a", small, 2, 0, 2, "", SHV_READ),
        SHV_FLOAT("a", small, 0, 1, "", SHV_READ),
        SHV_ENUM("a", small, "a,b:5", SHV_READ),
        SHV_BOOL("/a", small, SHV_READ),
        SHV_BOOL(NULL, small, SHV_READ),
        SHV_BOOL("a", small, 0),
        SHV_PROPERTY("a", "i", handle, NULL, NULL, SHV_READ_WRITE),
        SHV_METHOD("", "a", "", "", NULL, NULL, SHV_READ),
        SHV_LATE_METHOD("", "a", "", "", handle, NULL, SHV_READ),
        SHV_FILE("a", &no_file, SHV_READ),
        SHV_UPDATE(NULL),
    };
    for (size_t index = 0; index < sizeof wrong / sizeof wrong[0]; index++) {
        EXPECT_WITH(nodes = &wrong[index], SHV_ERROR_ARGUMENT);
    }
}

/* As a program would pass them that was compiled with a later header. */
static void larger_structs(void) {
    static struct {
        shv_node node;
        int64_t more;
    } table[] = {{SHV_BOOL("a", now, SHV_READ), -1}, {SHV_BOOL("b", small, SHV_READ), -1}};
    static struct {
        shv_config config;
        int64_t more;
    } larger;
    larger.config = good;
    larger.config.config_size = sizeof larger;
    larger.config.node_size = sizeof table[0];
    larger.config.nodes = &table[0].node;
    larger.config.node_count = 2;
    EXPECT(start(&larger.config), SHV_OK);
    EXPECT(shv_changed(device, &small), SHV_OK);
}

static void calls(void) {
    uint8_t bytes[4];
    shv_writer writer = SHV_WRITER(bytes);
    EXPECT(start(&good), SHV_OK);
    EXPECT(shv_poll(device), 0);
    EXPECT(status_in_callback, SHV_ERROR_IN_CALLBACK);
    EXPECT(shv_receive(device, NULL, 1), SHV_ERROR_ARGUMENT);
    EXPECT(shv_changed(device, &now), SHV_ERROR_ARGUMENT);
    EXPECT(shv_link_closed(device), SHV_ERROR_ARGUMENT);
    EXPECT(shv_call(device, "a", "b", NULL, 1), SHV_ERROR_NO_SLOT);
    EXPECT(shv_signal(device, "a", "b", NULL, NULL), SHV_ERROR_ARGUMENT);
    EXPECT(shv_signal(device, "a", "b", "c", NULL), SHV_ERROR_OFFLINE);
    shv_put_map(&writer);
    EXPECT(shv_signal(device, "a", "b", "c", &writer), SHV_ERROR_WRONG_TYPE);
    shv_put_double(&writer, 1);
    shv_put_null(NULL);
    EXPECT(shv_signal(device, "a", "b", "c", &writer), SHV_ERROR_TOO_LARGE);

    shv_config tcp = good;
    tcp.link = &shv_tcp_with_slots;
    EXPECT(start(&tcp), SHV_OK);
    EXPECT(shv_reply(device, 1, NULL), SHV_ERROR_STALE);
    for (; now < 20000 && shv_poll(device) >= 0; now += 1000) {
    }
    EXPECT(shv_poll(device), SHV_ERROR_LINK);
    EXPECT(shv_link_closed(device) >= 1000, true);
    EXPECT(shv_link_opened(device), SHV_OK);
    EXPECT(shv_poll(device), 0);
}

static void values(void) {
    uint8_t bytes[16];
    shv_writer writer = SHV_WRITER(bytes);
    shv_put_text(&writer, "abc");
    shv_value value = {bytes, writer.length};
    char text[3];
    int64_t number = 0;
    EXPECT(shv_get_text(&value, text, sizeof text), SHV_ERROR_OUT_OF_RANGE);
    EXPECT(shv_get_int(&value, &number), SHV_ERROR_WRONG_TYPE);
    EXPECT(shv_get_item(&value, 0, &value), SHV_ERROR_WRONG_TYPE);
    EXPECT(shv_get_int(&value, NULL), SHV_ERROR_ARGUMENT);
    EXPECT(shv_get_int(NULL, &number), SHV_ERROR_ARGUMENT);
    value.length--;
    EXPECT(shv_get_text(&value, text, sizeof text), SHV_ERROR_WRONG_TYPE);
}

/* The library lists the same figures in the same order. */
extern const size_t layout_for_tests[];

static void layout(void) {
#define NODE(member) offsetof(shv_node, member)
#define CONFIG(member) offsetof(shv_config, member)
    /* clang-format off */
    const size_t figures[] = {
        SHV_MEMORY(0), SHV_MEMORY_WITH_SLOTS(0), SHV_BUS_MEMORY,
        sizeof(shv_value), sizeof(shv_text), sizeof(shv_writer), sizeof(shv_updater),
        sizeof(shv_file), offsetof(shv_file, erase), offsetof(shv_file, page_size),
        sizeof(shv_request), offsetof(shv_request, result), offsetof(shv_request, message), offsetof(shv_request, access),
        sizeof(shv_event), offsetof(shv_event, status), offsetof(shv_event, value), offsetof(shv_event, source),
        sizeof(shv_node), NODE(kind), NODE(context), NODE(handlers), NODE(access), NODE(places),
        sizeof(shv_config), CONFIG(link), CONFIG(write), CONFIG(login), CONFIG(mount_point), CONFIG(token_size),
        CONFIG(receive_window), CONFIG(segment_size), CONFIG(end_sending),
    };
    /* clang-format on */
    for (size_t index = 0; index < sizeof figures / sizeof figures[0]; index++) {
        EXPECT(figures[index], layout_for_tests[index]);
    }
}

int main(void) {
    configurations();
    tables();
    larger_structs();
    calls();
    values();
    layout();
    return failures > 0;
}
