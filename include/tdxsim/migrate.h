/*
 * Live migration of a TD that the helpers built, over a byte stream that the caller supplies.
 * docs/migration.md is the guide.
 */
#ifndef TDXSIM_MIGRATE_H
#define TDXSIM_MIGRATE_H

#include <tdxsim/abi/migration.h>
#include <tdxsim/run.h>

/* ---- The migration TD, which checks its peer and exchanges the keys ---- */

/* Its policy, which is part of its MRTD. It accepts only a peer with the same. */
struct tdxsim_migtd_config {
    uint32_t size;    /* sizeof(struct tdxsim_migtd_config) */
    uint32_t min_svn; /* Of the peer's module, with the major in the upper byte. */
    const char *name; /* Up to 63 bytes. */
};

#define TDXSIM_MIGTD_CONFIG(...)                                                                   \
    ((struct tdxsim_migtd_config){.size = sizeof(struct tdxsim_migtd_config), __VA_ARGS__})

/* One serves all the TDs of a host. tdxsim_td_destroy() ends it. `config` may be NULL. */
TDXSIM_API enum tdxsim_result tdxsim_migtd_create(struct tdxsim_vmm *vmm,
                                                  const struct tdxsim_migtd_config *config,
                                                  struct tdxsim_td **migtd);

/* A TD that is to migrate needs this before tdxsim_td_finalize(), and TDXSIM_ATTR_MIGRATABLE. */
TDXSIM_API enum tdxsim_result tdxsim_migtd_bind(struct tdxsim_td *migtd, struct tdxsim_td *td);

/* ---- The transport ---- */

/*
 * A byte stream in both directions, which may block or not. Each function returns how many bytes it
 * moved; 0 if it can move none just now; or less than 0 if the stream has ended or failed.
 */
struct tdxsim_transport {
    ptrdiff_t (*send)(void *arg, const void *data, size_t size);
    ptrdiff_t (*receive)(void *arg, void *data, size_t size);
    void *arg;
};

/* A connected stream socket, which stays the caller's to close. */
TDXSIM_API struct tdxsim_transport tdxsim_socket_transport(int socket);

/* ---- One side of a migration ---- */

struct tdxsim_migration;

/* Later releases may add values. */
enum tdxsim_phase {
    TDXSIM_PHASE_HANDSHAKE = 0, /* The migration TDs exchange keys. */
    TDXSIM_PHASE_PRE_COPY = 1,  /* Memory moves while the TD runs at the source. */
    TDXSIM_PHASE_BLACKOUT = 2,  /* The TD runs nowhere. */
    TDXSIM_PHASE_POST_COPY =
        3,                     /* It runs at the destination, and the rest of its memory follows. */
    TDXSIM_PHASE_DONE = 4,     /* It is whole at the destination. */
    TDXSIM_PHASE_ABORTED = 5,  /* It stays at the source. */
    TDXSIM_PHASE_STRANDED = 6, /* This side needs the other: see tdxsim_migration_reconnect(). */
};

struct tdxsim_progress {
    uint32_t size;  /* sizeof(struct tdxsim_progress), set by the caller */
    uint32_t phase; /* enum tdxsim_phase */
    /* At the destination, NULL until the TD can run there. From then on it is the caller's. */
    struct tdxsim_td *td;
    uint64_t pages;      /* Private pages moved so far; one that moved twice counts twice. */
    uint64_t pages_left; /* To move in this round or phase, as far as this side knows. */
    uint64_t faults;     /* Writes to blocked pages, or accesses to pages that had not arrived. */
    uint64_t bundles;    /* That the module has exported or imported. */
    uint64_t bytes_sent, bytes_received;
    uint32_t round; /* Of pre-copy, from 1. */
    bool active;    /* There is more to do, if only to send a last message. */
    bool waiting;   /* The last step could do nothing until the transport moves. */
    uint8_t reserved[2];
};

#define TDXSIM_PROGRESS_INIT ((struct tdxsim_progress){.size = sizeof(struct tdxsim_progress)})

