/* What a completion status in RAX means. These calls need no platform, and any thread may make
 * them. */
#ifndef TDXSIM_STATUS_H
#define TDXSIM_STATUS_H

#include <tdxsim/abi/constants.h>
#include <tdxsim/catalog.h>

/* A status without its details, for comparing with a constant such as TDXSIM_TDX_OPERAND_BUSY. */
#define TDXSIM_STATUS_CODE(status) ((status)&UINT64_C(0xFFFFFFFF00000000))

/* The flags of a status. */
#define TDXSIM_STATUS_ERROR           (UINT64_C(1) << 63)
#define TDXSIM_STATUS_NON_RECOVERABLE (UINT64_C(1) << 62)
#define TDXSIM_STATUS_FATAL           (UINT64_C(1) << 61)
#define TDXSIM_STATUS_HOST_HINT       (UINT64_C(1) << 60)

/* What bits 31:0 of a status hold. Later releases may add values. */
enum tdxsim_detail {
    TDXSIM_DETAIL_NONE = 0,
    TDXSIM_DETAIL_OPERAND = 1,     /* A TDXSIM_OPERAND_ ID. */
    TDXSIM_DETAIL_EXIT_REASON = 2, /* A VMX exit reason, flags included. */
    TDXSIM_DETAIL_MSR = 3,
    TDXSIM_DETAIL_VMCS_FIELD = 4,
    TDXSIM_DETAIL_OP_STATE = 5,
    TDXSIM_DETAIL_OTHER = 6, /* An index, a level or the like: see `cause`. */
};

/* The strings are static. */
struct tdxsim_status_info {
    uint32_t size; /* sizeof(struct tdxsim_status_info), set by the caller */
    bool known;
    bool error;
    bool recoverable; /* Of an error: the same call may succeed later. */
    bool fatal;       /* The TD cannot go on, and is to be torn down. */
    bool host_hint;   /* The host said that it could not resolve the condition. */
    enum tdxsim_detail detail_kind;
    uint32_t detail;         /* Bits 31:0. */
    const char *detail_name; /* Of the operand, exit reason, VMCS field or state; or NULL. */
    const char *name;
    const char *class_name;
    const char *cause; /* What usually leads to it. */
};

/* Such as "TDX_OPERAND_BUSY", whatever the details. Never NULL: "unknown status" if need be. */
TDXSIM_API const char *tdxsim_status_name(uint64_t status);

/* Takes a status apart. Fails, with TDXSIM_E_ARGUMENT, only if `info` is NULL or too small. */
TDXSIM_API enum tdxsim_result tdxsim_status_explain(uint64_t status,
                                                    struct tdxsim_status_info *info);

/* Room for the text of any status, from any of the next three calls. */
#define TDXSIM_STATUS_TEXT_SIZE 1024

/*
 * The name and the details in a few words: "TDX_OPERAND_BUSY (operand RCX)". An unknown status is
 * given in hex. Like snprintf(), returns the length of the whole text and writes what fits.
 */
TDXSIM_API size_t tdxsim_status_format(uint64_t status, char *text, size_t size);

/*
 * The same, as `leaf` means it. The details of TDX_SUCCESS are an exit reason unless the leaf takes
 * a GPA list, when they count the entries that failed. `leaf` may be NULL.
 */
TDXSIM_API size_t tdxsim_status_format_for(const struct tdxsim_leaf_info *leaf, uint64_t status,
                                           char *text, size_t size);

/* The same for all that is known of it, in several lines, as `tdxsim explain` prints it. */
TDXSIM_API size_t tdxsim_status_describe(uint64_t status, char *text, size_t size);

/* Finds a status by its name, in any case and with or without "TDX_". False if there is none. */
TDXSIM_API bool tdxsim_status_from_name(const char *name, uint64_t *status);

/* Such as "RCX" or "SEPT_TREE", or NULL for a number that is no operand ID. */
TDXSIM_API const char *tdxsim_operand_name(uint32_t operand);

/* Such as "EPT_VIOLATION", or NULL for an unknown reason. Bits 31:16 are ignored. */
TDXSIM_API const char *tdxsim_exit_reason_name(uint32_t reason);

#endif
