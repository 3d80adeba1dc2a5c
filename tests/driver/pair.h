/* Two hosts, a transport in memory that can be cut or tampered with, and a guest that writes. */
#ifndef DRIVER_PAIR_H
#define DRIVER_PAIR_H

#include <string.h>

#include <tdxsim/migrate.h>

#include "support/support.h"

#define SIZE_4K UINT64_C(0x1000)
#define SIZE_2M UINT64_C(0x200000)

/* The guest counts its writes at WORLD_GPA, and makes each to one of the pages from here. */
#define DATA_GPA UINT64_C(0x40000000)

#define NEVER UINT64_MAX

#define PLAIN_TD TDXSIM_TD_CONFIG()

/* One direction. Bytes stay in `data` after they are read. */
struct pipe {
    uint8_t *data;
    size_t written, read;
    size_t capacity;  /* Of unread bytes, or 0 for any number. */
    size_t piece;     /* The most that moves in one call, or 0. */
    uint64_t cut_at;  /* The whole transport fails in place of delivering this byte. */
    uint64_t flip_at; /* This byte is delivered with a bit changed. */
    bool *cut;
};

struct host {
    struct world world; /* Its `td` is NULL while the TD is not here. */
    struct tdxsim_td *migtd;
    struct pipe out;
    struct pipe *in;
    struct tdxsim_migration *migration;
    struct tdxsim_progress progress;
    enum tdxsim_result result; /* Of the last step. */
    char error[sizeof(struct tdxsim_error)];
};

struct pair {
    struct host source, destination;
    bool cut;
    unsigned pages; /* That the guest writes to. */
};

/* A test whose `*state` points to a pair of booted hosts with migration TDs. */
#define TEST(name) cmocka_unit_test_setup_teardown(name, new_pair, free_pair)

int new_pair(void **state);
int free_pair(void **state);

/* The frame that is next to be read, or NULL. Reading must have stopped between two. */
struct frame_header *next_frame(const struct pipe *pipe);

/* Replaces a host. Either configuration may be NULL. */
void boot_host(struct host *host, const struct tdxsim_config *config,
               const struct tdxsim_migtd_config *policy);

/* Gives the source a migratable TD with the guest, and `pages` pending pages. */
void build_td(struct pair *p, struct tdxsim_td_config config, unsigned pages);

/* Starts both sides on a new transport. */
void begin(struct pair *p, struct tdxsim_migration_config config);

/* One step of a side. Returns whether it did anything. A TD that has arrived gets the guest. */
bool step(struct pair *p, struct host *host);

/* Steps both sides until neither can go on, and lets the guest write wherever it can in between. */
void settle(struct pair *p, unsigned writes);

/* The same until `host` is in `phase`. */
void settle_until(struct pair *p, unsigned writes, const struct host *host,
                  enum tdxsim_phase phase);

/* Gives each side that takes one a new transport. */
void reconnect(struct pair *p);

/* Frees both sides, and the TD that can no longer run. */
void conclude(struct pair *p);

/* A whole migration that must succeed. Afterwards the two hosts have changed roles. */
void migrate(struct pair *p, struct tdxsim_migration_config config, unsigned writes);
void swap_hosts(struct pair *p);

/* Attaches the guest, which halts after each write, to VCPU 0. */
void attach_writer(struct pair *p, struct host *host);

/* Runs VCPU 0 for that many writes, or until a migration stops it. */
void let_write(struct host *host, unsigned writes);

/* Whether the module would enter the host's TD. */
bool can_run(const struct host *host);

/* Checks every page against the guest's own count of its writes, and returns that. */
uint64_t check_memory(struct pair *p, struct host *host);

#define MIGRATION(...) TDXSIM_MIGRATION_CONFIG(__VA_ARGS__)

#define assert_phase(host, expected)                                                               \
    do {                                                                                           \
        if ((host)->progress.phase != TDXSIM_PHASE_##expected)                                     \
            fail_msg("%s is in phase %s: %s", #host, tdxsim_phase_name((host)->progress.phase),    \
                     (host)->error);                                                               \
    } while (0)

#endif
