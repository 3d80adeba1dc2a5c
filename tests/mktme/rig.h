/* A two-package memory system with some keys programmed, and a port on each package. */
#ifndef TESTS_MKTME_RIG_H
#define TESTS_MKTME_RIG_H

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "mktme/mktme.h"

enum rig_keyid {
    HOST = 0,
    SHARED = 1,
    SHARED_MAC = 2, /* With integrity. */
    SHARED_UNPROGRAMMED = 3,
    TD_A = 32,
    TD_B = 33,
};

#define AT(keyid, pa) ((uint64_t)(keyid) << 46 | (pa))

#define PAGE      (16 * MIB) /* On package 0. */
#define FAR_PAGE  (5 * GIB)  /* On package 1. */
#define HOLE_PAGE (3 * GIB)

struct rig {
    struct mktme_config config;
    struct mktme *mktme;
    struct mktme_port port;
    struct mktme_port other; /* On package 1. */
};

/* Of `options`, only the switches, the seed and the RAM count. */
struct rig *rig_new(struct mktme_config options);
void rig_free(struct rig *rig);

/* The initial state points at the options, if any; the test's state is the rig. */
int rig_setup(void **state);
int rig_teardown(void **state);

#define RIG_TEST(test, variant, options)                                                           \
    {                                                                                              \
#test variant, test, rig_setup, rig_teardown, options                                      \
    }

uint32_t key_control(enum mktme_command command, unsigned algorithm);
void rig_random_key(struct rig *rig, unsigned keyid, unsigned algorithm);

/* A whole line of one byte, by an ordinary store. */
void put_line(struct rig *rig, uint64_t hpa, uint8_t byte);
void expect_line(struct rig *rig, uint64_t hpa, uint8_t byte);
/* The load succeeds, and the line is neither zeros nor `byte`. */
void expect_garbage(struct rig *rig, uint64_t hpa, uint8_t byte);
void expect_poison(struct rig *rig, uint64_t hpa, enum mktme_poison_cause cause);
struct mktme_dram_line probe_line(struct rig *rig, uint64_t pa);

bool all_bytes(const void *bytes, size_t size, uint8_t byte);

#endif
