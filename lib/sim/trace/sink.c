#include "sim/trace/sink.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "sim/error.h"

#define MAX_ATTEMPTS 100000U

/* "run-%n.jsonl" gives run-1.jsonl and so on; "run.jsonl" gives itself, then run.2.jsonl. */
static char *candidate(const char *pattern, unsigned number)
{
    const char *mark = strstr(pattern, "%n");
    const char *dot = strrchr(pattern, '.');
    char *path = NULL;

    if (!dot || strchr(dot, '/'))
        dot = pattern + strlen(pattern);
    if (mark)
        return asprintf(&path, "%.*s%u%s", (int)(mark - pattern), pattern, number, mark + 2) < 0
                   ? NULL
                   : path;
    if (number == 1)
        return strdup(pattern);
    return asprintf(&path, "%.*s.%u%s", (int)(dot - pattern), pattern, number, dot) < 0 ? NULL
                                                                                        : path;
}

/* Gives NULL and sets errno, to EEXIST if the name is taken. */
static FILE *claim(const char *path, bool must_be_new)
{
    int descriptor = open(path, O_WRONLY | O_CREAT | O_CLOEXEC | (must_be_new ? O_EXCL : 0), 0666);
    struct stat status;
    FILE *file = NULL;

    if (descriptor < 0)
        return NULL;

    bool regular = fstat(descriptor, &status) == 0 && S_ISREG(status.st_mode);
    if (regular && flock(descriptor, LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK)
        errno = EEXIST;
    else if (!regular || ftruncate(descriptor, 0) == 0)
        file = fdopen(descriptor, "w");
    if (!file)
        close(descriptor);
    return file;
}

enum tdxsim_result sink_open(const char *pattern, FILE **file, char **path,
                             struct tdxsim_error *error)
{
    int failure = EEXIST;

    for (unsigned number = 1; number <= MAX_ATTEMPTS && failure == EEXIST; number++) {
        *path = candidate(pattern, number);
        if (!*path)
            return error_out_of_memory(error);
        *file = claim(*path, strstr(pattern, "%n"));
        if (*file)
            return TDXSIM_OK;
        failure = errno;
        free(*path);
        *path = NULL;
    }
    return error_set(error, TDXSIM_E_IO, "%s: cannot create the trace: %s", pattern,
                     strerror(failure));
}
