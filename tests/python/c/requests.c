/* Takes one write of mode = 2, makes every wrong call about it, and frees it unanswered. */
#include <poll.h>

#include "check.h"

int main(void) {
    const uint8_t writes[] = {RTUD_ASKED_WRITES}, beyond[] = {128};
    rtud_image *image;
    rtud_requests *requests, *second;
    rtud_request *request;
    struct pollfd ready = {-1, POLLIN, 0};
    int64_t mode;

    OK(rtud_open(getenv("RTUD_IMAGE"), &image));
    CHECK(rtud_requests_new(image, beyond, 1, &second) == RTUD_ERROR_INVALID);
    CHECK(rtud_requests_new(image, NULL, 1, &second) == RTUD_ERROR_INVALID);
    OK(rtud_requests_new(image, writes, 1, &requests));
    CHECK(rtud_requests_new(image, NULL, 0, &second) == RTUD_ERROR_IN_USE && !second);
    CHECK(rtud_requests_wait(requests, 0, &request) == RTUD_NOTHING && !request);
    OK(rtud_requests_descriptor(requests, &ready.fd));
    puts("ready");
    fflush(stdout);

    CHECK(poll(&ready, 1, 30000) == 1);
    OK(rtud_requests_wait(requests, 0, &request));
    CHECK(request->slave == 17 && request->function == 6 && request->is_write && !request->broadcast);
    CHECK(request->length == 4 && request->data[3] == 2 && rtud_request_time_left(request) > 0);
    OK(rtud_values_get_i64(request->points, 0, &mode));
    CHECK(mode == 2);
    CHECK(rtud_request_refuse(request, 0) == RTUD_ERROR_INVALID);
    CHECK(rtud_request_refuse(request, 256) == RTUD_ERROR_INVALID);
    CHECK(rtud_request_reply(request, writes, 1) == RTUD_ERROR_INVALID);
    CHECK(rtud_request_ignore(NULL) == RTUD_ERROR_INVALID);
    rtud_request_free(request);
    rtud_requests_free(requests);
    rtud_close(image);
    return 0;
}
