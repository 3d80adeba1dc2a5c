/* Where a profile's layers come from: files, text and the built-in ones. */
#include "sim/profile.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "abi/profiles.h"
#include "sim/error.h"
#include "sim/json.h"
#include "sim/profile_keys.h"
#include "sim/prose.h"
#include "sim/text.h"

#define MAX_PROFILE_BYTES (4U << 20)

enum tdxsim_result profile_add_object(struct profile *profile, json_t *object, const char *origin,
                                      struct tdxsim_error *error)
{
    const char *base = NULL;
    enum tdxsim_result result = get_string(object, "base", &base, error);

    if (result == TDXSIM_OK && base)
        result = profile_add_builtin(profile, base, error);
    if (result == TDXSIM_OK)
        result = profile_read_keys(profile, object, error);
    snprintf(profile->origin, sizeof(profile->origin), "%s", origin);
    return result == TDXSIM_OK ? result : error_prefix(error, "%s", origin);
}

static enum tdxsim_result join_lines(struct text *text, FILE *joined, struct tdxsim_error *error)
{
    size_t total = 0;

    for (bool end = false;;) {
        PASS(text_next(text, &end, error));
        if (end)
            return TDXSIM_OK;
        total += text->length + 1;
        if (total > MAX_PROFILE_BYTES)
            return error_set(error, TDXSIM_E_LIMIT,
                             "the profile is larger than the limit of %u MiB",
                             MAX_PROFILE_BYTES >> 20);
        fprintf(joined, "%s%s", text->number > 1 ? "\n" : "", text->line);
    }
}

static enum tdxsim_result parse_text(struct text *text, const char *origin, json_t **object,
                                     struct tdxsim_error *error)
{
    char *whole = NULL;
    size_t size;
    FILE *joined = open_memstream(&whole, &size);

    if (!joined)
        return error_out_of_memory(error);

    enum tdxsim_result result = join_lines(text, joined, error);
    unsigned line = text->number;
    if (fclose(joined) != 0)
        result = error_out_of_memory(error);
    if (result == TDXSIM_OK)
        result = parse_object(whole, object, &line, error);
    free(whole);
    return result == TDXSIM_OK ? result : error_prefix(error, "%s:%u", origin, line);
}

enum tdxsim_result profile_add_text(struct profile *profile, const void *data, size_t size,
                                    const char *origin, struct tdxsim_error *error)
{
    struct text text;
    json_t *object = NULL;

    PASS(text_open(&text, origin, data, size, "profile", error));
    enum tdxsim_result result = parse_text(&text, origin, &object, error);
    text_close(&text);
    if (result == TDXSIM_OK)
        result = profile_add_object(profile, object, origin, error);
    json_decref(object);
    return result;
}

static const struct abi_profile *find_builtin(const char *name)
{
    for (const struct abi_profile *at = abi_profiles; at < abi_profiles + ABI_PROFILE_COUNT; at++) {
        if (strcmp(name, at->name) == 0)
            return at;
    }
    return NULL;
}

bool profile_is_builtin(const char *name)
{
    return find_builtin(name);
}

enum tdxsim_result profile_add_builtin(struct profile *profile, const char *name,
                                       struct tdxsim_error *error)
{
    const struct abi_profile *builtin = find_builtin(name);
    char names[256];

    if (builtin)
        return profile_add_text(profile, builtin->json, builtin->size, builtin->name, error);

    struct prose prose = prose_start(names, sizeof(names));
    for (unsigned i = 0; i < ABI_PROFILE_COUNT; i++)
        prose_add(&prose, "%s%s", i ? ", " : "", abi_profiles[i].name);
    return error_set(error, TDXSIM_E_ARGUMENT,
                     "\"%.200s\" is not one of the built-in profiles (%s)", name, names);
}

enum tdxsim_result profile_add_named(struct profile *profile, const char *name,
                                     struct tdxsim_error *error)
{
    /* A bare word that is no file was meant as the name of a built-in profile. */
    if (find_builtin(name) || (!strpbrk(name, "./") && access(name, F_OK) != 0))
        return profile_add_builtin(profile, name, error);
    return profile_add_text(profile, NULL, 0, name, error);
}

void profile_free(struct profile *profile)
{
    free((void *)profile->cpu.lps);
    free((void *)profile->cpu.ram);
    free((void *)profile->cpu.cmrs);
    free((void *)profile->cpu.cpuid);
    free((void *)profile->cpu.msrs);
    *profile = (struct profile){0};
}
