/*
 * The roster of VCPUs: which TD each belongs to, its index, and its guest functions. It is learnt
 * from the SEAMCALLs that succeed, so it works with either core.
 */
#ifndef SIM_ROSTER_H
#define SIM_ROSTER_H

#include <pthread.h>
#include <stdatomic.h>

#include <tdxsim/guest.h>

#include "sim/action.h"

#define MAX_VMS 4

/* A VCPU as a snapshot holds it. */
struct vcpu_facts {
    uint64_t tdvpr;
    uint64_t tdr;
    int index;                               /* -1 until it is initialised or imported. */
    struct tdxsim_program programs[MAX_VMS]; /* `main` is NULL where there is none. */
    bool finished[MAX_VMS];
};

struct roster_vcpu {
    struct vcpu_facts facts;
    struct tdxsim_guest *guests[MAX_VMS]; /* From a function's first entry on. */
    _Atomic bool in_use;                  /* One of its functions is being run. */
};

struct roster {
    pthread_mutex_t mutex;
    struct roster_vcpu **vcpus; /* Sorted by TDVPR. */
    size_t count, room;
    _Atomic uint64_t version;  /* Changes whenever anything but `in_use` does. */
    uint64_t restored_version; /* `version` after the last restore, and the copy's that it gave. */
    uint64_t restored_from;
    _Atomic bool has_programs;
};

/* An LP's memory of its last look-up, which spares it the mutex. */
struct roster_hint {
    uint64_t tdvpr, version;
    struct roster_vcpu *vcpu;
};

struct roster_copy;

/* A SEAMCALL as it was made. The leaf is without its version. */
struct roster_call {
    uint64_t leaf, rcx, rdx;
};

/* Takes note of a SEAMCALL that succeeded. `leaf` is without its version. */
void roster_follow(struct tdxsim *sim, struct roster_call call);

/* If a SEAMCALL failed because of a VCPU on another LP, says which. Otherwise leaves `text` alone.
 */
void roster_explain(struct tdxsim *sim, struct roster_call call, uint64_t status, char *text,
                    size_t size);

/* The VCPU at `tdvpr`, or NULL. The first needs the mutex; the second needs the VCPU to be running.
 */
struct roster_vcpu *roster_find(const struct roster *roster, uint64_t tdvpr);
struct roster_vcpu *roster_find_running(struct roster *roster, uint64_t tdvpr,
                                        struct roster_hint *hint);

/* The caller frees a copy with free(). */
enum tdxsim_result roster_save(struct tdxsim *sim, struct roster_copy **copy);
enum tdxsim_result roster_restore(struct tdxsim *sim, const struct roster_copy *copy);
void roster_clear(struct roster *roster);

#endif
