/* shvhub's device library for C and C++: a Silicon Heaven RPC device for microcontrollers.
 *
 * It uses no heap and no global state. Declare the nodes in a constant table, call shv_start once,
 * and then give it the link's bytes with shv_receive and the time with shv_poll. Logging in, keeping
 * alive, `ls`, `dir`, access checks and recovery after a fault follow from that.
 *
 * Strings are UTF-8 and end with a zero. Whatever the configuration points to, and the configuration
 * itself, must stay in place for as long as the device runs. Use one device from one thread, and not
 * from interrupts.
 *
 * Later releases add members only at the ends of structs. So initialise shv_config with SHV_CONFIG,
 * and nodes with the macros below.
 */
#ifndef SHV_H
#define SHV_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* ---- Results ---- */

/* Functions that can fail return SHV_OK, or a count, or one of these errors. */
#define SHV_OK 0
#define SHV_ERROR_ARGUMENT (-1)     /* A null pointer, or a configuration or a node that makes no sense. */
#define SHV_ERROR_MEMORY (-2)       /* The memory or a buffer is too small to work at all. */
#define SHV_ERROR_IN_CALLBACK (-3)  /* Within a callback, only shv_changed and the value functions work. */
#define SHV_ERROR_WRONG_TYPE (-4)   /* A value has another type, or is not exactly one whole value. */
#define SHV_ERROR_OUT_OF_RANGE (-5) /* A number, or the length of a text, does not fit. */
#define SHV_ERROR_OFFLINE (-6)      /* The device is not logged in. */
#define SHV_ERROR_BUSY (-7)         /* Earlier output fills the transmit buffer. Try again after shv_poll. */
#define SHV_ERROR_TOO_LARGE (-8)    /* A message does not fit into the buffer that it has to pass. */
#define SHV_ERROR_NO_SLOT (-9)      /* Every slot is taken, or the link is one without slots. */
#define SHV_ERROR_STALE (-10)       /* The ticket's call has been answered or aborted. */
#define SHV_ERROR_LINK (-11)        /* The device has given its TCP connection up. */
#define SHV_ERROR_TIMED_OUT (-12)   /* A call has got no answer in time. */
#define SHV_ERROR_FAILED (-13)      /* A method could not do its work, or a callee has said so. */

/* You define this. It is called if the library finds a bug of its own, and must not return. Reset the board. */
void shv_panic(void);

/* ---- Values ---- */

/* One encoded value. In a callback, its bytes are valid until the callback returns. */
typedef struct shv_value {
    const uint8_t *bytes;
    size_t length;
} shv_value;

bool shv_is_null(const shv_value *value);
int32_t shv_get_bool(const shv_value *value, bool *result);
int32_t shv_get_int(const shv_value *value, int64_t *result);
/* Any number, rounded to steps of its last decimal place: 1.25 with 2 places is 125. */
int32_t shv_get_fixed(const shv_value *value, uint8_t places, int32_t *result);
/* Any number. */
int32_t shv_get_double(const shv_value *value, double *result);
/* Copies a String, with a zero at its end. */
int32_t shv_get_text(const shv_value *value, char *buffer, size_t size);
/* Points `bytes` into the value, and returns how many there are. */
int32_t shv_get_blob(const shv_value *value, const uint8_t **bytes);
/* An item of a List by its position, or of an IMap by its key. One that is missing is Null. */
int32_t shv_get_item(const shv_value *value, int32_t index, shv_value *item);
/* The same for a Map. */
int32_t shv_get_field(const shv_value *value, const char *name, shv_value *field);

/* Makes a value in a buffer. Writing never fails; `length` counts on past `size`, and sending then does. */
typedef struct shv_writer {
    uint8_t *bytes;
    size_t size;
    size_t length;
} shv_writer;

/* clang-format off */
#define SHV_WRITER(array) {(array), sizeof(array), 0}
/* clang-format on */

