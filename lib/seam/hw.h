/*
 * The instruction set of the built-in module: all that lib/module may call outside itself.
 *
 * An `hpa` carries its KeyID in its upper bits. An instruction that faults (a machine check on
 * poison, #GP on an MSR, a failed VMREAD) does not return: the core's exception handler runs, and
 * SEAM shuts down. The hw_try_ forms report the fault instead.
 */
#ifndef SEAM_HW_H
#define SEAM_HW_H

#include <tdxsim/base.h>

#include "seam/hw_crypto.h"

struct lp;

/* ---- What the loader and the transition into SEAM leave for the module ---- */

#define HW_MAX_CMRS     32
#define HW_MAX_PACKAGES 8

/* What MCHECK and P-SEAMLDR tell the module. */
struct hw_sysinfo {
    uint32_t lp_count;
    uint32_t package_count;
    uint32_t package_fms[HW_MAX_PACKAGES]; /* CPUID(1).EAX of each package */
    bool smrr2_not_supported;
    bool tdx_without_integrity;
    bool no_downgrade;
    uint16_t module_hv;
    uint16_t min_update_hv;
    uint16_t handoff_pages;
    uint32_t extensions; /* enum tdxsim_extension: the options that this module was built with */
    struct tdxsim_range cmrs[HW_MAX_CMRS];
};

/* The same for every entry on one LP. On hardware, FS and GS lead to these. */
struct hw_context {
    struct tdxsim_regs *gprs; /* Shared, as on hardware, by host, module and guest. */
    const struct hw_sysinfo *sysinfo;
    uint64_t global_hpa;
    uint64_t local_hpa;
    uint64_t handoff_hpa;
    unsigned lp_index;
    bool lock_hints; /* Whether the CPU heeds hw_lock_hint(). */
    bool alone;      /* No other LP can run during this entry, so an atomic needs no LOCK prefix. */
};

const struct hw_context *hw_context(struct lp *lp);

/* ---- Memory. A range lies in one 4 KiB page; a pointer lasts until the core returns. ---- */

/* Both count as a load of every line in the range, so map no more than is used. */
const void *hw_map_ro(struct lp *lp, uint64_t hpa, size_t size);
void *hw_map_rw(struct lp *lp, uint64_t hpa, size_t size);

/*
 * As hw_map_rw(), for the module's global, local and handoff data. No other instruction stores
 * there, so the module can trust that data wherever a damaged control page may point.
 */
void *hw_map_own(struct lp *lp, uint64_t hpa, size_t size);

/* Loads a whole page that is looked through at once: later stores to it need not show. */
const void *hw_glance(struct lp *lp, uint64_t page_hpa);

/* MOVDIR64B over a whole page, which the caller must fill; what it held is not read. */
void *hw_map_overwrite(struct lp *lp, uint64_t page_hpa);

/* MOVDIR64B of `low`, `high`, `low`, ... over any number of whole lines, across pages too. */
void hw_fill(struct lp *lp, uint64_t hpa, uint64_t size, uint64_t low, uint64_t high);

/* Loads one page and stores it to another with MOVDIR64B. They may be one page under two KeyIDs. */
void hw_copy_page(struct lp *lp, uint64_t to_hpa, uint64_t from_hpa);

void hw_clflush(struct lp *lp, uint64_t hpa, uint64_t size);

/* ---- Locked operations: XACQUIRE and XRELEASE hints, which change no architectural state ---- */

enum hw_lock_event {
    HW_LOCK_TRY,
    HW_LOCK_WON,
    HW_LOCK_LOST,
    HW_LOCK_RELEASED,
};

struct hw_lock {
    void *word;
    uint8_t size;       /* 2 or 8 bytes */
    bool exclusive;     /* The mode that is asked for. */
    uint32_t operand;   /* The operand ID that a busy status would name. */
    uint64_t held_bit;  /* Set in the word while one owner has it. */
    uint64_t busy_bits; /* All clear while nobody has it. */
};

void hw_lock_hint(struct lp *lp, enum hw_lock_event event, const struct hw_lock *lock);

/* ---- Registers ---- */

