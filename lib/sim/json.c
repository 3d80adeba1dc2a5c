#include "sim/json.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "mem/bits.h"
#include "sim/error.h"
#include "sim/prose.h"

/* jansson's integers are signed, so one of this many digits may not fit. */
#define LONG_INTEGER 19U

/* DOS tools end a file with Ctrl-Z. */
#define SPACE " \t\n\x1a"

/* Stands for a byte of some code page, which cannot be told from another. */
#define UNREADABLE '\x7f'

/* The length of the white space, comment or Markdown fence that starts `text`, or 0. */
static size_t gap_length(const char *text)
{
    if (*text == '#' || *text == '`' || (text[0] == '/' && text[1] == '/'))
        return strcspn(text, "\n");
    return *text > ' ' ? 0 : strspn(text, SPACE);
}

bool is_blank_json(const char *text)
{
    while (gap_length(text))
        text += gap_length(text);
    return !*text;
}

/* The length of the string, number or other single character that starts `text`. */
static size_t token_length(const char *text)
{
    size_t length = 1;

    if (*text != '"')
        return *text == '-' || (*text >= '0' && *text <= '9') ? strspn(text, "0123456789+-.eE") : 1;
    while (text[length] && text[length] != '"')
        length += text[length] == '\\' && text[length + 1] ? 2 : 1;
    return length + (text[length] == '"');
}

/*
 * Copies the text as jansson takes it: with long integers in quotes, and with spaces for comments
 * and trailing commas. Returns where it nests too deep, or NULL.
 */
static const char *prepare(const char *text, char *copy)
{
    char *last = NULL; /* The token before. */
    int depth = 0;

    for (size_t length; *text; text += length) {
        length = gap_length(text);
        for (size_t i = 0; i < length; i++)
            *copy++ = text[i] == '\n' ? '\n' : ' ';
        if (length)
            continue;

        bool closes = *text == '}' || *text == ']';
        depth += (*text == '{' || *text == '[') - closes;
        if (depth > JSON_MAX_DEPTH)
            return text;
        if (closes && last && *last == ',')
            *last = ' ';
        last = copy;

        length = token_length(text);
        bool quote = length >= LONG_INTEGER && strspn(text, "0123456789") == length;
        if (quote)
            *copy++ = '"';
        copy = mempcpy(copy, text, length);
        if (quote)
            *copy++ = '"';
    }
    *copy = '\0';
    return NULL;
}

/* A remark may be in any code page, since nothing reads it. get_string() refuses the others. */
static json_t *load(char *text, json_error_t *failure)
{
    const size_t flags = JSON_REJECT_DUPLICATES | JSON_DECODE_ANY;
    json_t *value = json_loads(text, flags, failure);

    if (value || json_error_code(failure) != json_error_invalid_utf8)
        return value;
    for (char *at = text; *at; at++) {
        if (*at & 0x80)
            *at = UNREADABLE;
    }
    return json_loads(text, flags, &(json_error_t){0});
}

static enum tdxsim_result refuse_text(const json_error_t *failure, struct tdxsim_error *error)
{
    const char *cause = failure->text;

    if (json_error_code(failure) == json_error_invalid_utf8)
        cause = "this is not UTF-8; save the file as UTF-8";
    if (json_error_code(failure) == json_error_null_character)
        cause = "a string has a NUL character";
    return error_set(error, TDXSIM_E_FORMAT, "not valid JSON at column %d: %s", failure->column,
                     cause);
}

enum tdxsim_result parse_object(const char *text, json_t **object, unsigned *line,
                                struct tdxsim_error *error)
{
    size_t length = strlen(text);
    json_error_t failure;

    *line = 1;
    *object = NULL;
    if (is_blank_json(text))
        return error_set(error, TDXSIM_E_FORMAT, "the text is empty; expected a JSON object");

    char *copy = malloc(length + length / LONG_INTEGER * 2 + 1);
    if (!copy)
        return error_out_of_memory(error);
    const char *too_deep = prepare(text, copy);
    if (!too_deep)
        *object = load(copy, &failure);
    free(copy);

