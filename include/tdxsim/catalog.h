/*
 * The leaves, metadata fields and states of the ABI as data, for decoders and fuzzers.
 *
 * Descriptors are static and read-only. Later releases may add members at their ends, so use them
 * through the pointers that these calls return, and add values to the enums.
 */
#ifndef TDXSIM_CATALOG_H
#define TDXSIM_CATALOG_H

#include <tdxsim/base.h>

/* ---- Leaves ---- */

enum tdxsim_side {
    TDXSIM_SIDE_HOST = 0,  /* SEAMCALL, P-SEAMLDR's leaves included */
    TDXSIM_SIDE_GUEST = 1, /* TDCALL */
};

/* What a register holds. Some kinds have flags in the bits that the value leaves free. */
enum tdxsim_kind {
    TDXSIM_KIND_NUMBER = 0,
    TDXSIM_KIND_FLAGS = 1,
    TDXSIM_KIND_TDR = 2,           /* The HPA of a TDR page. */
    TDXSIM_KIND_TDVPR = 3,         /* The HPA of a TDVPR page. */
    TDXSIM_KIND_FREE_PAGE = 4,     /* The HPA of a page that the module is to take. */
    TDXSIM_KIND_HPA = 5,           /* The HPA of a page of any type. */
    TDXSIM_KIND_HPA_LEVEL = 6,     /* An HPA, with a page size in bits 2:0. */
    TDXSIM_KIND_SHARED_BUFFER = 7, /* The HPA of host memory that the module reads or writes. */
    TDXSIM_KIND_GPA = 8,           /* An address in the guest's memory. */
    TDXSIM_KIND_GPA_LEVEL = 9,     /* A GPA, with a Secure EPT level in bits 2:0. */
    TDXSIM_KIND_FIELD_ID = 10,     /* In the leaf's `scope`. */
    TDXSIM_KIND_KEYID = 11,        /* In bits 15:0. */
    TDXSIM_KIND_SEPT_ENTRY = 12,   /* A Secure EPT entry, as the architecture shows it. */
    TDXSIM_KIND_SEPT_STATE = 13,   /* A level in bits 2:0, a state in 15:8 and a VM in 17:16. */
    TDXSIM_KIND_PAGE_TYPE = 14,    /* A TDXSIM_PT_ value. */
    TDXSIM_KIND_MBMD = 15,         /* The HPA of a migration bundle's header; its size in 63:52. */
    TDXSIM_KIND_PAGE_LIST = 16,    /* The HPA of a list of HPAs; its last index in 63:55. */
    TDXSIM_KIND_GPA_LIST = 17,     /* The HPA of a list of GPAs; its first and last index. */
    TDXSIM_KIND_STREAM = 18,       /* A migration stream's index, and flags such as RESUME. */
    TDXSIM_KIND_BINDING = 19,      /* A service TD's handle on its target. */
};

struct tdxsim_operand_info {
    const char *name; /* Such as "tdr". */
    unsigned reg;     /* An index into tdxsim_regs.gpr. */
    enum tdxsim_kind kind;
};

enum tdxsim_scope {
    TDXSIM_SCOPE_GLOBAL = 0,
    TDXSIM_SCOPE_TD = 1,
    TDXSIM_SCOPE_VCPU = 2,
};

struct tdxsim_leaf_info {
    const char *name;    /* Such as "TDH.MNG.CREATE". */
    const char *summary; /* One sentence. */
    uint64_t number;     /* RAX for version 0. */
    unsigned max_version;
    uint32_t extension;      /* The enum tdxsim_extension that enables it, or 0. */
    bool provisional;        /* Its number or its operands are not known to be Intel's. */
    enum tdxsim_scope scope; /* Of its TDXSIM_KIND_FIELD_ID operands, if it has any. */
    /* Each ends in NULL. They cover every version, and outputs that only a failure sets. */
    const struct tdxsim_operand_info *const *inputs;
    const struct tdxsim_operand_info *const *outputs;
};

/* The leaf that RAX selects, whatever the version; NULL if there is none. */
TDXSIM_API const struct tdxsim_leaf_info *tdxsim_leaf_find(enum tdxsim_side side, uint64_t rax);

/* For going through them all: NULL once `index` is past the last. */
TDXSIM_API const struct tdxsim_leaf_info *tdxsim_leaf_at(enum tdxsim_side side, size_t index);

/* The name of the leaf that RAX selects. Never NULL: "unknown leaf" if need be. */
TDXSIM_API const char *tdxsim_leaf_name(enum tdxsim_side side, uint64_t rax);

/* ---- Metadata fields ---- */

/* Who reads or writes a field. */
enum tdxsim_actor {
    TDXSIM_ACTOR_HOST = 0,       /* The host of a production TD, or of none. */
    TDXSIM_ACTOR_DEBUG_HOST = 1, /* The host of a TD that has ATTRIBUTES.DEBUG. */
    TDXSIM_ACTOR_GUEST = 2,
    TDXSIM_ACTOR_MIGTD = 3,     /* A bound migration TD. */
    TDXSIM_ACTOR_IMMUTABLE = 4, /* The export (read) and import (write) of immutable state. */
    TDXSIM_ACTOR_MUTABLE = 5,   /* The same for the state of a paused TD and of its VCPUs. */
};

#define TDXSIM_ACTOR_SLOTS 8

/* A field, or an array of `count` like fields. Element n has the ID `id` + n * `stride`. */
struct tdxsim_field_info {
    const char *name;
    uint64_t id;
    uint16_t count;
    uint8_t elements; /* In each field. */
    uint8_t element_size;
    uint8_t stride;
    uint8_t vm; /* The L2 VM that a TD must have for the field to exist, or 0. */
    /* The bits of an element that each enum tdxsim_actor may read and write. */
    uint64_t read_mask[TDXSIM_ACTOR_SLOTS];
    uint64_t write_mask[TDXSIM_ACTOR_SLOTS];
};

/* The field that an element's ID lies in, going by its class and code alone; or NULL. */
TDXSIM_API const struct tdxsim_field_info *tdxsim_field_find(enum tdxsim_scope scope, uint64_t id);

/* For going through a scope in the order of its IDs: NULL once `index` is past the last. */
TDXSIM_API const struct tdxsim_field_info *tdxsim_field_at(enum tdxsim_scope scope, size_t index);

/* ---- States. Each gives NULL for a value that the ABI does not use. ---- */

/* Such as "TDVPR". */
TDXSIM_API const char *tdxsim_page_type_name(uint64_t type);

/* Such as "RUNNABLE". */
TDXSIM_API const char *tdxsim_op_state_name(uint64_t state);

/* Such as "PENDING_BLOCKED". */
TDXSIM_API const char *tdxsim_sept_state_name(uint64_t state);

#endif
