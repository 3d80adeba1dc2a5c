/* Reading the JSON of profiles and traces. A message names the key, and the caller adds the place.
 */
#ifndef SIM_JSON_H
#define SIM_JSON_H

#include <jansson.h>

#include <tdxsim/base.h>

#define JSON_MAX_DEPTH 16

/*
 * Parses text that must be one object. Integers may use all 64 bits, and line comments and trailing
 * commas pass. After a failure `*line` is the line of the text at which it was found.
 */
enum tdxsim_result parse_object(const char *text, json_t **object, unsigned *line,
                                struct tdxsim_error *error);

/* Refuses a key for which `known` is false. Remarks pass. */
enum tdxsim_result check_keys(json_t *object, bool (*known)(const char *key, const void *context),
                              const void *context, struct tdxsim_error *error);

/* Whether the text has nothing but white space and comments. */
bool is_blank_json(const char *text);

/* "about", "note", "comment" and "_...", which any object may have. */
bool key_is_remark(const char *key);

/* For check_keys(): whether `key` is among the names, which end in NULL. */
bool key_is_among(const char *key, const void *names);

/* Hex after "0x", or decimal. */
bool parse_number(const char *text, uint64_t *number);

/* `name` is what a message calls the value. */
enum tdxsim_result to_number(const json_t *value, const char *name, uint64_t max, uint64_t *number,
                             struct tdxsim_error *error);

/* The get_ forms leave their output alone if the key is missing, and the need_ forms refuse. */
enum tdxsim_result get_number(const json_t *object, const char *key, uint64_t max, uint64_t *number,
                              struct tdxsim_error *error);
enum tdxsim_result need_number(const json_t *object, const char *key, uint64_t max,
                               uint64_t *number, struct tdxsim_error *error);
enum tdxsim_result get_flag(const json_t *object, const char *key, bool *flag,
                            struct tdxsim_error *error);
enum tdxsim_result get_typed(const json_t *object, const char *key, json_type type, json_t **value,
                             struct tdxsim_error *error);
enum tdxsim_result get_string(const json_t *object, const char *key, const char **string,
                              struct tdxsim_error *error);

/* A string that is one of `choices`, which end in NULL; gives its index. */
enum tdxsim_result get_choice(const json_t *object, const char *key, const char *const *choices,
                              unsigned *index, struct tdxsim_error *error);

/* Bytes written in hex. `*bytes` is NULL if the key is missing, and otherwise the caller's to free.
 */
enum tdxsim_result get_bytes(const json_t *object, const char *key, uint8_t **bytes, size_t *size,
                             struct tdxsim_error *error);

enum tdxsim_result missing_key(const char *key, struct tdxsim_error *error);

/* A number as "0x...". */
json_t *hex_number(uint64_t number);

#endif
