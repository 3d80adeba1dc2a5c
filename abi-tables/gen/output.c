/* Gathers the output in memory, and touches only the files that change. */
#include <errno.h>
#include <stdarg.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "gen.h"

static struct output {
    const char *path;
    FILE *stream;
    char *bytes;
    size_t size;
} outputs[64];
static size_t output_count;

void put(FILE *file, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    vfprintf(file, format, args);
    va_end(args);
}

void put_public(const struct emit *out, const char *name, uint64_t value)
{
    put(out->constants,
        value <= UINT16_MAX ? "#define TDXSIM_%-52s UINT64_C(%" PRIu64 ")\n"
                            : "#define TDXSIM_%-52s UINT64_C(0x%016" PRIX64 ")\n",
        name, value);
}

FILE *output_open(const char *path)
{
    if (output_count == COUNT_OF(outputs))
        fail(NULL, "more than %zu output files", COUNT_OF(outputs));

    struct output *output = &outputs[output_count++];
    output->path = path;
    output->stream = open_memstream(&output->bytes, &output->size);
    if (!output->stream)
        fail(NULL, "out of memory");
    return output->stream;
}

FILE *page_open(const char *name, const char *title)
{
    FILE *page = output_open(text("reference/%s.md", name));

    put(page, "<!-- Generated from abi-tables/ by the build target tdxsim_reference. -->\n");
    put(page, "# %s\n\n", title);
    return page;
}

static bool is_current(const char *path, const struct output *output)
{
    FILE *file = fopen(path, "rb");
    size_t same = 0;

    if (!file)
        return false;
    while (same < output->size && getc(file) == (unsigned char)output->bytes[same])
        same++;

    bool current = same == output->size && getc(file) == EOF;
    fclose(file);
    return current;
}

static void write_file(const char *path, const struct output *output)
{
    /* A folder that cannot be made shows when the file is opened. */
    for (const char *slash = strchr(path + 1, '/'); slash; slash = strchr(slash + 1, '/'))
        mkdir(text("%.*s", (int)(slash - path), path), 0777);

    FILE *file = fopen(path, "wb");
    if (!file || fwrite(output->bytes, 1, output->size, file) != output->size || fclose(file))
        fail(NULL, "cannot write %s: %s", path, strerror(errno));
}

void outputs_write(const char *folder)
{
    for (struct output *output = outputs; output < outputs + output_count; output++) {
        const char *path = text("%s/%s", folder, output->path);

        if (fclose(output->stream))
            fail(NULL, "out of memory");
        if (!is_current(path, output))
            write_file(path, output);
    }
}