void shv_put_null(shv_writer *writer);
void shv_put_bool(shv_writer *writer, bool value);
void shv_put_int(shv_writer *writer, int64_t value);
void shv_put_uint(shv_writer *writer, uint64_t value);
void shv_put_fixed(shv_writer *writer, int64_t units, uint8_t places);
void shv_put_double(shv_writer *writer, double value);
void shv_put_text(shv_writer *writer, const char *text);
void shv_put_blob(shv_writer *writer, const void *bytes, size_t length);
void shv_put_time(shv_writer *writer, int64_t unix_millis);
void shv_put_value(shv_writer *writer, const shv_value *value);
/* Each of these three needs its shv_put_end. In a Map and an IMap, put keys and values in turn. */
void shv_put_list(shv_writer *writer);
void shv_put_map(shv_writer *writer);
void shv_put_imap(shv_writer *writer);
void shv_put_end(shv_writer *writer);

/* ---- Nodes ---- */

typedef struct shv_device shv_device;

/* The access levels. A node's `access` is the level for reading it, and SHV_ACCESS adds one for writing. */
#define SHV_BROWSE 1
#define SHV_READ 8
#define SHV_WRITE 16
#define SHV_COMMAND 24
#define SHV_CONFIGURE 32
#define SHV_SERVICE 40
#define SHV_ACCESS(read, write) ((read) | (write) << 8)
#define SHV_READ_WRITE SHV_ACCESS(SHV_READ, SHV_WRITE)

/* What a handler is given. */
typedef struct shv_request {
    shv_device *device;
    /* The `context` of the node. */
    void *context;
    shv_value param;
    /* Put at most one value here. Without one, the result is Null. */
    shv_writer result;
    /* Who is calling, as a String, or Null. */
    shv_value user_id;
    /* Set this to a constant string, to say why the handler fails. */
    const char *message;
    /* For SHV_LATE_METHOD: keep it for shv_reply. */
    uint32_t ticket;
    /* The level that the caller has. */
    uint8_t access;
} shv_request;

/* Returns SHV_OK. WRONG_TYPE and OUT_OF_RANGE blame the caller's parameter, and any other error the device. */
typedef int32_t (*shv_handler)(shv_request *request);

/* The bytes behind a file node. Each function returns SHV_OK or an error. Ranges are checked before. */
typedef struct shv_file {
    void *context;
    uint32_t (*size)(void *context);
    int32_t (*read)(void *context, uint32_t offset, uint8_t *buffer, size_t length);
    /* Null for a file that can only be read. The same write can come twice. */
    int32_t (*write)(void *context, uint32_t offset, const uint8_t *bytes, size_t length);
    /* Null for a file of fixed size. */
    int32_t (*truncate)(void *context, uint32_t size);
    /* For flash: erases the block at `offset`. It is called before a write reaches the start of a block. */
    int32_t (*erase)(void *context, uint32_t offset);
    uint32_t erase_size;
    /* Writes start at multiples of this. Only the last one can end within a page. */
    uint32_t page_size;
} shv_file;

/* The slot that a bootloader takes new firmware from, and what that bootloader is told. */
typedef struct shv_updater {
    const shv_file *slot;
    /* The slot is about to be overwritten, so withdraw any request to install it. */
    int32_t (*begin)(void *context);
    /* The slot holds a whole image. Have it started on trial at the next reset. */
    int32_t (*request_install)(void *context);
    bool (*is_on_trial)(void *context);
    int32_t (*confirm)(void *context);
} shv_updater;

/* The code for one kind of node. Only the kinds that a table names are linked. */
typedef struct shv_kind shv_kind;
extern const shv_kind shv_kind_bool, shv_kind_int, shv_kind_uint, shv_kind_fixed, shv_kind_float, shv_kind_enum,
    shv_kind_text, shv_kind_property, shv_kind_method, shv_kind_late_method, shv_kind_info, shv_kind_file,
    shv_kind_update;

/* An entry of the table. Its members are the macros' business. Paths are separated by `/`, and the
 * nodes above them exist by themselves. Entries may share a path. */
typedef struct shv_node {
    int64_t least, most;
    const shv_kind *kind;
    const char *path;
    const volatile void *context;
    const char *texts[3];
    shv_handler handlers[2];
    uint32_t size;
    uint16_t access;
    uint8_t places;
} shv_node;

/* clang-format off */

/* Each of these makes a property of a variable. `set` checks the range, stores the value, signals it,
 * and causes SHV_EVENT_SET. Limits are plain decimal numbers, or macros for such; anything else does
 * not compile. `unit` is a string literal, and may be empty. */
