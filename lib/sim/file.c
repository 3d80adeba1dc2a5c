#include "sim/file.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "mem/bits.h"
#include "sim/error.h"

/* Reads to the end, or one byte past `limit`: the size of a pipe or device is not known ahead. */
static int slurp(FILE *file, size_t limit, uint8_t **data, size_t *size)
{
    struct stat status;

    if (fstat(fileno(file), &status) == 0 && S_ISREG(status.st_mode) &&
        (uint64_t)status.st_size > limit) {
        *size = limit + 1;
        return 0;
    }
    for (size_t room = 0; *size == room && room <= limit;) {
        room = min_u64(room ? room * 4 : 64 * KIB, limit + 1);

        uint8_t *grown = realloc(*data, room);
        if (!grown)
            return ENOMEM;
        *data = grown;
        *size += fread(grown + *size, 1, room - *size, file);
    }
    return ferror(file) ? errno : 0;
}

enum tdxsim_result file_read(const char *path, const char *kind, size_t limit, uint8_t **data,
                             size_t *size, struct tdxsim_error *error)
{
    FILE *file = fopen(path, "rbe");

    *data = NULL;
    *size = 0;
    if (!file)
        return error_set(error, TDXSIM_E_IO, "%s: cannot open the %s: %s", path, kind,
                         strerror(errno));

    int failure = slurp(file, limit, data, size);
    fclose(file);
    if (!failure && *size <= limit)
        return TDXSIM_OK;

    free(*data);
    *data = NULL;
    if (failure)
        return error_set(error, failure == ENOMEM ? TDXSIM_E_MEMORY : TDXSIM_E_IO,
                         "%s: cannot read the %s: %s", path, kind, strerror(failure));
    return error_set(error, TDXSIM_E_LIMIT, "%s: larger than the limit of %zu MiB for a %s", path,
                     limit >> 20, kind);
}
