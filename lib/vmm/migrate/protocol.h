/*
 * The payloads of frames. A bundle is an MBMD and then its pages; in a memory bundle the GPA list,
 * the MACs and, for a TD with L2 VMs, the attributes come between them. FRAME_SHARED is pairs of a
 * GPA and a page, FRAME_MISSING and FRAME_REQUEST are GPAs, and the rest are below or empty.
 */
#ifndef VMM_MIGRATE_PROTOCOL_H
#define VMM_MIGRATE_PROTOCOL_H

#include "vmm/migrate/migtd.h"

#define PROTOCOL_VERSION 1U

struct hello {
    uint32_t version;
    uint32_t l2_vms;
    uint32_t streams;
    uint32_t bundle_pages;
    struct migtd_offer offer;
};

struct welcome {
    struct migtd_offer offer;
    struct migtd_sealed_key key;
};

struct phase_change {
    uint32_t round;
    uint32_t blackout;
};

struct shared_page {
    uint64_t gpa;
    uint8_t data[PAGE_BYTES];
};

/* What the host, rather than the module, knows of a VCPU. */
struct vcpu_record {
    uint32_t index;
    uint32_t event_vector;
    uint64_t posted[4];
    struct tdxsim_regs answer;
};

struct failure {
    struct tdxsim_mbmd abort_token; /* Its `size` is 0 if there is none. */
    char message[400];
};

#endif