    if (too_deep) {
        for (; text < too_deep; text++)
            *line += *text == '\n';
        return error_set(error, TDXSIM_E_LIMIT, "nested deeper than the limit of %d levels",
                         JSON_MAX_DEPTH);
    }
    if (!*object) {
        *line = failure.line > 0 ? failure.line : 1;
        return refuse_text(&failure, error);
    }
    if (json_is_object(*object))
        return TDXSIM_OK;
    json_decref(*object);
    *object = NULL;
    return error_set(error, TDXSIM_E_FORMAT, "expected a JSON object, in braces");
}

bool key_is_remark(const char *key)
{
    static const char *const remarks[] = {"about", "note", "comment", NULL};

    return key[0] == '_' || key_is_among(key, remarks);
}

bool key_is_among(const char *key, const void *names)
{
    for (const char *const *name = names; *name; name++) {
        if (strcmp(*name, key) == 0)
            return true;
    }
    return false;
}

enum tdxsim_result check_keys(json_t *object, bool (*known)(const char *key, const void *context),
                              const void *context, struct tdxsim_error *error)
{
    for (void *at = json_object_iter(object); at; at = json_object_iter_next(object, at)) {
        const char *key = json_object_iter_key(at);

        if (!known(key, context) && !key_is_remark(key))
            return error_set(error, TDXSIM_E_FORMAT, "unknown key \"%.60s\"", key);
    }
    return TDXSIM_OK;
}

/* 16 for anything else. */
static unsigned digit_value(char digit)
{
    if (digit >= '0' && digit <= '9')
        return digit - '0';
    digit |= 'a' - 'A';
    return digit >= 'a' && digit <= 'f' ? digit - 'a' + 10 : 16;
}

bool parse_number(const char *text, uint64_t *number)
{
    unsigned base = strncasecmp(text, "0x", 2) == 0 ? 16 : 10;

    text += base == 16 ? 2 : 0;
    *number = 0;
    /* "0100" is as likely to be hex without its prefix, or octal, as it is to be a hundred. */
    if (!*text || (base == 10 && text[0] == '0' && text[1]))
        return false;
    for (; *text; text++) {
        unsigned digit = digit_value(*text);

        if (digit >= base || __builtin_mul_overflow(*number, base, number) ||
            __builtin_add_overflow(*number, digit, number))
            return false;
    }
    return true;
}

static bool number_of(const json_t *value, uint64_t *number)
{
    if (json_is_string(value))
        return parse_number(json_string_value(value), number);
    if (json_is_integer(value)) {
        *number = json_integer_value(value);
        return json_integer_value(value) >= 0;
    }

    double real = json_is_real(value) ? json_real_value(value) : -1;
    if (real < 0 || real >= (double)BIT(53))
        return false;
    *number = (uint64_t)real;
    return (double)*number == real;
}

static enum tdxsim_result refuse_value(const json_t *value, const char *name, const char *wanted,
                                       struct tdxsim_error *error)
{
    char *text = json_dumps(value, JSON_ENCODE_ANY | JSON_COMPACT | JSON_ENSURE_ASCII);

    error_set(error, TDXSIM_E_FORMAT, "\"%.60s\" is %.60s%s, not %s", name,
              text ? text : "something else", text && strlen(text) > 60 ? "..." : "", wanted);
    free(text);
    return TDXSIM_E_FORMAT;
}

enum tdxsim_result to_number(const json_t *value, const char *name, uint64_t max, uint64_t *number,
                             struct tdxsim_error *error)
{
    uint64_t found;

    if (!number_of(value, &found))
        return refuse_value(value, name, "an unsigned 64-bit integer or a \"0x...\" string", error);
    if (found > max)
        return error_set(error, TDXSIM_E_LIMIT,
                         "\"%.60s\" is %" PRIu64 ", over the limit of %" PRIu64, name, found, max);
    *number = found;
    return TDXSIM_OK;
}

