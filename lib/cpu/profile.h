/* A description of a server, as plain data. A machine copies what it needs from it. */
#ifndef CPU_PROFILE_H
#define CPU_PROFILE_H

#include <tdxsim/base.h>

#define CPU_MAX_LPS      8192
#define CPU_MAX_PACKAGES 8

struct cpu_profile_lp {
    uint32_t package;
    uint32_t x2apic_id;
};

struct cpu_profile_cpuid {
    uint32_t leaf;
    uint32_t subleaf;
    bool any_subleaf; /* The leaf ignores ECX. */
    struct tdxsim_cpuid value;
};

struct cpu_profile_msr {
    uint32_t index;
    uint64_t value;
};

/* SEAMRR, the SMRRs and the KeyID split are in the MSRs. Of two rows with one key, the later wins.
 */
struct cpu_profile {
    const struct cpu_profile_lp *lps;
    size_t lp_count;
    const struct tdxsim_range *ram;
    size_t ram_count;
    const struct tdxsim_range *cmrs;
    size_t cmr_count;
    const struct cpu_profile_cpuid *cpuid;
    size_t cpuid_count;
    const struct cpu_profile_msr *msrs;
    size_t msr_count;

    bool logical_integrity;     /* Owner bits only, with no MAC. */
    bool partial_write_erratum; /* A partial write to a private line poisons it. */
    bool broadcast_mce;         /* LMCE starts off, so a machine check reaches every LP. */
    bool msmi;                  /* eMCA2 is on: a machine check comes as an SMI. */
};

#endif
