/* The C side of test_c.py: one scenario for each argument. It is compiled as C and as C++. */
#define _POSIX_C_SOURCE 200809L
#include "check.h"

#include <math.h>
#include <poll.h>
#include <time.h>
#include <unistd.h>

static void publish(void) {
    rtud_image *image = open_slave(17);
    const uint16_t entries[] = {7, 8, 9};
    OK(rtud_set_f64(image, "setpoint", 21.46));
    OK(rtud_set_u64(image, "total", UINT64_MAX - 1));
    OK(rtud_set_i64(image, "balance", INT64_MIN + 1));
    OK(rtud_set_text(image, "label", "ok"));
    OK(rtud_set_i64(image, "alarm", 1));
    OK(rtud_set_list(image, "fifo:500", entries, 3));
    OK(rtud_set_u64(image, "@diagnostic", 0x1234));
    OK(rtud_write_range(image, RTUD_FILE_BASE + 4, 10, entries, 2));

    rtud_batch *batch;
    OK(rtud_batch_new(image, &batch));
    rtud_close(image);
    OK(rtud_batch_set_f64(batch, "voltage", 230.25));
    OK(rtud_batch_set_i64(batch, "power", -1520));
    OK(rtud_batch_pick_slave(batch, 18));
    OK(rtud_batch_set_list(batch, "holding:100", entries, 3));
    OK(rtud_batch_set_u64(batch, "level", 5));
    OK(rtud_batch_commit(batch));
    yield("published");
    OK(rtud_batch_set_text(batch, "@state", "busy"));
    OK(rtud_batch_commit(batch));
    rtud_batch_free(batch);
}

static void receive(void) {
    rtud_image *image = open_slave(17);
    rtud_writes *writes;
    const rtud_write *write;
    struct pollfd ready = {0, POLLIN, 0};
    OK(rtud_writes_new(image, &writes));
    OK(rtud_writes_descriptor(writes, &ready.fd));
    CHECK(rtud_writes_wait(writes, 1, &write) == RTUD_NOTHING && write == NULL);
    yield("listening");

    double real;
    int64_t whole;
    uint64_t large;
    char text[RTUD_TEXT_SIZE];
    uint16_t entries[4];
    size_t count;
    CHECK(poll(&ready, 1, -1) == 1);
    OK(rtud_writes_wait(writes, 0, &write));
    CHECK(write->slave == 17 && write->table == RTUD_HOLDING && write->address == 0 && !write->broadcast);
    CHECK(write->count == 13 && write->values[0] == 215 && llabs(write->time_ns / 1000000000 - time(NULL)) < 3600);
    CHECK(rtud_values_count(write->points) == 4 && SAME(rtud_values_key(write->points, 0), "setpoint"));
    CHECK(!rtud_values_get_f64(write->points, 0, &real) && real == 21.5);
    CHECK(!rtud_values_get_u64(write->points, 1, &large) && large == UINT64_MAX - 1);
    CHECK(!rtud_values_get_i64(write->points, 2, &whole) && whole == INT64_MIN + 1);
    CHECK(!rtud_values_get_text(write->points, 3, text, sizeof text) && SAME(text, "ok"));
    OK(rtud_writes_wait(writes, RTUD_FOREVER, &write));
    CHECK(write->table == RTUD_COIL && write->address == 5 && write->broadcast && !rtud_values_count(write->points));

    CHECK(!rtud_get_f64(image, "setpoint", &real) && real == 21.5);
    CHECK(!rtud_get_u64(image, "total", &large) && large == UINT64_MAX - 1);
    CHECK(!rtud_get_i64(image, "balance", &whole) && whole == INT64_MIN + 1);
    CHECK(!rtud_get_text(image, "label", text, 3) && SAME(text, "ok"));
    CHECK(!rtud_get_text(image, "@state", text, sizeof text) && SAME(text, "ready"));
    CHECK(!rtud_get_list(image, "holding:3-4", entries, 4, &count) && count == 2 && entries[1] == 0xFFFE);
    CHECK(!rtud_read_range(image, RTUD_COIL, 4, entries, 2) && entries[0] == 0 && entries[1] == 1);
    rtud_writes_free(writes);
    rtud_close(image);
}

