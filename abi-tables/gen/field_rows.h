/* The rows of abi-tables/fields/, gathered into one ordered list for each scope. */
#ifndef FIELD_ROWS_H
#define FIELD_ROWS_H

#include "gen.h"

/* In the order of enum tdxsim_actor. */
#define ACTOR_COUNT 6
extern const char *const actor_keys[ACTOR_COUNT];

struct field {
    const json_t *row;
    const char *name; /* With the prefix of its VMCS, if it is in one. */
    uint64_t id;
    uint32_t key;  /* The class above the field code. */
    uint32_t span; /* The number of keys that it covers. */
    unsigned count, elements, element_size, stride;
    unsigned vm;
    bool in_vmcs;
    uint64_t read_mask[ACTOR_COUNT], write_mask[ACTOR_COUNT];
};

struct scope {
    const char *name; /* That of its file. */
    size_t count;
    struct field fields[1024];
};

/* Fills in the scope whose name is set. The VCPU's takes in its own VMCS and those of its L2 VMs.
 */
void scope_load(struct scope *scope);

/* From the ID of a field in the VMCS of L1 to that of the same field in an L2 VM's. */
#define L2_VMCS_CLASS(vm) ((UINT64_C(28) + 8 * (vm)) << 56)

#endif
