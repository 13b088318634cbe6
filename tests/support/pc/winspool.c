/* Stands in for the functions that the agent calls in winspool.drv, wtsapi32.dll, netapi32.dll and
   kernel32.dll. Settings are stored as files in the folder $SPOOLER, where windows.py reads and
   moves them. SPOOLER_PC_DEFAULTS may be "refused" or "ignored". SPOOLER_USER names the user, and
   is unset for an administrator. */
#include <errno.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { ADMINISTER = 4, OUT_BUFFER = 2, IN_BUFFER = 8, DEVMODE_BYTES = 220, FIELDS_AT = 72 };
enum { NOT_FOUND = 2, ACCESS_DENIED = 5, TOO_SMALL = 122, NO_TOKEN = 1008, NO_PRIVILEGE = 1314 };
struct defaults { void *data_type, *devmode; int access; };
struct printer { char folder[64]; int access; };
struct join { int type; void *certificate; uint16_t *device_id; };
struct job { int id; uint16_t *printer, *machine, *user, *document, *type, *text; int status, numbers[4]; short submitted[8]; };
struct stored_job { int status; uint16_t user[30]; };
struct session { int id; void *station; int state; };

static int is(const char *name, const char *value) { return getenv(name) && !strcmp(getenv(name), value); }

static size_t size_of(const uint16_t *text) { return *text ? 2 + size_of(text + 1) : 0; }

/* A printer's name may be too long for a file name, so files use this hash. See windows.py too. */
static uint32_t hash(const uint16_t *text) { return *text ? hash(text + 1) * 31 + *text : 0; }

static char *path_of(struct printer *printer, const char *kind, const char *name) {
    static char path[4096];
    return sprintf(path, "%s/%s %s %s", getenv("SPOOLER"), printer->folder, kind, name), path;
}

static char *devmode_path(struct printer *printer, int level) {
    const char *user = getenv("SPOOLER_USER");
    return path_of(printer, "devmode", level == 8 ? "pc" : user ? user : "admin");
}

static char *value_path(struct printer *printer, const uint16_t *name) {
    char narrow[200] = "";
    for (int at = 0; name[at] && at < 199; at++) narrow[at] = name[at];
    return path_of(printer, "value", narrow);
}

static void put(const char *path, const char *mode, const void *data, size_t size) {
    FILE *file = fopen(path, mode);
    fwrite(data, 1, size, file);
    fclose(file);
}

static int get(const char *path, void *data, size_t size) {
    FILE *file = fopen(path, "r");
    if (!file) return 0;
    size_t count = fread(data, 1, size, file);
    return fclose(file), count == size;
}

int OpenPrinterW(const uint16_t *name, struct printer **printer, const struct defaults *wanted) {
    int is_denied = getenv("SPOOLER_USER") && wanted->access & ADMINISTER;
    if (getenv("SPOOLER_REFUSES") || is_denied) return errno = ACCESS_DENIED, 0;
    *printer = calloc(1, sizeof **printer);
    sprintf((*printer)->folder, "%u", hash(name));
    (*printer)->access = wanted->access;
    return 1;
}

int ClosePrinter(struct printer *printer) { return free(printer), 1; }

/* Merges the chosen fields into the user's defaults, or else into the PC's. */
int DocumentPropertiesW(void *window, struct printer *printer, const uint16_t *name, uint8_t *out, const uint8_t *in, int mode) {
    static const int places[][2] = {{76, 1}, {78, 2}, {86, 0x100}, {88, 0x200}, {90, 0x400}, {92, 0x800}, {94, 0x1000}, {100, 0x8000}};
    if (!mode) return DEVMODE_BYTES;
    if (mode != (IN_BUFFER | OUT_BUFFER) || !in || !out) return -1;
    if (!get(devmode_path(printer, 9), out, DEVMODE_BYTES) && !get(devmode_path(printer, 8), out, DEVMODE_BYTES))
        memcpy(memset(out, 0, DEVMODE_BYTES), in, FIELDS_AT);
    for (int at = 0; at < 8; at++) {
        int is_unknown = places[at][1] == 0x1000 && is("SPOOLER_DRIVER", "one-sided");
        if (!(*(uint32_t *)(in + FIELDS_AT) & places[at][1]) || is_unknown) continue;
        memcpy(out + places[at][0], in + places[at][0], 2);
        *(uint32_t *)(out + FIELDS_AT) |= places[at][1];
    }
    return 1;
}