static void handles(void) {
    rtud_image *image = open_slave(17);
    const char *keys[] = {"total", "balance", "label", "fifo:500"};
    rtud_handle *handle[4];
    for (int i = 0; i < 4; i++) OK(rtud_handle_new(image, keys[i], &handle[i]));
    rtud_close(image);

    int64_t whole;
    uint64_t large;
    char text[9];
    uint16_t entries[31] = {4, 5};
    size_t count;
    OK(rtud_handle_set_u64(handle[0], UINT64_MAX));
    OK(rtud_handle_set_i64(handle[1], INT64_MAX));
    OK(rtud_handle_set_text(handle[2], "12345678"));
    OK(rtud_handle_set_list(handle[3], entries + 1, 1));
    CHECK(!rtud_handle_get_u64(handle[0], &large) && large == UINT64_MAX);
    CHECK(!rtud_handle_get_i64(handle[1], &whole) && whole == INT64_MAX);
    CHECK(!rtud_handle_get_text(handle[2], text, sizeof text) && SAME(text, "12345678"));
    CHECK(!rtud_handle_get_list(handle[3], entries, 31, &count) && count == 1 && entries[0] == 5);
    OK(rtud_handle_set_list(handle[3], NULL, 0));
    CHECK(!rtud_handle_get_list(handle[3], NULL, 0, &count) && count == 0);
    for (int i = 0; i < 4; i++) rtud_handle_free(handle[i]);
}

static void inspect(void) {
    rtud_image *image = open_slave(RTUD_ANY_SLAVE), *first, *second;
    OK(rtud_pick_slave(image, 17, &first));
    OK(rtud_pick_slave(image, 18, &second));
    int64_t age;
    CHECK(!rtud_since_last_request(first, &age) && age >= 0);
    CHECK(!rtud_since_last_request(second, &age) && age == RTUD_NEVER);

    uint8_t slaves[255];
    size_t count;
    rtud_points *points;
    CHECK(!rtud_list_slaves(image, slaves, 255, &count) && count == 2 && slaves[0] == 17 && slaves[1] == 18);
    CHECK(!rtud_list_points(second, &points) && rtud_points_count(points) == 1);
    rtud_points_free(points);
    CHECK(!rtud_list_points(image, &points) && rtud_points_count(points) == 10 && !rtud_points_at(points, 10));
    const rtud_point *it = rtud_points_at(points, 4);
    CHECK(SAME(it->name, "setpoint") && SAME(it->type, "i16") && SAME(it->order, "ABCD") && SAME(it->unit, "°C"));
    CHECK(it->slave == 17 && it->table == RTUD_HOLDING && it->address == 0 && it->count == 1 && it->bit == -1);
    CHECK(it->scale == 0.1 && it->offset == 0 && it->min == 5 && it->max == 30 && it->writable && !it->persist);
    CHECK(SAME(it->description, "Room") && it->max_age_ms == RTUD_FOREVER);
    it = rtud_points_at(points, 2);
    CHECK(it->table == RTUD_INPUT && it->max_age_ms == 3600000 && SAME(it->when_stale, "exception") && isinf(it->max));
    CHECK(rtud_points_at(points, 7)->length == 8 && rtud_points_at(points, 8)->bit == 3);
    rtud_points_free(points);

    const char *keys[] = {"power", "fleeting", "discrete:0-2"};
    const uint16_t bits[] = {0, 1, 0};
    uint16_t entries[3];
    rtud_values *values;
    bool stale;
    OK(rtud_set_f64(first, "power", 1));
    OK(rtud_write_range(first, RTUD_DISCRETE, 0, bits, 3));
    OK(rtud_get_all(first, keys, 3, &values));
    CHECK(!rtud_values_age(values, 0, &age) && age >= 0 && !rtud_values_is_stale(values, 0, &stale) && !stale);
    CHECK(!rtud_values_age(values, 1, &age) && age == RTUD_NEVER && !rtud_values_is_stale(values, 1, &stale) && stale);
    CHECK(!rtud_values_get_list(values, 2, entries, 3, &count) && !memcmp(entries, bits, sizeof bits));
    FAILS(rtud_values_age(values, 3, &age), RTUD_ERROR_INVALID, "no value 3 among 3");
    rtud_values_free(values);
    rtud_close(image);
    rtud_close(first);
    rtud_close(second);
}

