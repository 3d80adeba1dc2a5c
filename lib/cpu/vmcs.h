/* The format of a VMCS region, which the architecture leaves to the CPU. */
#ifndef CPU_VMCS_H
#define CPU_VMCS_H

#include <stddef.h>

#include "cpu/vmx_defs.h"

#define VMCS_SLOTS 186
#define VMCS_NONE  UINT64_MAX /* The current-VMCS pointer while there is none. */

struct vmcs {
    uint32_t revision;
    uint32_t abort;
    uint32_t launched;
    uint32_t checked; /* The fields that rarely change have passed the VM-entry checks. */
    uint64_t slots[VMCS_SLOTS];
};

/* The fields of one width and type, which take consecutive slots. */
struct vmcs_group {
    uint64_t present;   /* A bit for each index. */
    uint64_t unchecked; /* The fields that may change without clearing `checked`. */
    uint64_t mask;      /* The width of a value. */
    uint64_t first;
};

#define VMCS_GROUP(field) ((field) >> 10)
#define VMCS_INDEX(field) (((field) >> 1) & 0x1FF)
#define VMCS_GROUPS       28
#define VMCS_BIT(field)   BIT(VMCS_INDEX(field))

#define VMCS_HOT_CONTROLS                                                                          \
    (VMCS_BIT(VMCS_ENTRY_INTR_INFO) | VMCS_BIT(VMCS_ENTRY_ERROR_CODE) |                            \
     VMCS_BIT(VMCS_ENTRY_INSN_LENGTH))
#define VMCS_HOT_GUEST_32                                                                          \
    (VMCS_BIT(VMCS_GUEST_INTERRUPTIBILITY) | VMCS_BIT(VMCS_GUEST_ACTIVITY) |                       \
     VMCS_BIT(VMCS_PREEMPTION_TIMER))
#define VMCS_HOT_GUEST_NATURAL                                                                     \
    (VMCS_BIT(VMCS_GUEST_RSP) | VMCS_BIT(VMCS_GUEST_RIP) | VMCS_BIT(VMCS_GUEST_RFLAGS) |           \
     VMCS_BIT(VMCS_GUEST_PENDING_DEBUG))

/* In the header so that the slot of a constant field is itself a constant. */
static const struct vmcs_group vmcs_groups[VMCS_GROUPS] = {
    [VMCS_GROUP(0x0000)] = {BITS(4, 0), 0, UINT16_MAX, 0},
    [VMCS_GROUP(0x0800)] = {BITS(10, 0), 0, UINT16_MAX, 5},
    [VMCS_GROUP(0x0C00)] = {BITS(6, 0), 0, UINT16_MAX, 16},
    [VMCS_GROUP(0x2000)] = {BITS(34, 0) | BITS(38, 37), 0, UINT64_MAX, 23},
    [VMCS_GROUP(0x2400)] = {BITS(1, 0), UINT64_MAX, UINT64_MAX, 62},
    [VMCS_GROUP(0x2800)] = {BITS(12, 0), 0, UINT64_MAX, 64},
    [VMCS_GROUP(0x2C00)] = {BITS(3, 0), 0, UINT64_MAX, 77},
    [VMCS_GROUP(0x4000)] = {BITS(19, 0), VMCS_HOT_CONTROLS, UINT32_MAX, 81},
    [VMCS_GROUP(0x4400)] = {BITS(7, 0), UINT64_MAX, UINT32_MAX, 101},
    [VMCS_GROUP(0x4800)] = {BITS(21, 0) | BIT(23), VMCS_HOT_GUEST_32, UINT32_MAX, 109},
    [VMCS_GROUP(0x4C00)] = {BIT(0), 0, UINT32_MAX, 133},
    [VMCS_GROUP(0x6000)] = {BITS(7, 0), UINT64_MAX, UINT64_MAX, 134},
    [VMCS_GROUP(0x6400)] = {BITS(5, 0), UINT64_MAX, UINT64_MAX, 142},
    [VMCS_GROUP(0x6800)] = {BITS(22, 0), VMCS_HOT_GUEST_NATURAL, UINT64_MAX, 148},
    [VMCS_GROUP(0x6C00)] = {BITS(14, 0), 0, UINT64_MAX, 171},
};

/* Whether `field` encodes a whole field, as opposed to none or the upper half of one. */
static inline bool vmcs_is_field(uint64_t field)
{
    const uint64_t spare = ~(VMCS_ENCODING_WIDTH | VMCS_ENCODING_TYPE | BITS(6, 1));

    return (field & spare) == 0 && (vmcs_groups[VMCS_GROUP(field)].present & VMCS_BIT(field));
}

static inline bool vmcs_is_exit_information(uint64_t field)
{
    return (field & VMCS_ENCODING_TYPE) == (VMCS_EXIT_REASON & VMCS_ENCODING_TYPE);
}

/* These take a whole field that exists. */
static inline uint64_t vmcs_get(const struct vmcs *vmcs, uint32_t field)
{
    return vmcs->slots[vmcs_groups[VMCS_GROUP(field)].first + VMCS_INDEX(field)];
}

static inline void vmcs_set(struct vmcs *vmcs, uint32_t field, uint64_t value)
{
    const struct vmcs_group *group = &vmcs_groups[VMCS_GROUP(field)];
    uint64_t *slot = &vmcs->slots[group->first + VMCS_INDEX(field)];

    value &= group->mask;
    if (!(group->unchecked & VMCS_BIT(field)) && *slot != value)
        vmcs->checked = false;
    *slot = value;
}

static inline void vmcs_change(struct vmcs *vmcs, uint32_t field, uint64_t clear, uint64_t set)
{
    vmcs_set(vmcs, field, (vmcs_get(vmcs, field) & ~clear) | set);
}

/* The secondary and tertiary controls count as zero unless a primary control activates them. */
static inline uint64_t vmcs_proc2(const struct vmcs *vmcs)
{
    bool active = vmcs_get(vmcs, VMCS_PROC_CONTROLS) & PROC_SECONDARY_CONTROLS;

    return active ? vmcs_get(vmcs, VMCS_PROC2_CONTROLS) : 0;
}

static inline uint64_t vmcs_proc3(const struct vmcs *vmcs)
{
    bool active = vmcs_get(vmcs, VMCS_PROC_CONTROLS) & PROC_TERTIARY_CONTROLS;

    return active ? vmcs_get(vmcs, VMCS_PROC3_CONTROLS) : 0;
}

/* These take any number, and return false if it encodes no field. */
bool vmcs_read(const struct vmcs *vmcs, uint64_t encoding, uint64_t *value);
bool vmcs_write(struct vmcs *vmcs, uint64_t encoding, uint64_t value);

#endif