#define SHV_BOOL(path, variable, access) \
    SHV_VARIABLE_(bool, path, variable, sizeof(variable), 0, 1, "b", "", access, 0)
/* For int8_t to int64_t. */
#define SHV_INT(path, variable, least, most, unit, access) SHV_INTEGER_(int, "i", path, variable, least, most, unit, access)
/* For uint8_t to uint64_t. */
#define SHV_UINT(path, variable, least, most, unit, access) SHV_INTEGER_(uint, "u", path, variable, least, most, unit, access)
/* For an int32_t that counts steps of the last decimal place: with 2 places, 125 is 1.25. */
#define SHV_FIXED(path, variable, places, least, most, unit, access) SHV_FIXED_(path, variable, places, least, most, unit, access)
/* For a float or a double. Its limits have at most six decimal places. */
#define SHV_FLOAT(path, variable, least, most, unit, access) SHV_FLOAT_(path, variable, least, most, unit, access)
/* For an integer or an enum that counts from 0 through `names`, such as "import,export". */
#define SHV_ENUM(path, variable, names, access) \
    SHV_VARIABLE_(enum, path, variable, SHV_WHOLE_(variable), 0, 0, "i[" names "]", "must count from 0 through " names, access, 0)
/* For an array of char. */
#define SHV_TEXT(path, array, access) \
    SHV_VARIABLE_(text, path, array, sizeof(array), 0, 0, "s", "the text is too long", access, 0)

/* A property with handlers. `type` is an SHV type description. `set` is NULL unless `access` has a level for it. */
#define SHV_PROPERTY(path, type, get, set, context, access) \
    {0, 0, &shv_kind_property, path, context, {type, "", ""}, {get, set}, 0, access, 0}
/* A method. An empty type description means no parameter, or no result. */
#define SHV_METHOD(path, name, param_type, result_type, handler, context, level) \
    {0, 0, &shv_kind_method, path, context, {result_type, param_type, name}, {handler, NULL}, 0, level, 0}
/* A method whose handler only starts the work, which shv_reply then ends. It needs a link with slots. */
#define SHV_LATE_METHOD(path, name, param_type, result_type, handler, context, level) \
    {0, 0, &shv_kind_late_method, path, context, {result_type, param_type, name}, {handler, NULL}, 0, level, 0}
/* `.device`: the product's name, its hardware revision, a serial number or NULL, and a handler for
 * `reset` or NULL. The handler only takes note; reset the board when shv_is_sending is false. */
#define SHV_DEVICE_INFO(name, version, serial_number, reset) \
    {0, 0, &shv_kind_info, ".device", serial_number, {name, version, ""}, {reset, NULL}, 0, SHV_COMMAND, 0}
/* A file node over a shv_file. It needs a transmit buffer of 512 bytes. */
#define SHV_FILE(path, file, access) \
    {0, 0, &shv_kind_file, path, SHV_POINTER_(shv_file, file), {"", "", ""}, {NULL, NULL}, sizeof(shv_file), access, 0}
/* `fwUpdate` and `fwStable` over a shv_updater, for `shvhub update`. Reset the board if it is still
 * on trial some time after it has started: that brings the old firmware back. */
#define SHV_UPDATE(updater) \
    {0, 0, &shv_kind_update, "", SHV_POINTER_(shv_updater, updater), {"", "", ""}, {NULL, NULL}, sizeof(shv_updater), SHV_SERVICE, 0}