static void refuse(void) {
    const char *name = getenv("RTUD_IMAGE");
    rtud_image *image = open_slave(17), *other = image;
    FAILS(rtud_open_with(name, 2, 0, 0, &other), RTUD_ERROR_INVALID, "`flags`");
    CHECK(other == NULL);
    FAILS(rtud_open_with(name, 0, 256 + 17, 0, &other), RTUD_ERROR_INVALID, "273 is not a slave id");
    FAILS(rtud_open_with(name, 0, 3, 0, &other), RTUD_ERROR_UNKNOWN_KEY, "it has 17, 18");
    OK(rtud_open_with(name, RTUD_READ_ONLY, 0, 0, &other));
    FAILS(rtud_set_f64(other, "power", 1), RTUD_ERROR_READ_ONLY, "read-only");
    rtud_close(other);

    double real;
    int64_t whole = 42;
    char text[3] = "";
    uint16_t entries[2];
    size_t count;
    FAILS(rtud_get_f64(image, "volt", &real), RTUD_ERROR_UNKNOWN_KEY, "did you mean \"voltage\"");
    FAILS(rtud_get_f64(image, "\xff", &real), RTUD_ERROR_INVALID, "not UTF-8");
    FAILS(rtud_set_f64(image, "setpoint", 31), RTUD_ERROR_BAD_VALUE, "5 to 30");
    FAILS(rtud_set_i64(image, "total", -1), RTUD_ERROR_BAD_VALUE, "does not fit");
    OK(rtud_set_u64(image, "total", UINT64_MAX));
    OK(rtud_set_f64(image, "setpoint", 5.5));
    OK(rtud_set_text(image, "label", "abc"));
    FAILS(rtud_get_i64(image, "total", &whole), RTUD_ERROR_BAD_VALUE, "18446744073709551615, which does not fit i64");
    FAILS(rtud_get_i64(image, "setpoint", &whole), RTUD_ERROR_BAD_VALUE, "5.5");
    FAILS(rtud_get_f64(image, "label", &real), RTUD_ERROR_BAD_VALUE, "the text");
    FAILS(rtud_get_text(image, "label", text, 3), RTUD_ERROR_TOO_SMALL, "takes 4");
    FAILS(rtud_get_list(image, "holding:100-102", entries, 2, &count), RTUD_ERROR_TOO_SMALL, "takes 3");
    CHECK(whole == 42 && text[0] == 0 && count == 3);
    FAILS(rtud_read_range(image, RTUD_HOLDING, 65536 + 100, entries, 1), RTUD_ERROR_INVALID, "0 to 65535");
    FAILS(rtud_read_range(image, UINT32_MAX, 100, entries, 1), RTUD_ERROR_INVALID, "not a table");
    FAILS(rtud_set_list(image, "holding:100", entries, (size_t)-1), RTUD_ERROR_INVALID, "more than an image holds");

    /* An ignored error must not leave half an update. */
    rtud_batch *batch;
    OK(rtud_batch_new(image, &batch));
    rtud_batch_set_f64(batch, "voltage", 1);
    rtud_batch_set_text(batch, "label", NULL);
    FAILS(rtud_batch_commit(batch), RTUD_ERROR_INVALID, "`text` is NULL");
    rtud_batch_set_f64(batch, "voltage", 1);
    rtud_batch_set_f64(batch, "setpoint", 99);
    FAILS(rtud_batch_commit(batch), RTUD_ERROR_BAD_VALUE, "setpoint");
    OK(rtud_batch_commit(batch));
    CHECK(!rtud_get_f64(image, "voltage", &real) && real == 0);
    rtud_batch_free(batch);
    rtud_close(image);
}

