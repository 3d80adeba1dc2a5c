/* The steps that give a TD its CPU features, once, in TDH.MNG.INIT or at import. */
#ifndef MODULE_VIRT_SETUP_H
#define MODULE_VIRT_SETUP_H

#include "module/virt/config.h"

/* From XFAM: XBUFF_OFFSETS and XBUFF_SIZE. */
void virt_set_xsave_layout(const struct call *c, struct td *td);

/* The size of a standard XSAVE area for the user state in `xfam`. */
uint32_t virt_xsave_size(struct call *c, uint64_t xfam);

/* `list` is R8 of TDH.MNG.INIT. */
tdx_status virt_set_event_filters(struct call *c, struct td *td, uint64_t list);

/* Needs ATTRIBUTES, XFAM, CONFIG_FLAGS and TSC_FREQUENCY. A refusal may name a leaf in RCX. */
tdx_status virt_set_cpuid(struct call *c, struct td *td, const struct tdxsim_cpuid *config);

/* These need CPUID. */
tdx_status virt_set_arch_capabilities(struct call *c, struct td *td,
                                      const struct tdxsim_td_params *params);
void virt_set_vmx_msrs(const struct call *c, struct td *td);

/* Opens the direct MSRs in a bitmap page that starts out with every bit set. */
void virt_set_msr_bitmaps(struct call *c, const struct td *td);

#endif
