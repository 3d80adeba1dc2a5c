/* The steps that scenes are made of. Each must succeed. */
#ifndef FUZZ_RIG_BUILD_H
#define FUZZ_RIG_BUILD_H

#include <tdxsim/abi/td_params.h>

#include "fuzz/rig/rig.h"

/* ---- The module ---- */

/* In a scene's variant. */
#define WITH_DYNAMIC_PAMT 0x00100U
#define WITH_GIANT        0x10000U /* A running TD has it at GPA_GIANT. */

/* Fills the buffers with what the leaves accept. */
void prepare_buffers(struct rig *rig, unsigned variant);

/* TDH.SYS.INIT, and TDH.SYS.LP.INIT everywhere. */
void start_module(struct rig *rig);

/* Both of these, and the rest of bring-up. */
void boot(struct rig *rig, unsigned variant);

/* ---- TDs ---- */

struct td_plan {
    uint64_t attributes;
    uint64_t xfam; /* Beyond x87 and SSE. */
    uint64_t config_flags;
    unsigned l2_vms;
    unsigned vcpus;
    bool every_feature; /* Every CPUID bit that a host may pass on. */
    bool large_pages;
};

/* Writes BUFFER_TD_PARAMS. */
void prepare_td_params(struct rig *rig, const struct td_plan *plan);

/* Up to TDH.MNG.INIT, not included. Returns the TDR. */
uint64_t create_td(struct rig *rig, const struct td_plan *plan);

/* With its pages, but not initialised. Returns the TDVPR. */
uint64_t create_vcpu(struct rig *rig, uint64_t tdr, const struct td_plan *plan);

/* The Secure EPT pages, of every VM, that lead to the first 2 MiB. */
void add_tables(struct rig *rig, uint64_t tdr, const struct td_plan *plan);
void add_table(struct rig *rig, uint64_t tdr, uint64_t mapping, unsigned l2_vms);

/* Up to TDH.MR.FINALIZE, not included. */
uint64_t build_td(struct rig *rig, const struct td_plan *plan);

/* Finalises the TD whose VCPUs were created last, and lets its guest set itself up. */
void start_td(struct rig *rig, uint64_t tdr, const struct td_plan *plan);

/* Maps the giant in 2 MiB pages that the TD's first VCPU accepts, and merges them. */
void add_giant(struct rig *rig, uint64_t tdr, const struct td_plan *plan);

/* So that the range may be changed, if no VCPU runs. */
void block_and_track(struct rig *rig, uint64_t tdr, uint64_t mapping);

/* From L1, which runs on `lp`. */
void enter_l2(struct rig *rig, unsigned lp, unsigned vm);

/* The ID of a field of a VM's VMCS. */
uint64_t vmcs_field(unsigned vm, uint32_t encoding);

#endif
