/*
 * What the ABI passes to bind a service TD and to migrate a TD: operands, lists and the MBMD.
 *
 * Every list is one 4 KiB page of shared memory, and entry i of each belongs to entry i of the
 * others. The lists of a memory bundle that travel to the destination, unchanged, are the GPA list,
 * the MAC lists and, if there is one, the attribute list.
 */
#ifndef TDXSIM_ABI_MIGRATION_H
#define TDXSIM_ABI_MIGRATION_H

#include <tdxsim/abi/layout.h>

/* ---- Service TDs: R8, R9 and R10 of TDH.SERVTD.BIND and PREBIND ---- */

#define TDXSIM_SERVTD_SLOTS          1
#define TDXSIM_SERVTD_TYPE_MIGRATION 0

/* Attributes. Each IGNORE flag has a field of the service TD's TDINFO hashed as zeros. */
#define TDXSIM_SERVTD_INSTANCE_BINDING     (UINT64_C(1) << 0) /* Accepted, and has no effect. */
#define TDXSIM_SERVTD_IGNORE_ATTRIBUTES    (UINT64_C(1) << 32)
#define TDXSIM_SERVTD_IGNORE_XFAM          (UINT64_C(1) << 33)
#define TDXSIM_SERVTD_IGNORE_MRTD          (UINT64_C(1) << 34)
#define TDXSIM_SERVTD_IGNORE_MRCONFIGID    (UINT64_C(1) << 35)
#define TDXSIM_SERVTD_IGNORE_MROWNER       (UINT64_C(1) << 36)
#define TDXSIM_SERVTD_IGNORE_MROWNERCONFIG (UINT64_C(1) << 37)
#define TDXSIM_SERVTD_IGNORE_RTMR(n)       (UINT64_C(1) << (38 + (n)))
#define TDXSIM_SERVTD_IGNORE_SERVTD_HASH   (UINT64_C(1) << 42)

#define TDXSIM_SERVTD_INFO_HASH_ALIGN 64 /* RDX of TDH.SERVTD.PREBIND */

/* ---- Streams ---- */

/* The first stream that is created carries the abort token back; the second is stream 0. */
#define TDXSIM_MIG_MAX_STREAMS 511
#define TDXSIM_MIG_KEY_SIZE    32 /* AES-256-GCM */
#define TDXSIM_MIG_VERSION     0

/* R10 is the index of a stream, with at most one of these flags. */
#define TDXSIM_MIG_RESUME        (UINT64_C(1) << 63) /* Go on with an interrupted call. */
#define TDXSIM_MIG_IN_ORDER_DONE (UINT64_C(1) << 63) /* TDH.EXPORT.TRACK: make the start token. */

/* ---- The MBMD, which heads every bundle ---- */

enum tdxsim_mb_type {
    TDXSIM_MB_IMMUTABLE_STATE = 0,
    TDXSIM_MB_TD_STATE = 1,
    TDXSIM_MB_VP_STATE = 2,
    TDXSIM_MB_MEMORY = 16,
    TDXSIM_MB_EPOCH_TOKEN = 32,
    TDXSIM_MB_ABORT_TOKEN = 33,
};

#define TDXSIM_MIG_MAC_SIZE 16

/* The epoch of the start token, and of all that follows it. */
#define TDXSIM_MIG_EPOCH_OUT_OF_ORDER UINT32_C(0xffffffff)

/*
 * The IV is `iv_counter`, `migs_index` and two zero bytes. The additional data is all before `mac`,
 * with those two members as zero. State pages follow in the same message, as its text. Each entry
 * of a memory bundle is a message of its own with the next `iv_counter`: the GPA list entry is the
 * additional data, and the text is the attribute list entry and then the page, where they exist.
 */
struct tdxsim_mbmd {
    uint16_t size; /* Of this structure. */
    uint16_t mig_version;
    uint16_t migs_index;
    uint8_t mb_type; /* enum tdxsim_mb_type */
    uint8_t reserved;
    uint32_t mb_counter; /* The bundle's place in its stream. An epoch token restarts the count. */
    uint32_t mig_epoch;
    uint64_t iv_counter;
    union {
        uint64_t detail;         /* All of the following; what a type does not use is zero. */
        uint64_t total_mb;       /* Epoch token: the bundles so far in all streams, itself too. */
        uint16_t num_gpas;       /* Memory */
        uint16_t vp_index;       /* VCPU state */
        uint16_t num_f_migs;     /* Immutable state: the streams that the source has. */
        uint8_t detail_bytes[8]; /* Immutable state: [4] is the count of pages of global state. */
    };
    uint8_t mac[TDXSIM_MIG_MAC_SIZE];
};

/* R8: the buffer for an MBMD, and its size in bytes, from 48 to 4095. */
#define TDXSIM_MBMD_ALIGN             128
#define TDXSIM_MBMD_BUFFER(hpa, size) ((uint64_t)(hpa) | (uint64_t)(size) << 52)

/* ---- Lists ---- */

#define TDXSIM_MIG_LIST_ENTRIES     512 /* Of 8 bytes: GPA, page and attribute lists. */
#define TDXSIM_MIG_MAC_LIST_ENTRIES 256 /* R11 has the MACs of the first half, R12 the rest. */

/* The address in an operand or an entry that names a page. */
#define TDXSIM_MIG_ADDRESS(value) ((uint64_t)(value)&UINT64_C(0x000ffffffffff000))