static void fall_behind(void) {
    rtud_image *image = open_slave(17);
    rtud_writes *writes;
    const rtud_write *write;
    OK(rtud_writes_new(image, &writes));
    yield("listening");
    CHECK(rtud_writes_wait(writes, 0, &write) == RTUD_LOST && write == NULL && rtud_writes_lost(writes) == 3);
    CHECK(!rtud_writes_wait(writes, 0, &write) && write->values[0] == 3);
    rtud_writes_free(writes);
    rtud_close(image);
}

static void outlive(void) {
    rtud_image *image = open_slave(17);
    rtud_handle *voltage;
    rtud_writes *writes;
    const rtud_write *write;
    bool alive;
    OK(rtud_handle_new(image, "voltage", &voltage));
    OK(rtud_writes_new(image, &writes));
    yield("opened");
    CHECK(!rtud_service_is_alive(image, &alive) && !alive);
    puts("waiting");
    fflush(stdout);
    CHECK(!rtud_writes_wait(writes, RTUD_FOREVER, &write) && write->values[0] == 215);
    CHECK(!rtud_service_is_alive(image, &alive) && alive);
    OK(rtud_handle_set_f64(voltage, 232));
    rtud_handle_free(voltage);
    rtud_writes_free(writes);
    rtud_close(image);
}

static void special_types(void) {
    rtud_image *image = open_slave(1);
    int64_t whole;
    uint64_t large;
    OK(rtud_set_i64(image, "trim", -2));
    OK(rtud_set_u64(image, "wide", 0xFFFFFFFFFFFF));
    OK(rtud_set_i64(image, "code", 1234));
    CHECK(rtud_set_i64(image, "trim", 8) < 0 && rtud_set_i64(image, "code", 10000) < 0);
    CHECK(rtud_set_u64(image, "wide", 0x1000000000000) < 0);
    CHECK(!rtud_get_i64(image, "trim", &whole) && whole == -2);
    CHECK(!rtud_get_u64(image, "wide", &large) && large == 0xFFFFFFFFFFFF);
    CHECK(!rtud_get_i64(image, "code", &whole) && whole == 1234);

    rtud_points *points;
    OK(rtud_list_points(image, &points));
    const rtud_point *trim = rtud_points_at(points, 0), *wide = rtud_points_at(points, 1);
    CHECK(SAME(trim->type, "i16") && trim->bit == 12 && trim->field_bits == 4);
    CHECK(SAME(wide->type, "u48") && wide->count == 3 && SAME(rtud_points_at(points, 2)->type, "bcd16"));
    rtud_points_free(points);
    rtud_close(image);
}

static void try_open(void) {
    rtud_image *image;
    if (geteuid() == 0) CHECK(setuid(65534) == 0); /* root is refused nothing */
    rtud_status status = rtud_open(getenv("RTUD_IMAGE"), &image);
    printf("%d|%s|%s\n", status, rtud_status_text(status), rtud_last_error());
    rtud_close(image);
}

int main(int count, char **arguments) {
    const struct {
        const char *name;
        void (*run)(void);
    } scenarios[] = {{"publish", publish}, {"receive", receive},         {"handles", handles}, {"inspect", inspect},
                     {"refuse", refuse},   {"fall_behind", fall_behind}, {"outlive", outlive}, {"try_open", try_open},
                     {"special_types", special_types}};
    for (size_t i = 0; count == 2 && i < sizeof scenarios / sizeof *scenarios; i++) {
        if (SAME(arguments[1], scenarios[i].name)) {
            scenarios[i].run();
            return 0;
        }
    }
    return 2;
}
