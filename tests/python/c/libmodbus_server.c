/* Device 1 on libmodbus, with the values of test_remotes.py. Its argument is a serial port, or "tcp".
 * It prints a line once it is ready, which over TCP is its port. */
#include <errno.h>
#include <modbus.h>
#include <netinet/in.h>
#include <stdio.h>
#include <string.h>

int main(int count, char **arguments) {
    int is_tcp = count == 2 && strcmp(arguments[1], "tcp") == 0, listener = -1;
    modbus_t *server = is_tcp ? modbus_new_tcp("127.0.0.1", 0) : modbus_new_rtu(arguments[1], 115200, 'N', 8, 2);
    modbus_mapping_t *tables = modbus_mapping_new(16, 16, 20, 20);
    uint8_t request[MODBUS_MAX_ADU_LENGTH];
    struct sockaddr_in address = {0};
    socklen_t size = sizeof address;

    if (is_tcp && (listener = modbus_tcp_listen(server, 1)) >= 0)
        getsockname(listener, (struct sockaddr *)&address, &size);
    if (modbus_set_slave(server, 1) || (is_tcp ? listener < 0 : modbus_connect(server))) {
        fprintf(stderr, "libmodbus: %s\n", modbus_strerror(errno));
        return 1;
    }
    tables->tab_bits[3] = tables->tab_input_bits[9] = 1;
    tables->tab_input_registers[4] = 0xC4BE;
    tables->tab_input_registers[5] = 0x1000;
    tables->tab_registers[0] = 215;
    printf("%d\n", ntohs(address.sin_port));
    fflush(stdout);
    while (!is_tcp || modbus_tcp_accept(server, &listener) >= 0) {
        int length;
        while ((length = modbus_receive(server, request)) >= 0)
            if (length > 0)
                modbus_reply(server, request, length, tables);
        if (is_tcp)
            modbus_close(server);
        else if (errno == EIO || errno == ECONNRESET)
            break;
    }
    return 0;
}