int SetPrinterW(struct printer *printer, int level, void **devmode, int command) {
    int may_set_for_pc = printer->access & ADMINISTER && !is("SPOOLER_PC_DEFAULTS", "refused");
    if (command || !(level == 9 || (level == 8 && may_set_for_pc))) return errno = ACCESS_DENIED, 0;
    if (level == 8 && is("SPOOLER_PC_DEFAULTS", "ignored")) return 1;
    if (*devmode) put(devmode_path(printer, level), "w", *devmode, DEVMODE_BYTES);
    else remove(devmode_path(printer, level));
    return 1;
}

int GetPrinterW(struct printer *printer, int level, void **info, int size, int *needed) {
    *needed = sizeof *info + DEVMODE_BYTES;
    if (size < *needed) return errno = TOO_SMALL, 0;
    *info = get(devmode_path(printer, level), info + 1, DEVMODE_BYTES) ? info + 1 : NULL;
    return 1;
}

/* SPOOLER_JOBS is the number of an error to fail with. As if jobs kept coming, the size that is
   first asked for is enough for only one job. */
int EnumJobsW(struct printer *printer, int first, int most, int level, struct job *jobs, int size, int *needed, int *count) {
    static struct stored_job stored[100];
    if (getenv("SPOOLER_JOBS")) return errno = atoi(getenv("SPOOLER_JOBS")), 0;
    if (first || level != 1) return errno = ACCESS_DENIED, 0;
    FILE *file = fopen(path_of(printer, "jobs", "listed"), "r");
    int listed = file ? fread(stored, sizeof *stored, most < 100 ? most : 100, file) : 0;
    if (file) fclose(file);
    *count = 0, *needed = (listed && !size ? 1 : listed) * sizeof *jobs;
    if (size < *needed) return errno = TOO_SMALL, 0;
    for (int at = 0; at < listed; at++)
        jobs[at] = (struct job){at + 1, .user = *stored[at].user ? stored[at].user : NULL, .status = stored[at].status};
    return *count = listed, 1;
}

int SetPrinterDataExW(struct printer *printer, const uint16_t *key, const uint16_t *name, int type, const void *data, int size) {
    if (!(printer->access & ADMINISTER)) return ACCESS_DENIED;
    if (!is("SPOOLER_PC_DEFAULTS", "ignored")) put(value_path(printer, name), "w", data, size);
    return 0;
}

int GetPrinterDataExW(struct printer *printer, const uint16_t *key, const uint16_t *name, int *type, void *data, int size, int *needed) {
    return get(value_path(printer, name), data, size) ? 0 : NOT_FOUND;
}

/* Leaves the request in a file. windows.py installs the driver before its next action. */
int InstallPrinterDriverFromPackageW(void *server, const uint16_t *inf, const uint16_t *model, void *environment, int flags) {
    if (flags != 1 || getenv("SPOOLER_REFUSES_FORCE")) return (int)0x80070BC6;
    char *path = path_of(&(struct printer){"forced"}, "driver", "install");
    put(path, "w", model, size_of(model) + 2);
    return put(path, "a", inf, size_of(inf)), 0;
}

/* Session 0 has no user, and the next $SESSIONS have one each. A token is its session's number. */
int WTSEnumerateSessionsW(void *server, int reserved, int version, struct session **sessions, int *count) {
    *count = 1 + atoi(getenv("SESSIONS"));
    *sessions = calloc(*count, sizeof **sessions);
    for (int at = 0; at < *count; at++) (*sessions)[at].id = at;
    return version == 1;
}

int WTSQueryUserToken(int session, intptr_t *token) {
    if (getenv("SPOOLER_USER") || getenv("NOT_SYSTEM")) return errno = NO_PRIVILEGE, 0;
    return *token = session, session ? 1 : (errno = NO_TOKEN, 0);
}

void WTSFreeMemory(void *memory) { free(memory); }

int CloseHandle(void *handle) { return 1; }

/* ENTRA_JOIN is the join's type and the device's ID, like "1 ID", or else "fails". */
int NetGetAadJoinInformation(void *tenant, struct join **info) {
    const char *given = getenv("ENTRA_JOIN");
    if (is("ENTRA_JOIN", "fails")) return (int)0x80004005;
    if (!given) return *info = NULL, 0;
    *info = calloc(1, sizeof **info + 2 * strlen(given));
    (*info)->type = atoi(given);
    (*info)->device_id = (uint16_t *)(*info + 1);
    for (int at = 2; given[at]; at++) (*info)->device_id[at - 2] = given[at];
    return 0;
}

void NetFreeAadJoinInformation(struct join *info) { free(info); }
