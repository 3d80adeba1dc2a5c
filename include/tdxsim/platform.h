/*
 * Creating a platform, and what applies to it as a whole.
 *
 * A new platform is a server just after boot: the module is loaded but not initialised, and every
 * logical processor (LP) is in VMX root operation. Platforms share nothing, and a given
 * configuration and sequence of calls always gives the same results.
 *
 * Threads may use one platform at the same time. Calls on different LPs run in parallel, and calls
 * on one LP take turns.
 */
#ifndef TDXSIM_PLATFORM_H
#define TDXSIM_PLATFORM_H

#include <tdxsim/base.h>

struct tdxsim_image;

enum tdxsim_integrity {
    TDXSIM_INTEGRITY_OF_PROFILE = 0,
    TDXSIM_INTEGRITY_CRYPTOGRAPHIC = 1,
    TDXSIM_INTEGRITY_LOGICAL = 2,
};

enum tdxsim_config_flag {
    /* Encrypt at every store, not only when the ciphertext can be seen. Same results, slower. */
    TDXSIM_EAGER_ENCRYPTION = 1 << 0,
    /* Keep dirty cache lines for each KeyID until they are written back. */
    TDXSIM_DIRTY_LINES = 1 << 1,
    /* KeyIDs are partitioned, but firmware loaded no module. */
    TDXSIM_NO_MODULE = 1 << 2,
    /* LPs start outside VMX operation. */
    TDXSIM_VMX_OFF = 1 << 3,
    /* Take no notice of the environment variables TDXSIM_MODULE and TDXSIM_TRACE. */
    TDXSIM_IGNORE_ENVIRONMENT = 1 << 4,
    /* Use the built-in core even if TDXSIM_MODULE is set. */
    TDXSIM_BUILTIN_CORE = 1 << 5,
};

/* Zero is the default of every member. docs/profiles.md describes profiles. */
struct tdxsim_config {
    uint32_t size;  /* sizeof(struct tdxsim_config) */
    uint32_t flags; /* enum tdxsim_config_flag */
    uint64_t seed;  /* Of all entropy, and of the platform's own keys. */

    /* The name of a built-in profile or the path of a profile file. The default is "emr-2s". */
    const char *profile;
    /* A profile as text. It changes `profile` in the keys that it has. */
    const char *profile_json;
    /* The path of an ELF of Intel's module, to run in place of the built-in core. */
    const char *module;
    /* The path of a trace to record. */
    const char *trace;

    uint32_t integrity;  /* enum tdxsim_integrity */
    uint32_t extensions; /* enum tdxsim_extension */

    /* In place of `module`, an ELF that is open already: see tdxsim/image.h. */
    struct tdxsim_image *image;
};

#define TDXSIM_CONFIG(...)                                                                         \
    ((struct tdxsim_config){.size = sizeof(struct tdxsim_config), __VA_ARGS__})

/* `config` and `error` may be NULL. */
TDXSIM_API enum tdxsim_result tdxsim_create(const struct tdxsim_config *config, struct tdxsim **sim,
                                            struct tdxsim_error *error);

/* Frees the platform with its snapshots and guest functions. No call may be under way. Takes NULL.
 */
TDXSIM_API void tdxsim_destroy(struct tdxsim *sim);

/* Why this thread's last refused call was refused. Valid until the thread's next call. */
TDXSIM_API const char *tdxsim_last_error(struct tdxsim *sim);

/* What firmware tells an operating system. The pointers last as long as the platform. */
struct tdxsim_platform_info {
    uint32_t size; /* sizeof(struct tdxsim_platform_info), set by the caller */
    uint32_t lp_count;
    uint32_t package_count;
    uint32_t integrity; /* enum tdxsim_integrity */
    uint32_t extensions;
    uint32_t keyid_shift; /* The lowest address bit of the KeyID. */
    uint32_t first_private_keyid;
    uint32_t private_keyid_count;
    uint32_t ram_count;
    uint32_t cmr_count;
    const struct tdxsim_range *ram;
    const struct tdxsim_range *cmrs;
    const char *profile; /* Its name. */
    const char *module;  /* The path of the image, or NULL for the built-in core. */
};

TDXSIM_API enum tdxsim_result tdxsim_platform_info(struct tdxsim *sim,
                                                   struct tdxsim_platform_info *info);

struct tdxsim_lp_info {
    uint32_t size; /* sizeof(struct tdxsim_lp_info), set by the caller */
    uint32_t package;
    uint32_t x2apic_id;
    bool in_guest;
    uint8_t reserved[3];
};

TDXSIM_API enum tdxsim_result tdxsim_lp_info(struct tdxsim *sim, unsigned lp,
                                             struct tdxsim_lp_info *info);

/* Moves the virtual time-stamp counter of every LP forward. */
TDXSIM_API enum tdxsim_result tdxsim_advance_tsc(struct tdxsim *sim, uint64_t cycles);

/*
 * A snapshot holds memory, keys, every LP and the TSC. Any number can be alive, and each can be
 * restored any number of times, at a cost in proportion to the pages written since.
 *
 * No other call may be under way. A C stack is not platform state, so taking a snapshot is refused
 * while a guest function is suspended part-way; restoring one abandons such a function. The helpers
 * of tdxsim/vmm.h go back with the platform, within the limits in docs/testing-a-hypervisor.md.
 */
struct tdxsim_snapshot;

TDXSIM_API enum tdxsim_result tdxsim_snapshot_take(struct tdxsim *sim,
                                                   struct tdxsim_snapshot **snapshot);
TDXSIM_API enum tdxsim_result tdxsim_snapshot_restore(struct tdxsim *sim,
                                                      const struct tdxsim_snapshot *snapshot);
TDXSIM_API void tdxsim_snapshot_free(struct tdxsim *sim, struct tdxsim_snapshot *snapshot);

#endif
