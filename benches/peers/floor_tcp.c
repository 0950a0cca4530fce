/* The floor for TCP: it writes a canned reply for each request, and never sleeps while it has a client.
   Usage: floor_tcp PORT */
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

enum { REQUEST = 12, REPLY = 29, DEEPEST = 64, EVENTS = 64 };

int main(int count, char **arguments) {
    static const unsigned char reply[REPLY] = {0, 1, 0, 0, 0, 23, 17, 3, 20};
    static unsigned char requests[DEEPEST * REQUEST], replies[DEEPEST * REPLY];
    struct sockaddr_in address = {AF_INET, htons(count == 2 ? atoi(arguments[1]) : 0), {htonl(INADDR_LOOPBACK)}};
    int server = socket(AF_INET, SOCK_STREAM, 0), watcher = epoll_create1(0), clients = 0, on = 1;
    struct epoll_event events[EVENTS], added = {EPOLLIN, {.fd = server}};

    if (bind(server, (struct sockaddr *)&address, sizeof address) || listen(server, EVENTS) ||
        epoll_ctl(watcher, EPOLL_CTL_ADD, server, &added)) {
        perror("floor_tcp");
        return 1;
    }
    for (int at = 0; at < DEEPEST; at++)
        memcpy(replies + at * REPLY, reply, REPLY);
    for (;;) {
        int ready = epoll_wait(watcher, events, EVENTS, clients ? 0 : -1);
        for (int at = 0; at < ready; at++) {
            int socket = events[at].data.fd;
            if (socket == server) {
                added.data.fd = accept(server, NULL, NULL);
                setsockopt(added.data.fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
                clients += !epoll_ctl(watcher, EPOLL_CTL_ADD, added.data.fd, &added);
                continue;
            }
            ssize_t length = recv(socket, requests, sizeof requests, 0);
            if (length <= 0 || send(socket, replies, length / REQUEST * REPLY, MSG_NOSIGNAL) < 0)
                clients -= !close(socket);
        }
    }
}