/* R9 of the state leaves: a list of `count` HPAs of buffers, 1 to 512. */
#define TDXSIM_PAGE_LIST(hpa, count) ((uint64_t)(hpa) | (uint64_t)((count)-1) << 55)

/* The least that the export of each state asks for. RDX says how many pages it filled. */
#define TDXSIM_MIG_IMMUTABLE_STATE_PAGES 4
#define TDXSIM_MIG_TD_STATE_PAGES        2
#define TDXSIM_MIG_VP_STATE_PAGES        9

/* R13 of TDH.IMPORT.MEM, for no list of new pages: the buffers become the TD's pages. */
#define TDXSIM_MIG_IN_PLACE UINT64_MAX

/* Flags in an entry of the buffer list (R9) or the list of new pages (R13) of the memory leaves. */
#define TDXSIM_PAGE_ENTRY_REMOVED   (UINT64_C(1) << 61) /* A cancel took this page from the TD. */
#define TDXSIM_PAGE_ENTRY_PAMT_HINT (UINT64_C(1) << 62) /* Its PAMT pages can now be removed. */
#define TDXSIM_PAGE_ENTRY_INVALID   (UINT64_C(1) << 63) /* No page, or one that was not used. */

/*
 * RCX of the leaves that take a GPA list of `count` entries, 1 to 512. It comes back with the next
 * entry to be processed, modulo 512, which is how it must go in again after an interruption.
 */
#define TDXSIM_GPA_LIST(hpa, count) ((uint64_t)(hpa) | (uint64_t)((count)-1) << 55)
#define TDXSIM_GPA_LIST_WITH_ATTRS  UINT64_C(1) /* R14 is an attribute list; L2 VMs need one. */
#define TDXSIM_GPA_LIST_FROM(index) ((uint64_t)(index) << 3)
#define TDXSIM_GPA_LIST_NEXT(rcx)   ((unsigned)((rcx) >> 3) & 0x1ffU)

/* An entry of a GPA list. The host fills in the GPA and the operation, and the module the rest. */
#define TDXSIM_GPA_ENTRY(gpa, op)      ((uint64_t)(gpa) | (uint64_t)(op) << 52)
#define TDXSIM_GPA_ENTRY_OP(entry)     ((unsigned)((entry) >> 52) & 3U)
#define TDXSIM_GPA_ENTRY_STATUS(entry) ((unsigned)((entry) >> 56) & 0x1fU)
#define TDXSIM_GPA_ENTRY_PENDING       (UINT64_C(1) << 2)          /* The page has no content. */
#define TDXSIM_GPA_ENTRY_ALIAS(vm)     (UINT64_C(1) << (6 + (vm))) /* L2 VM 1, 2 or 3 maps it. */

enum tdxsim_gpa_op {
    TDXSIM_GPA_OP_NOP = 0,     /* Also what an entry that failed becomes. */
    TDXSIM_GPA_OP_MIGRATE = 1, /* Also asks TDH.EXPORT.BLOCKW and RESTORE to act. */
    TDXSIM_GPA_OP_CANCEL = 2,
    TDXSIM_GPA_OP_REMIGRATE = 3, /* TDH.EXPORT.MEM chooses between this and MIGRATE. */
};

/* A list that is done returns TDX_SUCCESS with the count of failed entries in the low half. */
enum tdxsim_gpa_status {
    TDXSIM_GPA_STATUS_SUCCESS = 0,
    TDXSIM_GPA_STATUS_SKIPPED = 1, /* Not a failure. */
    TDXSIM_GPA_STATUS_SEPT_WALK_FAILED = 2,
    TDXSIM_GPA_STATUS_SEPT_ENTRY_BUSY_HOST_PRIORITY = 3,
    TDXSIM_GPA_STATUS_SEPT_ENTRY_STATE_INCORRECT = 4,
    TDXSIM_GPA_STATUS_TLB_TRACKING_NOT_DONE = 5,
    TDXSIM_GPA_STATUS_OP_STATE_INCORRECT = 6,
    TDXSIM_GPA_STATUS_MIGRATED_IN_CURRENT_EPOCH = 7,
    TDXSIM_GPA_STATUS_MIG_BUFFER_NOT_AVAILABLE = 8,
    TDXSIM_GPA_STATUS_NEW_PAGE_NOT_AVAILABLE = 9,
    TDXSIM_GPA_STATUS_INVALID_PAGE_MAC = 10,
    TDXSIM_GPA_STATUS_DISALLOWED_IMPORT_OVER_REMOVED = 11,
    TDXSIM_GPA_STATUS_TD_PAGE_BUSY_HOST_PRIORITY = 12,
    TDXSIM_GPA_STATUS_L2_SEPT_WALK_FAILED = 13,
    TDXSIM_GPA_STATUS_ATTR_LIST_ENTRY_INVALID = 14,
    TDXSIM_GPA_STATUS_GPA_LIST_ENTRY_INVALID = 15,
    TDXSIM_GPA_STATUS_INVALID_MIGRATION_BUFFER_HPA = 16,
};

TDXSIM_ASSERT_SIZE(tdxsim_mbmd, 48);
TDXSIM_ASSERT_OFFSET(tdxsim_mbmd, iv_counter, 16);
TDXSIM_ASSERT_OFFSET(tdxsim_mbmd, mac, 32);

#endif
