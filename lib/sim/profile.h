/* Platform profiles, read from JSON in layers: each changes only the keys that it has. */
#ifndef SIM_PROFILE_H
#define SIM_PROFILE_H

#include "cpu/profile.h"

#define DEFAULT_PROFILE "emr-2s"

struct json_t;

/* Zero is an empty profile. It owns its arrays. */
struct profile {
    struct cpu_profile cpu;
    char name[64];
    char origin[512]; /* Where its last layer came from, for messages. */
};

/* Adds the built-in profile of that name, or else the file. */
enum tdxsim_result profile_add_named(struct profile *profile, const char *name,
                                     struct tdxsim_error *error);
enum tdxsim_result profile_add_builtin(struct profile *profile, const char *name,
                                       struct tdxsim_error *error);
bool profile_is_builtin(const char *name);

/* `origin` names the layer in messages; and if `data` is NULL, it is the file to read. */
enum tdxsim_result profile_add_text(struct profile *profile, const void *data, size_t size,
                                    const char *origin, struct tdxsim_error *error);
enum tdxsim_result profile_add_object(struct profile *profile, struct json_t *object,
                                      const char *origin, struct tdxsim_error *error);

/* The whole profile as one layer, or NULL if memory is short. */
struct json_t *profile_to_json(const struct profile *profile);

void profile_free(struct profile *profile);

#endif
