/* Reads the tables and their rows, strictly. */
#include <errno.h>
#include <stdlib.h>

#include "gen.h"

static const char *source_folder;
static json_t *loaded; /* Each file that has been read, by name. */

void tables_open(const char *folder)
{
    source_folder = folder;
    loaded = json_object();
}

const char *tables_folder(void)
{
    return source_folder;
}

json_t *table(const char *name, const char *key)
{
    json_t *file = json_object_get(loaded, name);

    if (!file) {
        json_error_t error;

        file =
            json_load_file(text("%s/%s.json", source_folder, name), JSON_REJECT_DUPLICATES, &error);
        if (!file)
            fail(NULL, "%s.json:%d: %s", name, error.line, error.text);
        json_object_set_new(loaded, name, file);
    }

    json_t *rows = json_object_get(file, key);
    if (!json_is_array(rows))
        fail(NULL, "%s.json has no array \"%s\"", name, key);
    return rows;
}

json_t *row_find(const json_t *rows, const char *key, const char *value)
{
    FOR_EACH(row, rows) {
        if (strcmp(row_string(row, key), value) == 0)
            return row;
    }
    return NULL;
}

bool row_has(const json_t *row, const char *key)
{
    return json_object_get(row, key) != NULL;
}

const char *row_string(const json_t *row, const char *key)
{
    const char *string = json_string_value(json_object_get(row, key));

    if (!string)
        fail(row, "\"%s\" must be a string", key);
    return string;
}

const char *row_string_or(const json_t *row, const char *key, const char *absent)
{
    return row_has(row, key) ? row_string(row, key) : absent;
}

uint64_t row_number(const json_t *row, const char *key)
{
    const json_t *value = json_object_get(row, key);
    const char *string = json_string_value(value);

    if (json_is_integer(value))
        return (uint64_t)json_integer_value(value);
    if (string && strncmp(string, "0x", 2) == 0) {
        char *end = NULL;

        errno = 0;
        uint64_t number = strtoull(string, &end, 16);
        if (errno == 0 && *end == '\0')
            return number;
    }
    fail(row, "\"%s\" must be an integer or a \"0x\" string of at most 64 bits", key);
}

uint64_t row_number_or(const json_t *row, const char *key, uint64_t absent)
{
    return row_has(row, key) ? row_number(row, key) : absent;
}

json_t *row_list(const json_t *row, const char *key)
{
    json_t *list = json_object_get(row, key);
    bool valid = !list || json_is_array(list);

    FOR_EACH(name, list)
        valid = valid && json_is_string(name);
    if (!valid)
        fail(row, "\"%s\" must be a list of names", key);
    return list;
}

bool row_lists(const json_t *row, const char *key, const char *name)
{
    const json_t *list = row_list(row, key);

    FOR_EACH(item, list) {
        if (strcmp(json_string_value(item), name) == 0)
            return true;
    }
    return false;
}

const char *row_flags(const json_t *row, const char *key, const char *prefix)
{
    const json_t *list = row_list(row, key);
    const char *flags = "0";

    FOR_EACH(name, list) {
        const char *flag = text("%s%s", prefix, upper_name(json_string_value(name)));

        flags = name_index ? text("%s | %s", flags, flag) : flag;
    }
    return flags;
}

const char *row_extension(const json_t *row)
{
    const char *name = row_string_or(row, "extension", NULL);

    return name ? text("TDXSIM_EXT_%s", upper_name(name)) : "0";
}

unsigned row_choice(const json_t *row, const char *key, const char *choices)
{
    if (!row_has(row, key))
        return 0;

    const char *padded = text(" %s ", choices);
    const char *match = strstr(padded, text(" %s ", row_string(row, key)));
    unsigned position = 0;

    if (!match)
        fail(row, "\"%s\" must be one of: %s", key, choices);
    for (const char *at = padded; at < match; at++)
        position += *at == ' ';
    return position;
}

const char *row_joined(const json_t *row, const char *key)
{
    const json_t *list = row_list(row, key);
    const char *joined = "";

    FOR_EACH(name, list)
        joined = text("%s%s%s", joined, name_index ? ", " : "", json_string_value(name));
    return joined;
}

void rows_check_keys(const json_t *rows, const char *keys)
{
    const char *padded = text(" %s ", keys);

    FOR_EACH(row, rows) {
        for (void *at = json_object_iter(row); at; at = json_object_iter_next(row, at)) {
            if (!strstr(padded, text(" %s ", json_object_iter_key(at))))
                fail(row, "\"%s\" is not one of the keys %s", json_object_iter_key(at), keys);
        }
    }
}

void rows_check_unique(const json_t *rows, const char *key)
{
    FOR_EACH(row, rows) {
        const json_t *value = json_object_get(row, key);

        for (size_t i = 0; i < row_index; i++) {
            if (json_equal(value, json_object_get(json_array_get(rows, i), key)))
                fail(row, "an earlier row has the same \"%s\"", key);
        }
    }
}
