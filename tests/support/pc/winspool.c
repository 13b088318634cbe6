/* winspool.drv's five calls, as documented. What is set is appended to the file in SPOOLER_LOG. */
#include <errno.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { ADMINISTER = 4, OUT_BUFFER = 2, IN_BUFFER = 8, DEVMODE_BYTES = 220, ACCESS_DENIED = 5 };
struct defaults { void *data_type, *devmode; int access; };
struct printer { uint16_t name[256]; int access; };

static size_t size_of(const uint16_t *text) { return *text ? 2 + size_of(text + 1) : 0; }

static void note(const void *data, size_t size, char end) {
    FILE *log = fopen(getenv("SPOOLER_LOG"), "a");
    for (size_t at = 0; at < size; at++) fprintf(log, "%02x", ((const uint8_t *)data)[at]);
    fputc(end, log);
    fclose(log);
}

int OpenPrinterW(const uint16_t *name, struct printer **printer, const struct defaults *wanted) {
    if (getenv("SPOOLER_REFUSES")) return errno = ACCESS_DENIED, 0;
    *printer = calloc(1, sizeof **printer);
    memcpy((*printer)->name, name, size_of(name));
    (*printer)->access = wanted ? wanted->access : 0;
    return 1;
}

int ClosePrinter(struct printer *printer) { return free(printer), 1; }

int DocumentPropertiesW(void *window, struct printer *printer, const uint16_t *name, void *out, const void *in, int mode) {
    if (!mode) return DEVMODE_BYTES;
    if (mode != (IN_BUFFER | OUT_BUFFER) || !in || !out) return -1;
    return memcpy(out, in, DEVMODE_BYTES), 1;
}

int SetPrinterW(struct printer *printer, int level, void **devmode, int command) {
    if (!(printer->access & ADMINISTER) || level != 8 || command) return errno = ACCESS_DENIED, 0;
    note(printer->name, size_of(printer->name), ' ');
    note("", 0, ' ');
    return note(*devmode, DEVMODE_BYTES, '\n'), 1;
}

int SetPrinterDataExW(struct printer *printer, const uint16_t *key, const uint16_t *name, int type, const void *data, int size) {
    if (!(printer->access & ADMINISTER)) return ACCESS_DENIED;
    note(printer->name, size_of(printer->name), ' ');
    note(name, size_of(name), ' ');
    return note(data, size, '\n'), 0;
}
