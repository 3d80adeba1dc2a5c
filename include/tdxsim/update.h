/*
 * Replacing the module while TDs live on. docs/module-update.md has the steps, for a host that
 * takes them itself.
 */
#ifndef TDXSIM_UPDATE_H
#define TDXSIM_UPDATE_H

#include <tdxsim/abi/seamldr.h>
#include <tdxsim/abi/sys.h>
#include <tdxsim/vmm.h>

/* The security version of the module that a platform boots with. The upper byte is the major. */
#define TDXSIM_BOOT_SVN 0x0103U

/* Zero is the default of every member. */
struct tdxsim_package_config {
    uint32_t size; /* sizeof(struct tdxsim_package_config) */
    uint32_t svn;  /* The default is one above TDXSIM_BOOT_SVN. */
    /* The handoff version that the module writes, and the oldest that it reads. */
    uint32_t handoff_version;
    uint32_t min_handoff_version;
    /* The path of an ELF of Intel's module. The default is the module that the platform booted. */
    const char *module;
};

#define TDXSIM_PACKAGE_CONFIG(...)                                                                 \
    ((struct tdxsim_package_config){.size = sizeof(struct tdxsim_package_config), __VA_ARGS__})

/*
 * A module as SEAMLDR.INSTALL takes it. Only Intel can sign a real one, so these carry a simulated
 * signature, and they are the only kind that a simulated platform accepts.
 */
struct tdxsim_package {
    const void *sigstruct;
    size_t sigstruct_size;
    const void *pages;
    size_t page_count;
};

/* `config` may be NULL. The package does not depend on `sim` afterwards. */
TDXSIM_API enum tdxsim_result tdxsim_package_create(struct tdxsim *sim,
                                                    const struct tdxsim_package_config *config,
                                                    struct tdxsim_package **package);
/* Takes NULL. */
TDXSIM_API void tdxsim_package_free(struct tdxsim_package *package);

enum tdxsim_update_flag {
    /* Refuse while a TD is being built or a migration call is interrupted. */
    TDXSIM_UPDATE_AVOID_SENSITIVE = 1 << 0,
};

struct tdxsim_update_config {
    uint32_t size;  /* sizeof(struct tdxsim_update_config) */
    uint32_t flags; /* enum tdxsim_update_flag */
    /* R8 for version 1 of the new module's TDH.SYS.INIT. The default is to call version 0. */
    uint64_t fatal_config;
};

#define TDXSIM_UPDATE_CONFIG(...)                                                                  \
    ((struct tdxsim_update_config){.size = sizeof(struct tdxsim_update_config), __VA_ARGS__})

/*
 * A TD-preserving update, from TDH.SYS.SHUTDOWN to TDH.SYS.UPDATE. No VCPU may be running, and no
 * other helper under way. `config` may be NULL.
 *
 * A package that cannot follow the running module is refused before that is shut down. After a
 * later failure, such as a lack of entropy, the TDs are still there: call it again.
 */
TDXSIM_API enum tdxsim_result tdxsim_vmm_update(struct tdxsim_vmm *vmm,
                                                const struct tdxsim_package *package,
                                                const struct tdxsim_update_config *config);

#endif