enum tdxsim_migration_flag {
    TDXSIM_MIGRATE_COLD = 1 << 0, /* No pre-copy. */
    TDXSIM_MIGRATE_POST_COPY =
        1 << 1, /* What pre-copy leaves moves after the blackout, not in it. */
};

/* `migtd` and `transport` are required. Zero is the default of the rest. */
struct tdxsim_migration_config {
    uint32_t size;  /* sizeof(struct tdxsim_migration_config) */
    uint32_t flags; /* enum tdxsim_migration_flag, for the source */
    struct tdxsim_td *migtd;
    struct tdxsim_transport transport;

    /* Called after each step that did something. It may run VCPUs. Any other answer aborts. */
    enum tdxsim_action (*on_progress)(void *arg, const struct tdxsim_progress *progress);
    void *arg;

    /* For the source: */
    uint32_t streams;      /* Memory bundles take turns on this many. The default is 1. */
    uint32_t bundle_pages; /* At most TDXSIM_MIG_LIST_ENTRIES. The default is 128. */
    uint32_t max_rounds;   /* The default is 8. */
    uint32_t settle_pages; /* Pre-copy ends once fewer than these are dirty. The default is 32. */
};

#define TDXSIM_MIGRATION_CONFIG(...)                                                               \
    ((struct tdxsim_migration_config){.size = sizeof(struct tdxsim_migration_config), __VA_ARGS__})

/* Each starts a side. Nothing is sent or received before the first step. */
TDXSIM_API enum tdxsim_result tdxsim_migration_export(struct tdxsim_td *td,
                                                      const struct tdxsim_migration_config *config,
                                                      struct tdxsim_migration **migration);
TDXSIM_API enum tdxsim_result tdxsim_migration_import(struct tdxsim_vmm *vmm,
                                                      const struct tdxsim_migration_config *config,
                                                      struct tdxsim_migration **migration);

/*
 * Moves about one bundle. `progress` may be NULL, and is filled in even after a failure.
 *
 * Once the phase is ABORTED or STRANDED every step returns the cause: TDXSIM_E_IO if the transport
 * or the peer failed, TDXSIM_E_FORMAT for bytes that make no sense, TDXSIM_E_CALL if the module or
 * the migration TD refused something, and TDXSIM_E_STATE if this side's caller aborted.
 */
TDXSIM_API enum tdxsim_result tdxsim_migration_step(struct tdxsim_migration *migration,
                                                    struct tdxsim_progress *progress);

/* Steps while it is active. A transport that moves nothing for 30 seconds counts as failed. */
TDXSIM_API enum tdxsim_result tdxsim_migration_run(struct tdxsim_migration *migration,
                                                   struct tdxsim_progress *progress);

/*
 * Leaves the TD at the source; further steps tell the peer. TDXSIM_E_STATE, with nothing changed,
 * if it is too late: the source has made the start token, or the destination has committed.
 */
TDXSIM_API enum tdxsim_result tdxsim_migration_abort(struct tdxsim_migration *migration);

/*
 * Gives a side a new transport after the old one failed. Call it on both, then step them: the
 * source learns whether the TD is its own again, or goes on with post-copy. A source that has not
 * made the start token has no need of it, and gets TDXSIM_E_STATE.
 */
TDXSIM_API enum tdxsim_result tdxsim_migration_reconnect(struct tdxsim_migration *migration,
                                                         const struct tdxsim_transport *transport);

/*
 * For a host that enters VCPUs itself, in place of tdxsim_td_run(): serves an EPT violation at a
 * private GPA. A blocked page becomes writable, and one that has not arrived is asked for next.
 * `served` says whether the migration was the cause.
 */
TDXSIM_API enum tdxsim_result tdxsim_migration_fault(struct tdxsim_migration *migration,
                                                     uint64_t gpa, bool *served);

/* Aborts it if that is still possible, and frees it. Its TD and migration TD stay. Takes NULL. */
TDXSIM_API enum tdxsim_result tdxsim_migration_free(struct tdxsim_migration *migration);

/* A name such as "pre-copy". Never NULL. */
TDXSIM_API const char *tdxsim_phase_name(enum tdxsim_phase phase);

#endif
