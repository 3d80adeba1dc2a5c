/* A trace's lines and its header. */
#include "sim/trace/reader.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "sim/error.h"
#include "sim/json.h"

#define MAX_BLANK_LINES 1000000U /* In a row. */

/* The next line that is not blank, as an object; or NULL at the end. */
static enum tdxsim_result next_object(struct trace_reader *reader, json_t **object,
                                      struct tdxsim_error *error)
{
    struct text *text = &reader->text;
    bool end;
    unsigned line;

    *object = NULL;
    for (unsigned blank = 0; blank < MAX_BLANK_LINES; blank++) {
        PASS(text_next(text, &end, error));
        if (end)
            return TDXSIM_OK;
        if (strcmp(text->line, "{") == 0 || text->line[0] == '[')
            return error_set(error, TDXSIM_E_FORMAT,
                             "a trace is JSON Lines, with one whole object on each line");
        if (!is_blank_json(text->line))
            return parse_object(text->line, object, &line, error);
    }
    return error_set(error, TDXSIM_E_LIMIT, "more than %u blank lines in a row", MAX_BLANK_LINES);
}

static enum tdxsim_result at_line(const struct trace_reader *reader, struct tdxsim_error *error)
{
    return error_prefix(error, "%s:%" PRIu64, reader->path, reader->text.number);
}

/* Reads a list of names into the bits that they stand for. */
static enum tdxsim_result get_bits(const json_t *header, const char *key, const char *const *names,
                                   uint32_t *bits, struct tdxsim_error *error)
{
    json_t *list = NULL;
    json_t *item;
    size_t index;

    PASS(get_typed(header, key, JSON_ARRAY, &list, error));
    json_array_foreach (list, index, item) {
        unsigned bit = 0;

        while (names[bit] &&
               !(json_is_string(item) && strcmp(names[bit], json_string_value(item)) == 0))
            bit++;
        if (!names[bit])
            return error_set(error, TDXSIM_E_UNSUPPORTED,
                             "%s[%zu] is not a name that this release knows", key, index);
        *bits |= 1U << bit;
    }
    return TDXSIM_OK;
}

static enum tdxsim_result read_header(struct trace_reader *reader, struct tdxsim_error *error)
{
    static const char *const keys[] = {"format", "version",    "platform", "seed",
                                       "flags",  "extensions", NULL};
    const char *format = "";

    PASS(next_object(reader, &reader->header, error));
    if (!reader->header) {
        reader->text.number = 1;
        return error_set(error, TDXSIM_E_FORMAT,
                         "the file is empty; a trace starts with a header line");
    }
    PASS(get_string(reader->header, "format", &format, error));
    if (strcmp(format, TRACE_FORMAT) != 0)
        return error_set(error, TDXSIM_E_FORMAT,
                         "not a trace: the header line must have \"format\":\"" TRACE_FORMAT "\"");
    PASS(need_number(reader->header, "version", UINT64_MAX, &reader->version, error));
    if (reader->version < 1 || reader->version > TRACE_VERSION)
        return error_set(error, TDXSIM_E_UNSUPPORTED,
                         "the trace is of version %" PRIu64 ", and this release reads 1 to %u",
                         reader->version, TRACE_VERSION);

    PASS(check_keys(reader->header, key_is_among, keys, error));
    PASS(get_number(reader->header, "seed", UINT64_MAX, &reader->config.seed, error));
    PASS(get_bits(reader->header, "flags", trace_flags, &reader->config.flags, error));
    return get_bits(reader->header, "extensions", trace_extensions, &reader->config.extensions,
                    error);
}

enum tdxsim_result trace_open(struct trace_reader *reader, const char *path, const void *data,
                              size_t size, struct tdxsim_error *error)
{
    *reader = (struct trace_reader){.path = path, .from_memory = data, .config = TDXSIM_CONFIG()};
    PASS(text_open(&reader->text, path, data, size, "trace", error));
    if (read_header(reader, error) == TDXSIM_OK)
        return TDXSIM_OK;
    at_line(reader, error);
    trace_close(reader);
    return error->code;
}

void trace_close(struct trace_reader *reader)
{
    json_decref(reader->header);
    text_close(&reader->text);
}

static enum tdxsim_result add_platform(struct trace_reader *reader, struct profile *profile,
                                       struct tdxsim_error *error)
{
    json_t *platform = json_object_get(reader->header, "platform");
    const char *name = DEFAULT_PROFILE;
    char *path;

    if (json_is_object(platform))
        return profile_add_object(profile, platform, "platform", error);
    PASS(get_string(reader->header, "platform", &name, error));
    if (reader->from_memory)
        return profile_add_builtin(profile, name, error);

    const char *slash = name[0] == '/' ? NULL : strrchr(reader->path, '/');
    if (asprintf(&path, "%.*s%s", slash ? (int)(slash + 1 - reader->path) : 0, reader->path, name) <
        0)
        return error_out_of_memory(error);

    bool builtin = access(path, F_OK) != 0 && (profile_is_builtin(name) || !strpbrk(name, "./"));
    enum tdxsim_result result = builtin ? profile_add_builtin(profile, name, error)
                                        : profile_add_text(profile, NULL, 0, path, error);
    free(path);
    return result;
}

enum tdxsim_result trace_profile(struct trace_reader *reader, struct profile *profile,
                                 struct tdxsim_error *error)
{
    return add_platform(reader, profile, error) == TDXSIM_OK ? TDXSIM_OK : at_line(reader, error);
}

enum tdxsim_result trace_next(struct trace_reader *reader, struct trace_step **step,
                              struct tdxsim_error *error)
{
    json_t *object;
    enum tdxsim_result result = next_object(reader, &object, error);

    *step = NULL;
    if (object) {
        *step = calloc(1, sizeof(**step));
        result = *step ? trace_parse_step(object, *step, error) : error_out_of_memory(error);
        json_decref(object);
    }
    if (result != TDXSIM_OK) {
        trace_step_free(*step);
        *step = NULL;
        return at_line(reader, error);
    }
    if (*step)
        (*step)->line = reader->text.number;
    return TDXSIM_OK;
}

void trace_step_free(struct trace_step *step)
{
    if (!step)
        return;
    free(step->data);
    free(step->fields);
    free((void *)step->conditions.random);
    free(step->expected.bytes);
    free(step);
}
