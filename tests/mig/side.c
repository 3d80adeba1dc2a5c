#include "mig/side.h"

#include <string.h>

#define STATE_PAGES  16U
#define HOST_VECTOR  0x40
#define MACS_IN_PAGE TDXSIM_MIG_MAC_LIST_ENTRIES

static void put(const struct side *side, unsigned lp, uint64_t hpa, const void *data, size_t size)
{
    assert_ok(side->host.sim, tdxsim_write(side->host.sim, lp, hpa, data, size));
}

static void get(const struct side *side, unsigned lp, uint64_t hpa, void *data, size_t size)
{
    assert_ok(side->host.sim, tdxsim_read(side->host.sim, lp, hpa, data, size));
}

uint64_t list_entry(const struct side *side, uint64_t list, unsigned index)
{
    uint64_t entry;

    get(side, 0, list + index * sizeof(entry), &entry, sizeof(entry));
    return entry;
}

/* ---- Service TDs ---- */

struct raw_td service_td_create(struct host *host, unsigned pages)
{
    struct raw_td td = raw_td_create(host, 0);

    raw_td_build(&td, 0, 1, pages);
    raw_td_finalize(&td);
    return td;
}

uint64_t service_td_bind(const struct raw_td *target, const struct raw_td *service,
                         uint64_t attributes, struct binding *binding)
{
    const struct tdxsim_regs out =
        SEAMCALL(target->host->sim, 0, .rax = TDXSIM_TDH_SERVTD_BIND, .rcx = target->tdr,
                 .rdx = service->tdr, .r10 = attributes);

    *binding = (struct binding){service, out.rcx, {out.r10, out.r11, out.r12, out.r13}};
    return out.rax;
}

struct tdxsim_regs binding_call(const struct binding *binding, uint64_t field)
{
    return (struct tdxsim_regs){.rax = TDXSIM_TDG_SERVTD_RD,
                                .rcx = binding->handle,
                                .rdx = field,
                                .r9 = UINT64_MAX,
                                .r10 = binding->uuid[0],
                                .r11 = binding->uuid[1],
                                .r12 = binding->uuid[2],
                                .r13 = binding->uuid[3]};
}

void binding_get_key(const struct binding *binding, uint64_t key[4])
{
    for (unsigned i = 0; i < 4; i++) {
        struct tdxsim_regs regs = binding_call(binding, TDXSIM_MD_TD_MIG_ENC_KEY + i);

        assert_int_equal(guest_call(binding->service, &regs).rax, TDXSIM_TDX_SUCCESS);
        key[i] = regs.r8;
    }
}

void binding_set_key(const struct binding *binding, const uint64_t key[4])
{
    for (unsigned i = 0; i < 4; i++) {
        struct tdxsim_regs regs = binding_call(binding, TDXSIM_MD_TD_MIG_DEC_KEY + i);

        regs.rax = TDXSIM_TDG_SERVTD_WR;
        regs.r8 = key[i];
        assert_int_equal(guest_call(binding->service, &regs).rax, TDXSIM_TDX_SUCCESS);
    }
}

/* ---- Leaves ---- */

uint64_t side_call(struct side *side, unsigned stream, struct tdxsim_regs *regs)
{
    struct tdxsim *sim = side->host.sim;
    struct tdxsim_regs in = *regs;
    int vector;

    if (side->interrupted)
        assert_ok(sim, tdxsim_send_ipi(sim, stream, TDXSIM_IPI_FIXED, HOST_VECTOR));
    for (;; side->lanes[stream].resumptions++) {
        *regs = in;
        assert_ok(sim, tdxsim_seamcall(sim, stream, regs));
        if (regs->rax != TDXSIM_TDX_INTERRUPTED_RESUMABLE)
            break;
        in.rcx = regs->rcx;
        in.r10 |= TDXSIM_MIG_RESUME;
    }
    if (side->interrupted)
        assert_ok(sim, tdxsim_take_interrupt(sim, stream, &vector));
    return regs->rax;
}

