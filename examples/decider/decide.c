/* Refuses a new mode while the machine runs, and names a channel with function 65.
 *     cc decide.c $(pkg-config --cflags --libs rtud) -o decide
 */
#include <rtud.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { ILLEGAL_ADDRESS = 2, NEGATIVE_ACKNOWLEDGE = 7 };
static const char *const channels[] = {"inlet", "outlet"};

static rtud_status check(rtud_status status) {
    if (status < 0) {
        fprintf(stderr, "%s\n", rtud_last_error());
        exit(1);
    }
    return status;
}

int main(void) {
    const char *name = getenv("RTUD_IMAGE");
    rtud_image *image;
    rtud_requests *requests;

    check(rtud_open_with(name ? name : "default", 0, RTUD_ANY_SLAVE, 10000, &image));
    check(rtud_requests_new(image, NULL, 0, &requests));

    for (;;) {
        rtud_request *request;
        int64_t running;
        if (check(rtud_requests_wait(requests, RTUD_FOREVER, &request)) != RTUD_OK)
            continue;
        if (request->is_write) {
            check(rtud_get_i64(image, "running", &running));
            check(running ? rtud_request_refuse(request, NEGATIVE_ACKNOWLEDGE) : rtud_request_accept(request));
        } else if (request->data[0] < 2) {
            const char *channel = channels[request->data[0]];
            check(rtud_request_reply(request, (const uint8_t *)channel, strlen(channel)));
        } else {
            check(rtud_request_refuse(request, ILLEGAL_ADDRESS));
        }
        rtud_request_free(request);
    }
}