struct tdxsim_cpuid hw_cpuid(struct lp *lp, uint32_t leaf, uint32_t subleaf);
uint64_t hw_rdmsr(struct lp *lp, uint32_t msr);
void hw_wrmsr(struct lp *lp, uint32_t msr, uint64_t value);
bool hw_try_wrmsr(struct lp *lp, uint32_t msr, uint64_t value);
uint64_t hw_rdtsc(struct lp *lp);
bool hw_rdrand(struct lp *lp, uint64_t *value);
bool hw_rdseed(struct lp *lp, uint64_t *value);

enum hw_register {
    HW_CR2,
    HW_CR8,
    HW_DR0,
    HW_DR1,
    HW_DR2,
    HW_DR3,
    HW_DR6,
    HW_XCR0,
};

uint64_t hw_get(struct lp *lp, enum hw_register reg);
void hw_set(struct lp *lp, enum hw_register reg, uint64_t value);
void hw_get_xmm(struct lp *lp, unsigned index, uint64_t value[2]);
void hw_set_xmm(struct lp *lp, unsigned index, const uint64_t value[2]);

/* A compacted XSAVE area that starts at the first of these pages and runs on through the rest. */
#define HW_XSAVE_PAGES 3

void hw_xsaves(struct lp *lp, const uint64_t page_hpas[HW_XSAVE_PAGES], uint64_t mask);
bool hw_try_xrstors(struct lp *lp, const uint64_t page_hpas[HW_XSAVE_PAGES], uint64_t mask);
/* XRSTORS from an area whose XSTATE_BV is zero. */
void hw_xrstors_init(struct lp *lp, uint64_t mask);

/* ---- VMX. Fields are named in cpu/vmx_defs.h. ---- */

uint64_t hw_vmread(struct lp *lp, uint32_t field);
void hw_vmwrite(struct lp *lp, uint32_t field, uint64_t value);
bool hw_try_vmread(struct lp *lp, uint32_t field, uint64_t *value);
bool hw_try_vmwrite(struct lp *lp, uint32_t field, uint64_t value);
void hw_vmptrld(struct lp *lp, uint64_t hpa);
void hw_vmptrld_seam(struct lp *lp); /* This LP's SEAM transfer VMCS. */
void hw_vmclear(struct lp *lp, uint64_t hpa);
void hw_invept(struct lp *lp, unsigned type, uint64_t eptp);
bool hw_try_invvpid(struct lp *lp, unsigned type, uint16_t vpid, uint64_t linear);

/*
 * The ways out. After one the core returns at once, and a VM exit calls it afresh; that includes a
 * VM entry that fails on guest state. hw_vmenter() returns false for VMfail, still in the module.
 */
bool hw_vmenter(struct lp *lp, bool launch);
void hw_seamret(struct lp *lp);
_Noreturn void hw_shutdown(struct lp *lp);

/* ---- Keys and reports. Each returns the instruction's RAX, which is 0 for success. ---- */

uint64_t hw_pconfig(struct lp *lp, uint16_t keyid, uint32_t control, const uint8_t data_key[64],
                    const uint8_t tweak_key[64]);

enum hw_seamops_status {
    HW_SEAMOPS_SUCCESS = 0,
    HW_SEAMOPS_INPUT_ERROR = 1,
    HW_SEAMOPS_ENTROPY_ERROR = 2,
    HW_SEAMOPS_DATABASE_ERROR = 3,
    HW_SEAMOPS_INVALID_CPUSVN = 4,
    HW_SEAMOPS_INVALID_REPORTMAC = 5,
};

struct hw_seamdb_ref {
    uint64_t index;
    uint64_t nonce[4];
};

uint64_t hw_seamops_capabilities(struct lp *lp);
uint64_t hw_seamdb_getref(struct lp *lp, struct hw_seamdb_ref *ref, uint64_t *db_size);
/* Writes REPORTMACSTRUCT and TEE_TCB_INFO. */
uint64_t hw_seamdb_report(struct lp *lp, uint8_t report[495], uint32_t type, const uint8_t data[64],
                          const uint8_t tee_info_hash[48], const struct hw_seamdb_ref *ref);
uint64_t hw_seamverifyreport(struct lp *lp, const uint8_t report_mac[256]);

/* ---- The debug port ---- */

#define HW_NOTE_ARGS 4

/* Leaves a line, unformatted, for whoever asks why the call failed. See REFUSE in module/call.h. */
void hw_note(struct lp *lp, const char *format, const uint64_t args[HW_NOTE_ARGS]);

#endif