static uint64_t mbmd_operand(const struct lane *lane)
{
    return TDXSIM_MBMD_BUFFER(lane->mbmd, sizeof(struct tdxsim_mbmd));
}

/* Makes a stream's list name `count` buffers, which hold the pages of `bundle` if there is one. */
static void stage_buffers(struct side *side, unsigned stream, unsigned count,
                          const struct bundle *bundle)
{
    struct lane *lane = &side->lanes[stream];

    put(side, stream, lane->buffer_list, lane->buffers, count * sizeof(uint64_t));
    if (!bundle)
        return;
    put(side, stream, lane->mbmd, &bundle->mbmd, sizeof(bundle->mbmd));
    for (unsigned i = 0; i < count; i++) {
        if (bundle->has_page[i])
            put(side, stream, lane->buffers[i], bundle->pages[i], PAGE);
    }
}

static void collect_buffers(struct side *side, unsigned stream, struct bundle *bundle)
{
    const struct lane *lane = &side->lanes[stream];
    uint64_t list[MAX_ENTRIES];

    get(side, stream, lane->mbmd, &bundle->mbmd, sizeof(bundle->mbmd));
    get(side, stream, lane->buffer_list, list, sizeof(list));
    for (unsigned i = 0; i < bundle->count; i++) {
        bundle->has_page[i] = !(list[i] & TDXSIM_PAGE_ENTRY_INVALID);
        if (bundle->has_page[i])
            get(side, stream, list[i], bundle->pages[i], PAGE);
    }
}

static struct tdxsim_regs state_call(struct side *side, uint64_t leaf, uint64_t target,
                                     unsigned count, const struct bundle *bundle)
{
    const struct lane *lane = &side->lanes[0];

    stage_buffers(side, 0, count, bundle);
    return (struct tdxsim_regs){.rax = leaf,
                                .rcx = target,
                                .r8 = mbmd_operand(lane),
                                .r9 = TDXSIM_PAGE_LIST(lane->buffer_list, count)};
}

struct tdxsim_regs export_state_call(struct side *side, uint64_t leaf, uint64_t target)
{
    return state_call(side, leaf, target, STATE_PAGES, NULL);
}

struct tdxsim_regs import_state_call(struct side *side, uint64_t leaf, uint64_t target,
                                     const struct bundle *bundle)
{
    return state_call(side, leaf, target, bundle->count, bundle);
}

uint64_t side_export_state(struct side *side, uint64_t leaf, uint64_t target, struct bundle *bundle)
{
    struct tdxsim_regs regs = export_state_call(side, leaf, target);

    if (side_call(side, 0, &regs) == TDXSIM_TDX_SUCCESS) {
        bundle->count = (unsigned)regs.rdx;
        collect_buffers(side, 0, bundle);
    }
    return regs.rax;
}

uint64_t side_import_state(struct side *side, uint64_t leaf, uint64_t target,
                           const struct bundle *bundle)
{
    struct tdxsim_regs regs = import_state_call(side, leaf, target, bundle);

    return side_call(side, 0, &regs);
}

uint64_t make_token(struct side *side, uint64_t leaf, uint64_t flags, struct bundle *token)
{
    const struct lane *lane = &side->lanes[0];
    const uint64_t status = side_call(
        side, 0, REGS(.rax = leaf, .rcx = side->td.tdr, .r8 = mbmd_operand(lane), .r10 = flags));

    token->count = 0;
    if (!(status & TDXSIM_STATUS_ERROR))
        get(side, 0, lane->mbmd, &token->mbmd, sizeof(token->mbmd));
    return status;
}

uint64_t take_token(struct side *side, uint64_t leaf, const struct bundle *token)
{
    const struct lane *lane = &side->lanes[0];

    put(side, 0, lane->mbmd, &token->mbmd, sizeof(token->mbmd));
    return side_call(side, 0, REGS(.rax = leaf, .rcx = side->td.tdr, .r8 = mbmd_operand(lane)));
}