/* Macros that end with an underscore are not for use. */
#define SHV_VARIABLE_(kind, path, variable, size, least, most, type, refusal, access, places) \
    {(int64_t)(least), (int64_t)(most), &shv_kind_##kind, path, &(variable), {type, refusal, ""}, {NULL, NULL}, size, access, places}
#define SHV_WHOLE_(variable) (sizeof(variable) + (0 * sizeof((variable) % 2)))
#define SHV_POINTER_(type, pointer) (1 ? (pointer) : (const type *)NULL)
#define SHV_RANGE_(least, most, unit) "must be from " #least " to " #most " " unit
#define SHV_INTEGER_(kind, letter, path, variable, least, most, unit, access) \
    SHV_VARIABLE_(kind, path, variable, SHV_WHOLE_(variable), least##LL + (0 * (int64_t)least##.0), most##LL + (0 * (int64_t)most##.0), \
                  letter "(" #least "," #most ")" unit, SHV_RANGE_(least, most, unit), access, 0)
#define SHV_FIXED_(path, variable, places, least, most, unit, access) \
    SHV_VARIABLE_(fixed, path, variable, SHV_WHOLE_(variable), least##e##places, most##e##places, \
                  "d(" #least "," #most "," #places ")" unit, SHV_RANGE_(least, most, unit), access, places)
#define SHV_FLOAT_(path, variable, least, most, unit, access) \
    SHV_VARIABLE_(float, path, variable, sizeof(variable), least##e6, most##e6, "f" unit, SHV_RANGE_(least, most, unit), access, 0)

/* clang-format on */

/* ---- Events ---- */

#define SHV_EVENT_ONLINE 1        /* The device has logged in. */
#define SHV_EVENT_OFFLINE 2       /* The session has ended. The device logs in again by itself. */
#define SHV_EVENT_LOGIN_REFUSED 3 /* `value` is the broker's error: an IMap with a code at 1 and a message at 2. */
#define SHV_EVENT_TOKEN 4         /* `token` of the configuration holds a new token. Store it. */
#define SHV_EVENT_SET 5           /* A caller has set the variable at `variable`. */
#define SHV_EVENT_RESPONSE 6      /* The call `id` has ended with `status`. `value` is its result or its error. */
#define SHV_EVENT_SIGNAL 7  /* A signal that the device is subscribed to, with `path`, `source`, `name` and `value`. */
#define SHV_EVENT_ABORTED 8 /* Nobody waits for the reply to the ticket `id` any more. */
#define SHV_EVENT_SUBSCRIPTION_REFUSED 9 /* The broker has refused the pattern in `path`. */
#define SHV_EVENT_TOO_LARGE 10     /* The login, its answer, a token, or a signal of `path` did not fit its buffer. */
#define SHV_EVENT_LOOP_TOO_SLOW 11 /* On a bus, the main loop takes longer than the broker's answerTime. */

/* Text that has no zero at its end. */
typedef struct shv_text {
    const char *chars;
    size_t length;
} shv_text;

/* Ignore types that you do not know. */
typedef struct shv_event {
    uint32_t type;
    uint32_t id;
    int32_t status;
    const volatile void *variable;
    shv_value value;
    shv_text path, source, name;
} shv_event;

/* ---- The device ---- */

/* How the device is connected. A link with slots can also make 4 calls at once, owe 2 late replies and
 * keep 4 subscriptions, which costs flash and memory. */
typedef struct shv_link shv_link;
extern const shv_link shv_serial, shv_tcp, shv_rs485, shv_serial_with_slots, shv_tcp_with_slots, shv_rs485_with_slots;

/* How it proves who it is. `sha1` and `plain` take `user` and a password as `secret`, and `sha1_hashed`
 * the password's SHA-1 in lower-case hexadecimal. `token` and `enrol` take a token as `secret`. */
typedef struct shv_login shv_login;
extern const shv_login shv_login_sha1, shv_login_sha1_hashed, shv_login_plain, shv_login_token, shv_login_enrol;

typedef struct shv_config {
    /* SHV_CONFIG fills in these four. */
    size_t config_size;
    size_t node_size;
    const shv_node *nodes;
    size_t node_count;

    /* What `.app:name` and `.app:version` give. */
    const char *name;
    const char *version;
    const shv_link *link;
    /* The receive buffer holds one request: 96 bytes and its path and parameter. The transmit buffer
     * holds one response, of which that of `dir` is usually the longest; 320 bytes suit `.device`. */
    size_t receive_size;
    size_t transmit_size;

    /* Milliseconds from any starting point. The count may wrap. */
    uint32_t (*millis)(void *context);
    /* Sends bytes, and returns how many. It may take fewer than all, or none; on a bus it is then
     * called again at once. */
    size_t (*write)(void *context, const uint8_t *bytes, size_t length);

    /* Every member from here on may be left zero. */
    void (*on_event)(void *context, const shv_event *event);
    void *context;

    /* Without a login, the device has no credentials. */
    const shv_login *login;
    const char *user;
    const char *secret;
    const char *device_id;
    const char *mount_point;
    /* With a buffer here, the device asks for a token, and tries that first at each login. Before
     * shv_start, put the token that you have stored into it, or an empty string. Enrolling needs one of 64 bytes. */
    char *token;
    size_t token_size;
    /* After how many seconds of silence each side gives the other up; 30 if zero. */
    uint16_t idle_timeout;
    /* The size of the UART's receive buffer, which the broker then never overruns. */
    uint16_t receive_window;

    /* For a bus: 1 to 16 bytes that no other device on it has, and the most data in a frame. A
     * segment of 64 bytes works, and 512 make uploads fast. */
    const uint8_t *unique_id;
    size_t unique_id_size;
    size_t segment_size;
    /* For a bus: waits for `micros`, and then turns the transceiver's driver on. */
    void (*begin_sending)(void *context, uint32_t micros);
    /* For a bus: waits until the last stop bit has left, and then turns the driver off. */
    void (*end_sending)(void *context);
} shv_config;

/* The first members of a shv_config, for an array of nodes. */
#define SHV_CONFIG(nodes) sizeof(shv_config), sizeof(shv_node), (nodes), sizeof(nodes) / sizeof((nodes)[0])

/* The memory that a device needs: its state, and the sum of its buffers with any segment. A table of
 * more than 64 nodes needs a byte more for each 8. */
#define SHV_MEMORY(buffers) ((68 * sizeof(void *)) + (buffers))
#define SHV_MEMORY_WITH_SLOTS(buffers) (SHV_MEMORY(buffers) + 160 + (44 * sizeof(void *)))
/* Add this on a bus. */
#define SHV_BUS_MEMORY (72 + (14 * sizeof(void *)))

/* Checks the configuration and the table, and sets a device up in `memory`, which needs no alignment. */
int32_t shv_start(const shv_config *config, void *memory, size_t size, shv_device **device);

/* Takes bytes from the link, and returns how many. That is fewer than all only if `write` has not
 * taken all of an answer; offer the rest again later. */
int32_t shv_receive(shv_device *device, const uint8_t *bytes, size_t length);

/* Does whatever is due. Returns for how many milliseconds the main loop may sleep, unless input comes.
 * On a bus, call it as soon as the UART has no more input, and at least every 4 ms. */
int32_t shv_poll(shv_device *device);

/* For TCP, after SHV_ERROR_LINK or a failure of the connection. Returns how many milliseconds to wait
 * before connecting again. Then call shv_link_opened. A new device takes its connection to be open. */
int32_t shv_link_closed(shv_device *device);
int32_t shv_link_opened(shv_device *device);

bool shv_is_online(shv_device *device);
/* Whether output waits to be written, or on a bus to be acknowledged. */
bool shv_is_sending(shv_device *device);

/* Has each property of this variable, or with this context, signal its value as soon as the link is
 * free. Changes that cannot be sent yet collapse to the newest. It fails if there is no such property. */
int32_t shv_changed(shv_device *device, const volatile void *variable);

/* Sends any other signal. Here and below, a writer that is NULL or empty means Null. */
int32_t shv_signal(shv_device *device, const char *path, const char *source, const char *name, const shv_writer *value);

/* Calls a method anywhere in the broker's tree. Returns the positive `id` of its SHV_EVENT_RESPONSE. */
int32_t shv_call(shv_device *device, const char *path, const char *method, const shv_writer *param,
                 uint32_t timeout_millis);

/* Subscribes to PATH:METHOD:SIGNAL, now and after every login. The pattern must stay in place. */
int32_t shv_subscribe(shv_device *device, const char *pattern);
int32_t shv_unsubscribe(shv_device *device, const char *pattern);

/* End the call to a SHV_LATE_METHOD, or tell its caller how far it is, from 0 to 1. */
int32_t shv_reply(shv_device *device, uint32_t ticket, const shv_writer *result);
int32_t shv_reply_error(shv_device *device, uint32_t ticket, const char *message);
int32_t shv_progress(shv_device *device, uint32_t ticket, float progress);

#ifdef __cplusplus
}
#endif

#endif
