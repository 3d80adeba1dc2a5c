/* Performance monitoring in a TD: RDPMC, and the host's list of the events that may be counted. */
#include "cpu/vmx_defs.h"
#include "module/fatal.h"
#include "module/virt/msr.h"
#include "module/virt/setup.h"
#include "module/vp/vcpu.h"

/* R8 of TDH.MNG.INIT */
#define LIST_COUNT BITS(11, 0)

/* One filter. The module supports neither negation nor wild cards in the unit mask. */
#define FILTER_EVENT BITS(7, 0)
#define FILTER_UMASK BITS(39, 32)

#define EVENT_SELECT_ID     BITS(15, 0) /* The unit mask, above the event. */
#define EVENT_SELECT_ENABLE BIT(22)
/* Reserved in the MSR. In the TDVPS it marks an event that must stay disabled. */
#define EVENT_SELECT_FORBIDDEN BIT(63)

tdx_status virt_set_event_filters(struct call *c, struct td *td, uint64_t list)
{
    uint64_t count = list & LIST_COUNT;
    uint64_t hpa = list & ~LIST_COUNT;

    if (count == 0 || count > TD_MAX_EVENT_FILTERS)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R8,
                      "R8 counts {d} event filters, and must count from 1 to {d}", count,
                      TD_MAX_EVENT_FILTERS);
    TRY(hpa_check_shared(c, hpa, PAGE_BYTES, OPERAND_R8));
    td->tdcs->event_filters_num = (uint16_t)count;

    const uint64_t *filters = hw_map_ro(c->lp, hpa, count * sizeof(*filters));
    uint16_t *ids = td_tables(c, td)->event_filters;
    for (unsigned i = 0; i < count; i++) {
        uint64_t filter = filters[i];
        uint64_t event = field_get(filter, FILTER_EVENT);
        uint64_t umask = field_get(filter, FILTER_UMASK);
        uint16_t id = (uint16_t)(umask << 8 | event);

        if (filter != TDXSIM_EVENT_FILTER(event, umask))
            return REFUSE(c, TDX_EVENT_FILTER_INVALID | i,
                          "event filter {d} is {x}; it may have only an event, an 8-bit UMASK and "
                          "a UMASK_MASK of 0xffff",
                          i, filter);
        if (i > 0 && id <= ids[i - 1])
            return REFUSE(c, TDX_EVENT_FILTER_ORDER_INVALID | i,
                          "event filters must ascend by UMASK and then event, but filter {d} ({x}) "
                          "follows {x}",
                          i, id, ids[i - 1]);
        ids[i] = id;
    }
    return TDX_SUCCESS;
}

/* A binary search: after a refused list, the tail of the table is not in order. */
static bool is_allowed(struct call *c, uint64_t id)
{
    const uint16_t *ids = td_tables(c, c->td)->event_filters;
    size_t low = 0;
    size_t high = min_u64(c->td->tdcs->event_filters_num, TD_MAX_EVENT_FILTERS);

    while (low < high) {
        size_t middle = (low + high - 1) / 2;

        if (ids[middle] == id)
            return true;
        if (ids[middle] < id)
            low = middle + 1;
        else
            high = middle;
    }
    return false;
}

uint64_t msr_read_event_select(const struct call *c, unsigned counter)
{
    return c->vcpu->tdvps->ia32_pmc_gp_cfg_ax[counter] & ~EVENT_SELECT_FORBIDDEN;
}

enum virt_verdict msr_write_event_select(struct call *c, unsigned counter, uint64_t value)
{
    uint64_t real = value;

    /* The guest reads back what it wrote, and the counter looks in use; it just never counts. */
    if ((value & EVENT_SELECT_ENABLE) && !is_allowed(c, value & EVENT_SELECT_ID)) {
        real &= ~EVENT_SELECT_ENABLE;
        value |= EVENT_SELECT_FORBIDDEN;
        c->td->tdcs->filtered_events_count[vcpu_vm(c->vcpu)]++;
    }
    if (!hw_try_wrmsr(c->lp, MSR_PERFEVTSEL0 + counter, real))
        return VIRT_GP;
    c->vcpu->tdvps->ia32_pmc_gp_cfg_ax[counter] = value;
    return VIRT_DONE;
}

enum virt_verdict virt_rdpmc(struct call *c)
{
    if (!(c->td->tdcs->attributes & TDXSIM_ATTR_PERFMON))
        return VIRT_GP;
    if (!td_is_debug(c->td))
        module_fatal_vm_exit(c, 105, "a VM exit for RDPMC in a TD that may run it", c->td->hpa,
                             vcpu_vm(c->vcpu), EXIT_RDPMC, 0);
    return VIRT_UNEXPECTED;
}
