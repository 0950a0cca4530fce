/* Polls eight blocks of device 1 for ever, as libmodbus's manual has it. Usage: libmodbus_master PORT */
#include <errno.h>
#include <modbus.h>
#include <stdio.h>

int main(int count, char **arguments) {
    modbus_t *master = count == 2 ? modbus_new_rtu(arguments[1], 115200, 'N', 8, 2) : NULL;
    uint16_t registers[10];

    if (!master || modbus_set_slave(master, 1) || modbus_set_response_timeout(master, 60, 0) || modbus_connect(master)) {
        fprintf(stderr, "libmodbus: %s\n", modbus_strerror(errno));
        return 1;
    }
    for (int block = 0; modbus_read_registers(master, 100 * block, 10, registers) >= 0; block = (block + 1) % 8) {
    }
    return 1;
}
