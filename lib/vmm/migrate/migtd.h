/* The migration TD: what its host asks of it, and what it says to its peer. */
#ifndef VMM_MIGRATE_MIGTD_H
#define VMM_MIGRATE_MIGTD_H

#include <tdxsim/abi/report.h>
#include <tdxsim/migrate.h>

#include "vmm/td.h"

#define MIGTD_SESSIONS 64U

/* Its memory, a page each. The mailbox is shared. */
#define MIGTD_POLICY_GPA   0x1000U
#define MIGTD_SESSIONS_GPA 0x2000U
#define MIGTD_SCRATCH_GPA  0x3000U
#define MIGTD_MAILBOX_GPA  0x4000U

struct migtd_policy {
    char product[32];
    char name[64];
    uint32_t min_svn;
};

/* A migration TD's proof of who it is. REPORTDATA is the hash of `claims`. */
struct migtd_offer {
    struct tdxsim_tdreport report;
    struct migtd_claims {
        uint8_t public_key[32]; /* X25519, for this session alone. */
        /* DEPARTURE: this stands for a quote. Whoever knows the seed can check the report's MAC. */
        uint64_t platform_seed;
        uint16_t min_version, max_version;
        uint32_t is_source;
    } claims;
};

/* A migration key, under AES-256-GCM. */
struct migtd_sealed_key {
    uint8_t ciphertext[TDXSIM_MIG_KEY_SIZE];
    uint8_t tag[TDXSIM_MIG_MAC_SIZE];
};

/* A session runs each once, in this order. */
enum migtd_command {
    MIGTD_OFFER, /* Makes `own`. */
    MIGTD_SEAL, /* Checks `peer`, and puts the target's encryption key in place of the peer's `key`.
                 */
    MIGTD_OPEN, /* Makes the peer's `key` the target's decryption key. */
};

struct migtd_mailbox {
    uint32_t command; /* enum migtd_command */
    uint32_t session;
    uint64_t handle, uuid[4]; /* From TDH.SERVTD.BIND. */
    struct migtd_offer own;   /* The host fills in `platform_seed` and `is_source`. */
    struct migtd_offer peer;
    struct migtd_sealed_key key;
    char refusal[200]; /* Empty if the command was carried out. */
};

/* Serves one command and returns, so that between commands the platform can take a snapshot. */
void migtd_main(struct tdxsim_guest *guest, void *arg);

/* The host's side of a session. */
struct migtd_session {
    struct tdxsim_td *migtd;
    struct migtd_mailbox mailbox;
};

enum tdxsim_result migtd_open(struct migtd_session *session, struct tdxsim_td *migtd);
void migtd_close(struct migtd_session *session);

/* Binds the session to `target`, and runs MIGTD_OFFER. */
enum tdxsim_result migtd_offer(struct migtd_session *session, struct tdxsim_td *target,
                               bool is_source);
enum tdxsim_result migtd_ask(struct migtd_session *session, enum migtd_command command);

#endif
