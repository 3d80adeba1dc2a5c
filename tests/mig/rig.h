/* Two platforms with a TD between them, and the stages of a migration that goes well. */
#ifndef MIG_RIG_H
#define MIG_RIG_H

#include "mig/side.h"

#define RIG_BUNDLES 6U

/* The status of a failure that ends an import. */
#define FATAL(status) ((status) | TDXSIM_STATUS_FATAL)

struct rig_config {
    unsigned pages; /* The default is 4. */
    unsigned vcpus; /* The default is 1. */
    unsigned l2_vms;
    unsigned options; /* enum host_option */
};

struct rig {
    struct side from;
    struct side to;
    unsigned pages;
    uint64_t key[4];                    /* Of the session, from source to destination. */
    struct bundle bundles[RIG_BUNDLES]; /* For the test. */
    struct bundle own;                  /* For the stages below. */
};

/* cmocka's fixtures: the rig starts out empty. */
int rig_setup(void **state);
int rig_teardown(void **state);
#define RIG_TEST(test) cmocka_unit_test_setup_teardown(test, rig_setup, rig_teardown)

/* A running source and an empty destination, each with its streams and its migration TD's key. */
#define RIG(state, ...) rig_create(*(state), (struct rig_config){__VA_ARGS__})
struct rig *rig_create(struct rig *rig, struct rig_config config);

/* Gives the destination platform a new empty TD, and exchanges new keys with it. */
void rig_new_destination(struct rig *rig);

#define assert_from(rig, call, status) assert_status((rig)->from.host.sim, call, status)
#define assert_to(rig, call, status)   assert_status((rig)->to.host.sim, call, status)
#define assert_op_state(side, state)                                                               \
    assert_int_equal(raw_td_field(&(side)->td, TDXSIM_MD_TD_OP_STATE), TDXSIM_OP_STATE_##state)
#define assert_page_state(side, page, state)                                                       \
    assert_int_equal(raw_td_sept_state(&(side)->td, page), TDXSIM_SEPT_STATE_##state)
#define assert_entry(entry, op, status)                                                            \
    assert_int_equal((entry) >> 52, TDXSIM_GPA_STATUS_##status << 4 | TDXSIM_GPA_OP_##op)

/* ---- Stages. After each, at most one of the two copies may be able to run. ---- */

void rig_start(struct rig *rig); /* The immutable state, and the destination's tables. */
void rig_block(struct rig *rig, unsigned first, unsigned count); /* With TLB tracking. */
void rig_unblock(struct rig *rig, unsigned page);
void rig_send(struct rig *rig, unsigned first, unsigned count); /* On stream 0. */
void rig_next_epoch(struct rig *rig);
void rig_pause(struct rig *rig);
void rig_send_state(struct rig *rig); /* Of the TD and of its VCPUs. */
void rig_send_start_token(struct rig *rig);
void rig_commit(struct rig *rig);
void rig_end(struct rig *rig);

/* From rig_pause() to the start token, and to the end. */
void rig_switch_over(struct rig *rig);
void rig_finish(struct rig *rig);

/* Exports pages of a paused TD, or ones that are blocked, into bundle `slot` of the rig. */
struct bundle *rig_export(struct rig *rig, unsigned slot, unsigned first, unsigned count);

/* Checks that the pages are as the source was built. */
void assert_pages_intact(const struct side *side, unsigned first, unsigned count);

#endif