struct bundle *list_pages(struct bundle *bundle, enum tdxsim_gpa_op op, unsigned first,
                          unsigned count)
{
    bundle->count = count;
    for (unsigned i = 0; i < count; i++)
        bundle->entries[i] = TDXSIM_GPA_ENTRY(GPA(first + i), op);
    return bundle;
}

uint64_t run_list(struct side *side, uint64_t leaf, struct bundle *list)
{
    const uint64_t hpa = side->lanes[0].gpa_list;
    const size_t size = list->count * sizeof(uint64_t);

    put(side, 0, hpa, list->entries, size);

    const uint64_t status = side_call(
        side, 0, REGS(.rax = leaf, .rcx = TDXSIM_GPA_LIST(hpa, list->count), .rdx = side->td.tdr));
    get(side, 0, hpa, list->entries, size);
    return status;
}

static struct tdxsim_regs mem_call(struct side *side, unsigned stream, uint64_t leaf,
                                   const struct bundle *bundle)
{
    const struct lane *lane = &side->lanes[stream];

    put(side, stream, lane->gpa_list, bundle->entries, bundle->count * sizeof(uint64_t));
    return (struct tdxsim_regs){.rax = leaf,
                                .rcx = TDXSIM_GPA_LIST(lane->gpa_list, bundle->count) |
                                       (side->td.l2_vms ? TDXSIM_GPA_LIST_WITH_ATTRS : 0),
                                .rdx = side->td.tdr,
                                .r8 = mbmd_operand(lane),
                                .r9 = lane->buffer_list,
                                .r10 = stream,
                                .r11 = lane->mac_list[0],
                                .r12 = lane->mac_list[1],
                                .r13 = lane->new_page_list,
                                .r14 = lane->attr_list};
}

uint64_t side_export_mem(struct side *side, unsigned stream, struct bundle *bundle)
{
    const struct lane *lane = &side->lanes[stream];
    struct tdxsim_regs regs = mem_call(side, stream, TDXSIM_TDH_EXPORT_MEM, bundle);

    stage_buffers(side, stream, bundle->count, NULL);
    if (TDXSIM_STATUS_CODE(side_call(side, stream, &regs)) != TDXSIM_TDX_SUCCESS)
        return regs.rax;
    get(side, stream, lane->gpa_list, bundle->entries, bundle->count * sizeof(uint64_t));
    get(side, stream, lane->attr_list, bundle->attrs, sizeof(bundle->attrs));
    get(side, stream, lane->mac_list[0], bundle->macs, PAGE);
    get(side, stream, lane->mac_list[1], bundle->macs[MACS_IN_PAGE], sizeof(bundle->macs) - PAGE);
    collect_buffers(side, stream, bundle);
    return regs.rax;
}

void offer_pages(struct side *side, unsigned stream, unsigned count)
{
    for (unsigned i = 0; i < count; i++)
        side->lanes[stream].new_pages[i] = host_page(&side->host);
}

struct tdxsim_regs import_mem_call(struct side *side, unsigned stream, const struct bundle *bundle)
{
    const struct lane *lane = &side->lanes[stream];

    stage_buffers(side, stream, bundle->count, bundle);
    put(side, stream, lane->attr_list, bundle->attrs, sizeof(bundle->attrs));
    put(side, stream, lane->mac_list[0], bundle->macs, PAGE);
    put(side, stream, lane->mac_list[1], bundle->macs[MACS_IN_PAGE], sizeof(bundle->macs) - PAGE);
    put(side, stream, lane->new_page_list, lane->new_pages, sizeof(lane->new_pages));
    return mem_call(side, stream, TDXSIM_TDH_IMPORT_MEM, bundle);
}

uint64_t side_import_mem(struct side *side, const struct bundle *bundle)
{
    const unsigned stream = bundle->mbmd.migs_index % MAX_STREAMS;

    offer_pages(side, stream, bundle->count);

    struct tdxsim_regs regs = import_mem_call(side, stream, bundle);
    return side_call(side, stream, &regs);
}
