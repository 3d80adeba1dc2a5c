/*
 * Optional helpers that play a correct host: bring-up, a page pool, building a TD, its memory, and
 * tearing it down. They act only through SEAMCALLs and host instructions, so raw calls can be mixed
 * in at any point. Each picks an LP that is not in a guest, and all are safe to call from threads.
 *
 * When a SEAMCALL of theirs fails the result is TDXSIM_E_CALL, and tdxsim_last_error() names the
 * leaf, the status and the reason.
 */
#ifndef TDXSIM_VMM_H
#define TDXSIM_VMM_H

#include <tdxsim/abi/td_params.h>
#include <tdxsim/firmware.h>
#include <tdxsim/tdxsim.h>

/* A host that has initialised the module. */
struct tdxsim_vmm;

/* A TD that the helpers built. */
struct tdxsim_td;

/*
 * Initialises the module on a new platform, with TDMRs over all of its CMRs, after a VMXON on any
 * LP that needs one. The platform's snapshots then hold the host's records too.
 */
TDXSIM_API enum tdxsim_result tdxsim_vmm_create(struct tdxsim *sim, struct tdxsim_vmm **vmm);

/* Frees the host's own records, those of its TDs too. The platform is left as it is. Takes NULL. */
TDXSIM_API void tdxsim_vmm_destroy(struct tdxsim_vmm *vmm);

TDXSIM_API struct tdxsim *tdxsim_vmm_platform(const struct tdxsim_vmm *vmm);

/*
 * Convertible memory that nothing else uses, in whole pages. A size that is a multiple of 2 MiB or
 * 1 GiB is aligned so too. It reads as zero.
 */
TDXSIM_API enum tdxsim_result tdxsim_vmm_alloc(struct tdxsim_vmm *vmm, uint64_t size,
                                               uint64_t *hpa);

/* Clears and takes back any whole pages of that memory, and refuses all other memory. */
TDXSIM_API enum tdxsim_result tdxsim_vmm_free(struct tdxsim_vmm *vmm, uint64_t hpa, uint64_t size);

/*
 * A SEAMCALL that has to succeed. It is retried, a bounded number of times, while it is busy,
 * interrupted or short of entropy. `regs` gets the outputs of the last attempt.
 */
TDXSIM_API enum tdxsim_result tdxsim_vmm_call(struct tdxsim_vmm *vmm, unsigned lp,
                                              struct tdxsim_regs *regs);

/* Hosts differ in this, and the MRTD shows it. */
enum tdxsim_measure_order {
    TDXSIM_ORDER_PAGE = 0,    /* Add a page, then extend it. */
    TDXSIM_ORDER_SECTION = 1, /* Add a whole section, then extend it. */
};

/* Zero is the default of every member. */
struct tdxsim_td_config {
    uint32_t size;  /* sizeof(struct tdxsim_td_config) */
    uint32_t vcpus; /* The default is 1. */
    uint32_t l2_vms;
    uint32_t order;        /* enum tdxsim_measure_order, for `firmware` */
    uint64_t attributes;   /* TDXSIM_ATTR_ */
    uint64_t xfam;         /* TDXSIM_XFAM_; the default is x87, SSE and AVX. */
    uint64_t config_flags; /* TDXSIM_CONFIG_; with GPAW the Secure EPT has five levels. */
    uint64_t initial_rcx;  /* The default is the firmware's TD HOB. */
    const struct tdxsim_firmware *firmware;
    /* Used as they are, in place of what `l2_vms`, `attributes`, `xfam` and `config_flags` give. */
    const struct tdxsim_td_params *params;
};

#define TDXSIM_TD_CONFIG(...)                                                                      \
    ((struct tdxsim_td_config){.size = sizeof(struct tdxsim_td_config), __VA_ARGS__})

/* The TD_PARAMS that `config` stands for, to change and pass back in `params`. */
TDXSIM_API enum tdxsim_result tdxsim_td_params(struct tdxsim_vmm *vmm,
                                               const struct tdxsim_td_config *config,
                                               struct tdxsim_td_params *params);

/* Builds a TD with its VCPUs and firmware, up to but not including TDH.MR.FINALIZE. */
TDXSIM_API enum tdxsim_result tdxsim_td_create(struct tdxsim_vmm *vmm,
                                               const struct tdxsim_td_config *config,
                                               struct tdxsim_td **td);

