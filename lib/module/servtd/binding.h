/* How a service TD and its target are named and recognised. */
#ifndef MODULE_SERVTD_BINDING_H
#define MODULE_SERVTD_BINDING_H

#include <tdxsim/abi/migration.h>

#include "module/mr/measure.h"

#define SERVTD_IGNORED_TDINFO BITS(42, 32) /* Of a binding's attributes: enum tdinfo_part */

/* A binding handle is the target's TDR and the slot, plus this, which hides the address. */
static inline uint64_t servtd_handle_offset(const struct td *service)
{
    return service->tdr->td_uuid[0];
}

/* The hash of as much of a service TD's TDINFO as a binding with these attributes heeds. */
static inline tdx_status servtd_measure(struct call *c, const struct td *service,
                                        uint64_t attributes, uint8_t hash[HW_SHA384_SIZE])
{
    struct tdxsim_tdinfo info;

    return tdinfo_measure(c, service, (unsigned)field_get(attributes, SERVTD_IGNORED_TDINFO), &info,
                          hash);
}

static inline void servtd_report_uuid(struct call *c, const struct td *target)
{
    c->out->r10 = target->tdr->td_uuid[0];
    c->out->r11 = target->tdr->td_uuid[1];
    c->out->r12 = target->tdr->td_uuid[2];
    c->out->r13 = target->tdr->td_uuid[3];
}

#endif