enum tdxsim_result missing_key(const char *key, struct tdxsim_error *error)
{
    return error_set(error, TDXSIM_E_FORMAT, "\"%s\" is missing", key);
}

enum tdxsim_result get_number(const json_t *object, const char *key, uint64_t max, uint64_t *number,
                              struct tdxsim_error *error)
{
    const json_t *value = json_object_get(object, key);

    return value ? to_number(value, key, max, number, error) : TDXSIM_OK;
}

enum tdxsim_result need_number(const json_t *object, const char *key, uint64_t max,
                               uint64_t *number, struct tdxsim_error *error)
{
    const json_t *value = json_object_get(object, key);

    return value ? to_number(value, key, max, number, error) : missing_key(key, error);
}

enum tdxsim_result get_flag(const json_t *object, const char *key, bool *flag,
                            struct tdxsim_error *error)
{
    const json_t *value = json_object_get(object, key);

    if (value && !json_is_boolean(value))
        return refuse_value(value, key, "true or false", error);
    if (value)
        *flag = json_is_true(value);
    return TDXSIM_OK;
}

enum tdxsim_result get_typed(const json_t *object, const char *key, json_type type, json_t **value,
                             struct tdxsim_error *error)
{
    static const char *const types[] = {
        [JSON_OBJECT] = "an object", [JSON_ARRAY] = "an array", [JSON_STRING] = "a string"};
    json_t *found = json_object_get(object, key);

    if (found && json_typeof(found) != type)
        return refuse_value(found, key, types[type], error);
    if (found)
        *value = found;
    return TDXSIM_OK;
}

enum tdxsim_result get_string(const json_t *object, const char *key, const char **string,
                              struct tdxsim_error *error)
{
    json_t *value = NULL;

    PASS(get_typed(object, key, JSON_STRING, &value, error));
    if (value && strchr(json_string_value(value), UNREADABLE))
        return error_set(error, TDXSIM_E_FORMAT, "\"%s\" is not UTF-8; save the file as UTF-8",
                         key);
    if (value)
        *string = json_string_value(value);
    return TDXSIM_OK;
}

enum tdxsim_result get_choice(const json_t *object, const char *key, const char *const *choices,
                              unsigned *index, struct tdxsim_error *error)
{
    const char *string = NULL;
    char wanted[400];

    PASS(get_string(object, key, &string, error));
    for (unsigned i = 0; string && choices[i]; i++) {
        if (strcasecmp(choices[i], string) == 0) {
            *index = i;
            return TDXSIM_OK;
        }
    }
    if (!string)
        return TDXSIM_OK;

    struct prose prose = prose_start(wanted, sizeof(wanted));
    for (unsigned i = 0; choices[i]; i++)
        prose_add(&prose, "%s\"%s\"", i == 0 ? "" : choices[i + 1] ? ", " : " or ", choices[i]);
    return refuse_value(json_object_get(object, key), key, wanted, error);
}

enum tdxsim_result get_bytes(const json_t *object, const char *key, uint8_t **bytes, size_t *size,
                             struct tdxsim_error *error)
{
    const char *hex = NULL;

    *bytes = NULL;
    PASS(get_string(object, key, &hex, error));
    if (!hex)
        return TDXSIM_OK;

    size_t digits = strspn(hex, "0123456789abcdefABCDEF");
    if (hex[digits])
        return error_set(error, TDXSIM_E_FORMAT, "character %zu of \"%s\" is not a hex digit",
                         digits + 1, key);
    if (digits % 2)
        return error_set(error, TDXSIM_E_FORMAT, "\"%s\" has an odd number of hex digits", key);

    *size = digits / 2;
    *bytes = malloc(*size + 1);
    if (!*bytes)
        return error_out_of_memory(error);
    for (size_t i = 0; i < *size; i++)
        (*bytes)[i] = digit_value(hex[2 * i]) << 4 | digit_value(hex[2 * i + 1]);
    return TDXSIM_OK;
}

json_t *hex_number(uint64_t number)
{
    return json_sprintf("0x%" PRIx64, number);
}