/* Stops before TDH.MNG.INIT: a TD with a key and a TDCS, as the destination of a migration starts.
 */
TDXSIM_API enum tdxsim_result tdxsim_td_create_empty(struct tdxsim_vmm *vmm, unsigned l2_vms,
                                                     struct tdxsim_td **td);

/* Adds initial pages that hold `size` bytes of `data`, or zeros if it is NULL. */
TDXSIM_API enum tdxsim_result tdxsim_td_add(struct tdxsim_td *td, uint64_t gpa, const void *data,
                                            uint64_t size, bool measure);
TDXSIM_API enum tdxsim_result tdxsim_td_finalize(struct tdxsim_td *td);

/*
 * Flushes the VCPUs, frees the key and reclaims and clears every page. It works in any state of the
 * TD, but no VCPU may be in its guest. If it fails, `td` stays valid and it can be called again.
 */
TDXSIM_API enum tdxsim_result tdxsim_td_destroy(struct tdxsim_td *td);

/* Operands for raw calls. The TDVPR of a VCPU that does not exist is 0. */
TDXSIM_API uint64_t tdxsim_td_tdr(const struct tdxsim_td *td);
TDXSIM_API uint64_t tdxsim_td_tdvpr(const struct tdxsim_td *td, unsigned vcpu);
TDXSIM_API unsigned tdxsim_td_keyid(const struct tdxsim_td *td);
TDXSIM_API uint64_t tdxsim_td_shared_bit(const struct tdxsim_td *td);

/* Memory as from tdxsim_vmm_alloc(), for raw calls to give the TD. It is reclaimed with the TD. */
TDXSIM_API enum tdxsim_result tdxsim_td_alloc(struct tdxsim_td *td, uint64_t size, uint64_t *hpa);

/* TDH.MNG.RD of `count` consecutive elements. */
TDXSIM_API enum tdxsim_result tdxsim_td_read_field(struct tdxsim_td *td, uint64_t field,
                                                   uint64_t *values, unsigned count);
TDXSIM_API enum tdxsim_result tdxsim_td_mrtd(struct tdxsim_td *td, uint8_t mrtd[48]);

/* Lets a VCPU move to another LP, by TDH.VP.FLUSH on the one that it last ran on. */
TDXSIM_API enum tdxsim_result tdxsim_td_flush(struct tdxsim_td *td, unsigned vcpu);

/* Adds the Secure EPT pages that lead to an entry of `level`: 0 maps 4 KiB and 1 maps 2 MiB. */
TDXSIM_API enum tdxsim_result tdxsim_td_add_tables(struct tdxsim_td *td, uint64_t gpa,
                                                   unsigned level);

/*
 * Backs the parts of a range that have no memory yet. The shared bit of `gpa` says which kind.
 * Private pages are pending until the guest accepts them, and are 2 MiB where the range allows.
 */
TDXSIM_API enum tdxsim_result tdxsim_td_map(struct tdxsim_td *td, uint64_t gpa, uint64_t size);

/* Takes a range away, with a TLB shootdown, splitting any large page that it cuts. */
TDXSIM_API enum tdxsim_result tdxsim_td_unmap(struct tdxsim_td *td, uint64_t gpa, uint64_t size);

/* Splits the 2 MiB private page at `gpa`, if there is one. */
TDXSIM_API enum tdxsim_result tdxsim_td_split(struct tdxsim_td *td, uint64_t gpa);

/* The address, without a KeyID, that backs a private or shared GPA; TDXSIM_E_ARGUMENT if none. */
TDXSIM_API enum tdxsim_result tdxsim_td_translate(struct tdxsim_td *td, uint64_t gpa,
                                                  uint64_t *hpa);

/* Copy from and to the TD's shared memory. */
TDXSIM_API enum tdxsim_result tdxsim_td_read_shared(struct tdxsim_td *td, uint64_t gpa, void *data,
                                                    size_t size);
TDXSIM_API enum tdxsim_result tdxsim_td_write_shared(struct tdxsim_td *td, uint64_t gpa,
                                                     const void *data, size_t size);

/* Posts an interrupt in the VCPU's descriptor, and notifies its LP if it is running. */
TDXSIM_API enum tdxsim_result tdxsim_td_interrupt(struct tdxsim_td *td, unsigned vcpu,
                                                  uint8_t vector);

#endif
